"""Where configs come from: the packaged tree, and users' folders in any Unicode encoding."""

import io
import re
from pathlib import Path
from typing import ClassVar

import yaml
from hydra._internal.core_plugins.file_config_source import FileConfigSource
from hydra.plugins.config_source import ConfigResult
from omegaconf import OmegaConf

from pgdot.errors import InputError
from pgdot.text import decode

_PACKAGE = Path(__file__).resolve().parents[1]
# A wheel has the tree inside the package; a checkout has it at the top level.
CONF_DIR = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parents[1] / "conf"


def read_text(path: Path) -> str:
    raw = path.read_bytes()
    try:
        return decode(raw)
    except UnicodeError as error:
        line = raw[: getattr(error, "start", 0)].count(b"\n") + 1
        raise InputError(
            f"{path}, line {line}: the encoding is unknown. Save the file as UTF-8"
        ) from None


class TextConfigSource(FileConfigSource):
    """Hydra's own source reads only UTF-8, and misses ``# @package`` behind a byte-order mark."""

    #: The files that the latest command has used. Hydra makes and copies instances as it likes.
    loaded: ClassVar[set[Path]] = set()

    @staticmethod
    def scheme() -> str:
        return "text"

    def load_config(self, config_path: str) -> ConfigResult:
        path = Path(self.path, self._normalize_file_name(config_path))
        text = read_text(path)
        self.loaded.add(path)
        if not text.strip():
            raise InputError(f"{path} is empty: fill it in, or choose another")
        try:
            config = OmegaConf.load(io.StringIO(text))
        except (yaml.YAMLError, OSError) as error:
            mark = getattr(error, "problem_mark", None)
            where = f", line {mark.line + 1}" if mark else ""
            problem = getattr(error, "problem", None) or str(error).splitlines()[0]
            raise InputError(f"{path}{where}: {problem}. Correct the YAML") from None
        # Hydra stops looking at a comment or a "---". Presets are global unless they say otherwise.
        declared = re.search(r"^#\s*@package\s+(\S+)", text, re.MULTILINE)
        usual = "_global_" if config_path.startswith(("experiment/", "launcher/")) else None
        header = {"package": declared[1] if declared else usual}
        return ConfigResult(self.provider, f"{self.scheme()}://{self.path}", config, header)
