"""The user's own files that a benchmark uses: configs, code, and the data that they name."""

import ast
import hashlib
import json
import logging
import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from pgdot import atomic
from pgdot.config.composer import Composer
from pgdot.config.source import TextConfigSource
from pgdot.planning.identify import targets_in

log = logging.getLogger(__name__)


class Sources:
    """Each file is kept as it was when it was first seen."""

    def __init__(self, composer: Composer) -> None:
        self._config_dir, self._folders = composer.config_dir, composer.import_folders
        self._loaded_before = set(sys.modules)  # in a notebook, also earlier commands' plug-ins
        self._named: set[Path] = set()  # those that a ``_target_`` names
        self.files: dict[Path, tuple[Path, bytes]] = {}  #: by their names in their folders

    def add(self, configs: Iterable[Mapping[str, Any]]) -> None:
        """The files that these configs have come from, and all code that they lead to."""
        for path in sorted(TextConfigSource.loaded):
            self._keep(path.relative_to(self._config_dir or ""), path)
        for target in {target for config in configs for target in targets_in(config)}:
            self._named.update(name for name, _ in self._files_of(target))
            self._follow(target)
        for module in sys.modules.keys() - self._loaded_before:
            self._follow(module)

    def _keep(self, name: Path, path: Path) -> None:
        if name not in self.files:
            self.files[name] = path, path.read_bytes()

    def _files_of(self, dotted: str) -> Iterator[tuple[Path, Path]]:
        """The user's module of that name, or the one that has it, and the packages above."""
        parts = dotted.split(".")
        top = getattr(sys.modules.get(parts[0]), "__file__", None)
        for folder in map(Path, self._folders):
            if top and folder not in Path(top).parents[:2]:
                continue  # an installed package of that name comes first
            for count in range(1, len(parts) + 1):
                stem = Path(*parts[:count])
                names = stem / "__init__.py", stem.parent / f"{stem.name}.py"
                yield from ((name, folder / name) for name in names if (folder / name).is_file())

    def _follow(self, dotted: str) -> None:
        for name, path in self._files_of(dotted):
            if name not in self.files and dotted != "__main__":
                self._keep(name, path)
                for imported in _imports(self.files[name][1], name.parent.parts):
                    self._follow(imported)

    def changed(self) -> list[str]:
        return [
            name.as_posix()
            for name, (path, text) in self.files.items()
            if not path.is_file() or path.read_bytes() != text
        ]

    def warn_of_edited_helpers(self, record: Path, is_fresh: bool) -> None:
        """A run's name covers only the files that its config names, and not those they import."""
        now = {
            name.as_posix(): hashlib.sha256(text.replace(b"\r\n", b"\n")).hexdigest()
            for name, (_, text) in self.files.items()
            if name.suffix == ".py" and name not in self._named
        }
        before: dict[str, str] = {}
        with suppress(OSError, ValueError):
            before = {} if is_fresh else json.loads(record.read_bytes())
        if edited := [name for name in now if before.get(name, now[name]) != now[name]]:
            log.warning(
                "%s has changed since runs in this folder were trained, and they are used as they "
                "are. If the change affects them, add fresh=true.",
                ", ".join(edited),
            )
        if now:
            atomic.write_text(record, json.dumps(now | before))

    def data(self, configs: Iterable[Mapping[str, Any]]) -> list[str]:
        """The files and folders that exist, of those that the configs or the code spell out."""
        texts = {text for config in configs for text in _texts(config)}
        found = {text for text in texts if self._exists(text, Path.cwd())}
        for name, (path, code) in self.files.items():
            nodes = _nodes(code) if name.suffix == ".py" else ()
            texts = {n.value for n in nodes if isinstance(n, ast.Constant) and type(n.value) is str}
            found |= {text for text in texts if self._exists(text, Path.cwd(), path.parent)}
        return sorted(found)

    def _exists(self, text: str, *folders: Path) -> bool:
        if not text.strip("./\\~ ") or Path(text) in self.files:
            return False
        with suppress(OSError, ValueError, RuntimeError):  # it is no possible path
            return any((folder / Path(text).expanduser()).exists() for folder in folders)
        return False


def _nodes(code: bytes) -> Iterable[ast.AST]:
    try:
        return ast.walk(ast.parse(code))
    except (SyntaxError, ValueError):  # then it cannot have been imported
        return ()


def _imports(code: bytes, package: tuple[str, ...]) -> Iterator[str]:
    for node in _nodes(code):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            above = package[: len(package) - node.level + 1] if node.level else ()
            for alias in node.names:
                yield ".".join(filter(None, [*above, node.module, alias.name]))


def _texts(value: Any) -> Iterator[str]:
    """Without those that only name a choice, or a folder of pgdot's."""
    if isinstance(value, Mapping):
        ours = "name", "kind", "output_dir", "data_dir", "logger"
        value = [item for key, item in value.items() if key not in ours]
    if isinstance(value, list):
        for item in value:
            yield from _texts(item)
    elif isinstance(value, str):
        yield value
