"""Build what ``record=`` asks for, and try it before any training."""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from pgdot import probes
from pgdot.config import schema
from pgdot.errors import InputError, blaming, brief
from pgdot.planning import plugins
from pgdot.planning.build_problem import network, starting_point
from pgdot.probes import Probe, ProbeInput
from pgdot.problems import seeding
from pgdot.problems.base import Evaluator, Problem
from pgdot.problems.user.lightning_scores import column_of
from pgdot.problems.user.network import trainable
from pgdot.problems.user.prepared import Point
from pgdot.random_state import restore_generators, save_generators
from pgdot.results.trajectory import MOST_BYTES

log = logging.getLogger(__name__)


@dataclass
class Recording:
    settings: schema.Settings
    has_x: bool
    probes: dict[str, Probe]  #: by the name of its column
    is_rehearsal: bool = True  #: afterwards, a probe that fails does not end the run
    names: set[str] = field(default_factory=set)  #: of the columns that the probes have given

    @classmethod
    def of(cls, settings: schema.Settings) -> "Recording":
        nodes = {node["name"]: node for node in settings.record or ()}
        found = {
            name: plugins.function("record", node["_target_"], _arguments(node))
            for name, node in nodes.items()
            if "_target_" in node
        }
        return cls(settings, len(found) < len(nodes), found)

    def columns(self, now: ProbeInput) -> dict[str, float]:
        found: dict[str, float] = {}
        for name, probe in self.probes.items():
            if self.is_rehearsal:
                with blaming(f"record: {name} fails", "correct it, or leave it out"):
                    found |= probes.measure(name, probe, now)
                continue
            try:
                found |= probes.measure(name, probe, now)
            except Exception as error:
                log.warning(
                    "record: %s failed (%s), so some of its values are nan.", name, brief(error)
                )
        columns = {column_of(name): value for name, value in found.items()}
        self.names |= columns.keys()
        return columns

    def check_size(self, problem: Problem, total_steps: int) -> None:
        settings = self.settings
        rows = math.ceil(total_steps / problem.next_logged(0, settings.log_every)) + 1
        rows = rows if total_steps else settings.epochs or 1
        size = rows * settings.num_seeds * problem.d * max(4, problem.dtype.itemsize)
        if self.has_x and size > MOST_BYTES:
            raise InputError(
                f"record=x would store {size / 2**20:,.0f} MiB ({rows:,} logged steps × "
                f"{settings.num_seeds} seed(s) × {problem.d:,} numbers), and the limit is "
                f"{MOST_BYTES // 2**20} MiB: raise log_every, or lower num_seeds"
            )

    def try_stacked(self, problem: Problem, device: str) -> None:
        seed = self.settings.seed
        x = starting_point(self.settings, problem, seed)[None].to(device)
        evaluator = problem.to(device).evaluator(x, torch.zeros_like(x), [seed])
        evaluator.select(0)
        StackedProbes(self, problem, evaluator).columns(0)
        problem.cpu()


def _arguments(node: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in node.items() if key != "name"}


class StackedProbes:
    """Shows each stacked seed to the probes as a module."""

    def __init__(self, recording: Recording, problem: Problem, evaluator: Evaluator) -> None:
        self._recording, self._problem, self._evaluator = recording, problem, evaluator
        self._module: nn.Module | None = None
        if evaluator.state is None:  # the problem has no module of its own
            before, settings = save_generators(), recording.settings
            is_mlp = isinstance(settings.problem, schema.WithData)
            module = network(settings, problem.layout) if is_mlp else Point(problem.shapes[0])
            self._module = module.to(evaluator.x.device)
            restore_generators(before)

    def columns(self, step: int) -> dict[str, list[float]]:
        rows = self.each(step, self._recording.columns)
        names = dict.fromkeys(name for row in rows for name in row)
        return {name: [row.get(name, math.nan) for row in rows] for name in names}

    def each(self, step: int, use: Callable[[ProbeInput], Any]) -> list[Any]:
        evaluator, before = self._evaluator, save_generators()
        rows = iter(range(len(evaluator.seeds)))

        def show(module: nn.Module) -> Any:
            row = next(rows)
            params, loss = (
                list(trainable(module).values()),
                partial(evaluator.module_loss, module, row),
            )
            return use(ProbeInput(step, evaluator.seeds[row], module, params, loss))

        with torch.inference_mode(False):
            if self._module is None:
                found: list[Any] = evaluator.state.each(evaluator.step, show)
            else:
                seeds = zip(evaluator.seeds, evaluator.x, strict=True)
                found = [show(self._holding(self._module, x, seed)) for seed, x in seeds]
        restore_generators(before)
        return found

    @torch.no_grad()
    def _holding(self, module: nn.Module, x: Tensor, seed: int) -> nn.Module:
        seeding.seed_torch(seed, "forward", self._evaluator.step)
        for param, values in zip(module.parameters(), self._problem.split(x), strict=True):
            param.copy_(values)
        return module
