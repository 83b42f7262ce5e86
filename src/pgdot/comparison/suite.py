"""A suite's file: its workloads, its protocol and its rivals."""

from pathlib import Path
from typing import Annotated

import yaml
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from pgdot.config import spelling
from pgdot.config.composer import Composer
from pgdot.config.schema import Count, Effect, Names, Settings, keys_with
from pgdot.config.source import CONF_DIR, TextConfigSource, read_text
from pgdot.errors import InputError
from pgdot.results.identity import slug

_OF_A_SUITE = ("suite", "rivals", "store")
_WITHOUT_EFFECT = (*_OF_A_SUITE, *keys_with(Settings, Effect.NONE), "launcher", "hydra")


class Suite(BaseModel):
    model_config = ConfigDict(extra="forbid")

    version: Count
    problems: Names = []
    experiments: Names = []
    rivals: Annotated[Names, Field(min_length=1)]  #: choices of ``optimizer=``, the baseline first
    overrides: Names = []
    _path: Path

    @property
    def name(self) -> str:
        return self._path.stem

    def results_of(self, rival: str) -> Path:
        return self._path.with_suffix("") / f"{slug(short_name(rival))}.json.gz"

    def chosen(self, typed: str | None) -> list[str]:
        """The rivals that ``rivals=`` names, in the suite's order."""
        if typed is None:
            return self.rivals
        known = list(map(short_name, self.rivals))
        names = [short_name(name.strip().lower()) for name in typed.strip("[]").split(",")]
        for name in (name for name in names if name not in map(str.lower, known)):
            raise InputError(f"rivals={name} is not in this suite: choose from {', '.join(known)}")
        return [rival for rival in self.rivals if short_name(rival).lower() in names]

    def around(self, words: list[str]) -> list[str]:
        """All words of the benchmark that these ask for."""
        keys = [key_of(word) for word in words]
        for key in {"problem", "experiment"} & set(keys):
            raise InputError(f"suite={self.name} has its own workloads: leave out {key}=")
        group = "problem" if self.problems else "experiment"
        of_rivals = tuple(f"search.{short_name(rival)}." for rival in self.rivals)
        shared = [word for word in self.overrides if not word.startswith(of_rivals)]
        return [*shared, f"{group}={','.join(self.problems or self.experiments)}", *words]

    def ranges_of(self, rival: str) -> dict[str, str]:
        """By key, those that replace the ranges of its own file."""
        mine = f"search.{short_name(rival)}."
        own = (word.removeprefix(mine) for word in self.overrides if word.startswith(mine))
        return dict(word.partition("=")[::2] for word in own)


def short_name(choice: str) -> str:
    return choice.rpartition("/")[2]


def key_of(word: str) -> str:
    return word.lstrip("+~").partition("=")[0]


def named_in(words: list[str], composer: Composer) -> Suite | None:
    typed = {key_of(word): word.partition("=")[2] for word in words}
    if "suite" in typed:
        return _load(_find(typed["suite"], composer))
    for key in typed.keys() & _OF_A_SUITE:
        raise InputError(f"{key}= is for a suite: add suite=NAME")
    return None


def check_may_store(words: list[str]) -> None:
    """Stored results are those of the suite as its file has it."""
    for key in map(key_of, words):
        if key.replace("/", ".").partition(".")[0] not in _WITHOUT_EFFECT:
            raise InputError(
                f"store=true trains the rivals as the suite's file says: leave out {key}=, or put "
                "it there. rivals=A,B chooses among them"
            )


def _find(name: str, composer: Composer) -> Path:
    folders = [Path(folder, "suite") for folder in (composer.config_dir, CONF_DIR) if folder]
    paths = {path.stem: path for folder in folders for path in sorted(folder.glob("*.yaml"))}
    for known, path in paths.items():
        if known.lower() == name.lower().removesuffix(".yaml"):
            return path
    guess = spelling.nearest(name, paths)
    raise InputError(
        f"suite={name} is unknown{f' (did you mean {guess}?)' if guess else ''}: choose from "
        f"{', '.join(paths)}, or put suite/NAME.yaml into your --config-dir"
    )


def _load(path: Path) -> Suite:
    try:
        suite = Suite.model_validate(yaml.safe_load(read_text(path)) or {})
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        where = f", line {mark.line + 1}" if mark else ""
        raise InputError(f"{path}{where} is not YAML: correct it") from None
    except ValidationError as error:
        first = error.errors()[0]
        key = first["loc"][0] if first["loc"] else "its content"
        raise InputError(
            f"{path}: {key}: {first['msg']}. A suite has a version, and lists of experiments or "
            "problems, of rivals, and of key=value overrides"
        ) from None
    if bool(suite.problems) == bool(suite.experiments):
        raise InputError(f"{path}: give a list of either experiments or problems")
    suite._path = path
    note_as_used(path)
    return suite


def note_as_used(path: Path) -> None:
    """So that ``rerun`` has a user's suite, with its results."""
    if not path.is_relative_to(CONF_DIR):
        TextConfigSource.loaded.add(path)
