"""The keys that ``pgdot benchmark`` has beyond those of ``pgdot train``."""

import hashlib
import math
import re
from collections import Counter
from collections.abc import Iterable
from typing import Annotated, Any, Literal

from pydantic import BaseModel, Field, ValidationError

from pgdot.config import spelling
from pgdot.config.schema import Count, Finite, Index, Settings
from pgdot.errors import InputError
from pgdot.results.columns import column

_FIRST_FINAL_SEED = 1000
_SEEDS_PER_BLOCK, _BLOCKS = 20_000, 100_000  # together under 2³¹
_INSTEAD = {
    "num_seeds": "final_seeds or tuning_seeds",
    "objective": "select",
    "skip_test": "neither: tuning runs skip the test set, and final runs do not",
}
_EXAMPLES = {"search": "search.lr=RANGE", "vary": "vary.lr=A,B,C", "target": "target.val_loss=0.3"}


class Protocol(BaseModel):
    studies: Annotated[Count, Field(le=1000)] = 1
    tuning_runs: Count = 20
    tuning_seeds: Annotated[Count, Field(le=_FIRST_FINAL_SEED)] = 1
    final_seeds: Annotated[Count, Field(le=10_000)] = 10
    seed: Index = 0
    select: str | None = None
    judge: str | None = None
    mode: Literal["min", "max"] | None = None
    baseline: str | None = None
    search: dict[str, str] = {}  #: by KEY or OPTIMIZER.KEY
    vary: dict[str, str] = {}  #: the same
    target: dict[str, Finite] = {}  #: by NAME or PROBLEM.NAME
    suite: str | None = None
    suite_version: int | None = None  #: from its file
    changes: list[str] = []  #: the settings in which it differs from its stored results
    rivals: str | None = None  #: those of the suite's that take part, if not all
    store: bool = False

    def seed_of(self, study: int) -> int:
        """That of its draws and its tuning runs.

        Each later study has a block of seeds to itself, far from those of the next ``seed``.
        """
        if study == 0:
            return self.seed
        first = int.from_bytes(hashlib.blake2b(str(self.seed).encode(), digest_size=6).digest())
        return _SEEDS_PER_BLOCK * (1 + (first + study) % _BLOCKS)

    def fresh_seeds(self, study: int) -> range:
        first = self.seed_of(study) + _FIRST_FINAL_SEED
        return range(first, first + self.final_seeds)

    @property
    def pairs(self) -> int:
        """How many pairs of results the test has: the studies, or the seeds of a single one."""
        return self.studies if self.studies > 1 else self.final_seeds

    @property
    def units(self) -> str:
        return "studies" if self.studies > 1 else "seeds"

    @property
    def verdict_on(self) -> str:
        return "optimizers" if self.studies > 1 else "settings"

    def family_of(self, optimizer: str) -> str:
        """Comparisons of one family are corrected together.

        In a suite those are each optimizer's, so that its verdicts do not depend on the rivals.
        """
        return optimizer if self.suite else "all"

    def largest_family(self, compared: Iterable[str]) -> int:
        """Given the optimizer of each comparison."""
        return max(Counter(map(self.family_of, compared)).values(), default=0)

    def is_higher_better(self, name: str) -> bool:
        mode = column(name).mode or self.mode
        if mode is None:
            raise InputError(
                f"pgdot cannot tell which way {name} improves: add mode=min or mode=max"
            )
        return mode == "max"

    def sign(self, name: str) -> int:
        """The factor after which lower is better."""
        return -1 if self.is_higher_better(name) else 1

    def worst(self, name: str) -> float:
        return self.sign(name) * math.inf


def is_of_the_test(name: str) -> bool:
    return re.search(r"(?<![a-z])test(?![a-z])", name, re.IGNORECASE) is not None


def split(words: list[str]) -> tuple[Protocol, list[str]]:
    """The protocol, and the overrides that go to every run."""
    given: dict[str, Any] = {head: {} for head in _EXAMPLES}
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
        elif bool(rest) != (head in _EXAMPLES):
            raise InputError(f"cannot read {word}: write {_EXAMPLES.get(head, f'{head}=VALUE')}")
        elif rest:
            given[head][rest] = value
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
    head, dot, rest = key.partition(".")
    if head in (*Settings.model_fields, *spelling.GROUPS, "hydra"):
        return None
    guess = spelling.nearest(
        head, Protocol.model_fields.keys() - {"seed", "suite_version", "changes"}
    )
    return guess and guess + dot + rest
