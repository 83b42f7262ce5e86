"""The study's sweeps: first the rivals' tuning, then every method with its one setting."""

import math
from collections.abc import Iterable, Iterator
from pathlib import Path

from pgdot.stuck.study import scores
from pgdot.stuck.study.design import (
    BASE,
    CASES,
    EXTRA_STEPS,
    METHODS,
    QUICK_CASES,
    SEEDS,
    TUNED,
    TUNING_SEEDS,
    Case,
    Method,
)

Stage = list[tuple[Path, list[str]]]  #: sweeps that can run together: their folders and overrides
_Sweeps = Iterator[tuple[Path, list[str]]]
# Perturbed builds its base anew, so it is told what the preset's optimizer was.
_BASE_OPTIONS = {"LBFGS": ("max_iter=5", "line_search_fn=strong_wolfe")}


def stages(folder: Path, quick: bool) -> Iterator[Stage]:
    """Run one stage before taking the next: later ones read its results."""
    if not quick:
        for method in (BASE, *TUNED):
            yield from tuning(folder, method)
    cases = [case for case in CASES if not quick or case.name in QUICK_CASES]
    seeds, others = "num_seeds=3" if quick else SEEDS, [m for m in METHODS if m != BASE]
    for methods in ([BASE], others):
        yield [sweep for method in methods for sweep in final(folder, method, cases, seeds)]


def tuning(folder: Path, method: Method) -> Iterator[Stage]:
    """The healthy problems only break ties, so only the leading settings are run on them."""

    def on(kind: str, indices: Iterable[int]) -> _Sweeps:
        cases = [case for case in CASES if case.in_tuning and not case.held_out]
        cases = [case for case in cases if case.kind == kind]
        for index in indices:
            for sweep in _overrides(method, index, cases, TUNING_SEEDS, {}):
                yield scores.tuning_folder(folder, method, index), sweep

    yield list(on("stuck", range(len(method.settings))))
    leaders = scores.leading_settings(folder, method)
    if len(leaders) > 1 or method == BASE:
        yield list(on("healthy", leaders))


def final(folder: Path, method: Method, cases: list[Case], seeds: str) -> _Sweeps:
    bases, lengths = scores.by_problem(folder / BASE.name), {}
    for case in filter(method.gets_extra_steps, cases):
        if base := bases.get(case.name):
            key, unit = ("epochs", base.steps_per_epoch) if base.steps_per_epoch else ("steps", 1)
            lengths[case.name] = f"{key}={math.ceil((base.length + EXTRA_STEPS) / unit)}"
    for sweep in _overrides(method, scores.best_setting(folder, method), cases, seeds, lengths):
        yield folder / method.name, sweep


def _overrides(
    method: Method, index: int, cases: list[Case], seeds: str, lengths: dict[str, str]
) -> Iterator[list[str]]:
    presets: dict[tuple[str, ...], list[str]] = {}
    for case in filter(method.applies_to, cases):
        base: tuple[str, ...] = ()
        if method.name == "perturbed":
            options = f"_target_=torch.optim.{case.base}", *_BASE_OPTIONS.get(case.base, ())
            base = tuple(f"++optimizer.base_optimizer.{option}" for option in options)
        length = (lengths[case.name],) if case.name in lengths else ()
        presets.setdefault((*base, *length), []).append(f"plateau/{case.name}")
    for own, names in presets.items():
        setting = method.settings[index].split()
        yield [f"experiment={','.join(names)}", *setting, *seeds.split(), *own]
