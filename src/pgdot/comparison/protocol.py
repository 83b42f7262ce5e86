"""The keys that ``pgdot benchmark`` has beyond those of ``pgdot train``."""

import math
import re
from typing import Annotated, Any, Literal

from pydantic import BaseModel, Field, ValidationError

from pgdot.config import spelling
from pgdot.config.schema import Count, Finite, Index, Settings
from pgdot.errors import InputError
from pgdot.results.columns import column

_FIRST_FINAL_SEED = 1000
_INSTEAD = {
    "num_seeds": "final_seeds or tuning_seeds",
    "objective": "select",
    "skip_test": "neither: tuning runs skip the test set, and final runs do not",
}


class Protocol(BaseModel):
    tuning_runs: Count = 20
    tuning_seeds: Annotated[Count, Field(le=_FIRST_FINAL_SEED)] = 1
    final_seeds: Count = 10
    seed: Index = 0
    select: str | None = None
    judge: str | None = None
    mode: Literal["min", "max"] | None = None
    baseline: str | None = None
    search: dict[str, str] = {}  #: by KEY or OPTIMIZER.KEY
    target: dict[str, Finite] = {}  #: by NAME or PROBLEM.NAME

    @property
    def fresh_seeds(self) -> range:
        first = self.seed + _FIRST_FINAL_SEED
        return range(first, first + self.final_seeds)

    def is_higher_better(self, name: str) -> bool:
        mode = column(name).mode or self.mode
        if mode is None:
            raise InputError(
                f"pgdot cannot tell which way {name} improves: add mode=min or mode=max"
            )
        return mode == "max"

    def worst(self, name: str) -> float:
        return -math.inf if self.is_higher_better(name) else math.inf


def is_of_the_test(name: str) -> bool:
    return re.search(r"(?<![a-z])test(?![a-z])", name, re.IGNORECASE) is not None


def split(words: list[str]) -> tuple[Protocol, list[str]]:
    """The protocol, and the overrides that go to every run."""
    given: dict[str, Any] = {"search": {}, "target": {}}
    overrides = []
    for word in words:
        key, _, value = word.lstrip("+").partition("=")
        head, _, rest = key.partition(".")
        if key in _INSTEAD:
            raise InputError(f"a benchmark sets {key} itself: use {_INSTEAD[key]}")
        if head not in Protocol.model_fields:
            if guess := _misspelt(key):
                raise InputError(f"unknown key {key!r}: write {guess}={value}")
            overrides.append(word)
        elif bool(rest) != (head in ("search", "target")):
            example = {"search": "search.lr=RANGE", "target": "target.val_loss=0.3"}
            raise InputError(f"cannot read {word}: write {example.get(head, f'{head}=VALUE')}")
        elif rest:
            given[head][rest.removeprefix("optimizer.")] = value
        else:
            given[key] = value
    try:
        protocol = Protocol.model_validate(given)
    except ValidationError as error:
        first = error.errors()[0]
        key, wanted = ".".join(map(str, first["loc"])), first["msg"].removeprefix("Input ")
        raise InputError(f"{key}={first['input']}: it {wanted}") from None
    if protocol.select and is_of_the_test(protocol.select):
        raise InputError(
            f"select={protocol.select} would choose on the test set, which makes its scores too "
            "good: choose on validation, as with select=val_loss"
        )
    return protocol, overrides


def _misspelt(key: str) -> str | None:
    is_known = key.partition(".")[0] in (*Settings.model_fields, *spelling.GROUPS, "hydra")
    return None if is_known else spelling.nearest(key, Protocol.model_fields.keys() - {"seed"})
