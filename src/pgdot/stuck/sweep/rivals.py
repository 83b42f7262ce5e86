"""Published ways to keep training moving: gradient noise, shrink and perturb, ReDo and restarts.

Their random numbers follow from the seed and the step.
"""

import dataclasses
import itertools
import math
from collections.abc import Iterator
from contextlib import contextmanager
from statistics import fmean
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from pgdot.optim.backend import ranks
from pgdot.optim.interop.optimizers import forget_curvature, is_moment, nested_optimizers
from pgdot.problems import seeding
from pgdot.problems.base import Evaluator, Problem
from pgdot.problems.paper.mlp import MLP
from pgdot.problems.user.lightning import Lightning
from pgdot.problems.user.network import Network, trainable
from pgdot.stuck.escape.stall import READ_EVERY, History
from pgdot.stuck.escape.verdict import WINDOW
from pgdot.stuck.replay.snapshot import Snapshot, map_tensors
from pgdot.training.escape import Escape
from pgdot.training.seed_by_seed import SeedBySeed

_CONVOLUTIONS = (nn.Conv1d, nn.Conv2d, nn.Conv3d)


def _normal(evaluator: Evaluator, row: int) -> Tensor:
    random = seeding.generator(evaluator.seeds[row], "escape", evaluator.step)
    return torch.from_numpy(random.standard_normal(evaluator.x.shape[1], "f4")).to(evaluator.x)


def _drawn_start(problem: Problem, evaluator: Evaluator, row: int) -> Tensor:
    random = seeding.generator(evaluator.seeds[row], "escape", evaluator.step)
    return problem.start(int(random.integers(2**62))).to(evaluator.x)


def gradient_noise(evaluator: Evaluator, row: int, spec: Any) -> tuple[Tensor, float]:
    """Standard normal numbers, and the deviation that they have at this step."""
    return _normal(evaluator, row), math.sqrt(spec.eta / (1 + evaluator.step) ** spec.gamma)


class _NoisyClosure:
    def __init__(self, evaluator: Evaluator, spec: Any) -> None:
        self._evaluator, self._spec = evaluator, spec

    @property
    def step(self) -> int:
        return self._evaluator.step

    def __call__(self) -> Tensor:
        return self.reevaluate(list(range(len(self._evaluator.seeds))))

    def reevaluate(self, rows: list[int]) -> Tensor:
        losses = self._evaluator.reevaluate(rows)
        for row in rows:
            noise, deviation = gradient_noise(self._evaluator, row, self._spec)
            self._evaluator.grad[row].add_(noise, alpha=deviation)
        return losses


class GradientNoise(Escape):
    """Neelakantan et al.: g += N(0, η / (1 + t)^γ)."""

    def __init__(self, *parts: Any) -> None:
        super().__init__(*parts)
        self.closure = _NoisyClosure(self.evaluator, self.spec)


class _Periodic(Escape):
    """Changes each seed's weights before every so many steps, and counts what it has reset."""

    def __init__(self, *parts: Any) -> None:
        super().__init__(*parts)
        self._resets = [0] * len(self.evaluator.seeds)

    def before_step(self, step: int) -> None:
        if step and step % self.spec.every == 0:
            for row in range(len(self._resets)):
                if isinstance(self.optimizer, SeedBySeed):
                    self.optimizer.take_point(row)
                self._resets[row] += self._reset(row)
                if isinstance(self.optimizer, SeedBySeed):
                    self.optimizer.give_point(row)
                    forget_curvature(self.optimizer.optimizers[row])

    def _reset(self, row: int) -> int:
        raise NotImplementedError

    def _fresh(self, row: int) -> Tensor:
        """A network's usual initialization, drawn anew. A plain function gets N(0, 1)."""
        if not is_network(self.problem):
            return _normal(self.evaluator, row)
        return _drawn_start(self.problem, self.evaluator, row)

    def counts(self) -> dict[str, list[int]]:
        return {"resets": list(self._resets)}

    def state_dict(self) -> dict[str, Any]:
        return {"resets": self._resets}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._resets = list(state["resets"])


class ShrinkPerturb(_Periodic):
    """Ash and Adams: θ ← shrink · θ + perturb · θ_fresh."""

    def _reset(self, row: int) -> int:
        fresh = self._fresh(row)
        self.evaluator.x[row].mul_(self.spec.shrink).add_(fresh, alpha=self.spec.perturb)
        return 1


class ReDo(_Periodic):
    """Sokar et al.: a dormant unit gets fresh incoming weights, and zero outgoing ones."""

    def _reset(self, row: int) -> int:
        x, count = self.evaluator.x[row], 0
        incoming, outgoing = torch.zeros((2, len(x)), dtype=torch.bool, device=x.device)
        into, out_of = self.problem.split(incoming), self.problem.split(outgoing)
        for layer in hidden_layers(self.problem, self.evaluator, row):
            activity = ranks.mean(layer.activity)  # under DDP each rank sees a part of the batch
            dormant = activity <= self.spec.tau * activity.mean()
            for index in layer.incoming:
                into[index][dormant] = True
            weights = out_of[layer.outgoing]
            weights.view(len(weights), len(dormant), -1)[:, dormant] = True
            count += int(dormant.sum())
        if count:
            x.copy_(self._fresh(row).where(incoming, x).masked_fill(outgoing, 0))
            for moment, changed in self._moments(row, incoming | outgoing):
                moment.masked_fill_(changed, 0)
        return count

    def _moments(self, row: int, changed: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """The optimizer's averages for this seed, each with its part of ``changed``."""
        optimizer, is_apart = self.optimizer, isinstance(self.optimizer, SeedBySeed)
        if isinstance(self.optimizer, SeedBySeed):
            optimizer, params = self.optimizer.optimizers[row], self.optimizer.parameters(row)
        else:
            params = optimizer.param_groups[0]["params"]
        masks = self.problem.split(changed) if len(params) > 1 else [changed]
        for member in nested_optimizers(optimizer):
            for param, mask in zip(params, masks, strict=True):
                for name, value in member.state.get(param, {}).items():
                    if is_moment(name) and getattr(value, "shape", None) == param.shape:
                        own = value if is_apart else value[row]
                        yield own, mask.view(own.shape)


@dataclasses.dataclass
class _Attempts:
    """One seed's attempt that is under way, and the best of those before."""

    history: History = dataclasses.field(default_factory=History)
    losses: list[float] = dataclasses.field(default_factory=list)  #: the latest ones
    steps: int = 0
    resets: int = 0
    best_loss: float = math.inf
    best: Snapshot | None = None

    @property
    def is_behind(self) -> bool:
        return self.best is not None and not fmean(self.losses or [math.inf]) < self.best_loss


class Restart(Escape):
    """At a stall, start again from fresh weights. The better run is logged, and is the result."""

    optimizer: SeedBySeed

    def __init__(self, *parts: Any) -> None:
        super().__init__(*parts)
        rows = range(len(self.evaluator.seeds))
        self._seeds = [_Attempts() for _ in rows]
        self._untrained = [self._snapshot(row).state_dict() for row in rows]
        self._is_finished = False

    def _snapshot(self, row: int, state: Any = None) -> Snapshot:
        model = self.evaluator.state.modules[row] if self.evaluator.state else None
        snapshot = Snapshot(self.optimizer.layers(row), self.optimizer.optimizers[row], model)
        if state is not None:
            snapshot.load_state_dict(state)
        return snapshot

    def after_step(self, losses: Tensor) -> Tensor:
        shown = losses.tolist()
        for row, own in enumerate(self._seeds):
            own.losses, own.steps = [*own.losses[1 - WINDOW :], shown[row]], own.steps + 1
            if own.is_behind:
                shown[row] = own.best_loss
            if own.steps % READ_EVERY == 0:
                own.history.add(fmean(own.losses[-READ_EVERY:]), 1.0, 1.0)
                if own.steps >= self.spec.patience and own.history.plateau(eager=True):
                    self._restart(row, own)
        return losses.new_tensor(shown)

    def _restart(self, row: int, own: _Attempts) -> None:
        stalled = self._snapshot(row, self._untrained[row])
        stalled.exchange()
        if not own.is_behind:
            own.best, own.best_loss = self._snapshot(row, stalled.state_dict()), fmean(own.losses)
        own.history, own.losses, own.steps, own.resets = History(), [], 0, own.resets + 1
        fresh = _drawn_start(self.problem, self.evaluator, row)
        is_fixed = torch.equal(fresh, self.problem.start(self.evaluator.seeds[row]).to(fresh))
        self.evaluator.x[row] = _normal(self.evaluator, row) if is_fixed else fresh
        self.optimizer.give_point(row)

    def _exchange_those_behind(self) -> None:
        for row, own in enumerate(self._seeds):
            if own.best and own.is_behind and not self._is_finished:
                own.best.exchange()
                self.optimizer.take_point(row)

    @contextmanager
    def decided(self) -> Iterator[None]:
        self._exchange_those_behind()
        try:
            yield
        finally:
            self._exchange_those_behind()

    def finish(self) -> None:
        self._exchange_those_behind()
        self._is_finished = True

    def counts(self) -> dict[str, list[int]]:
        return {"resets": [own.resets for own in self._seeds]}

    def state_dict(self) -> dict[str, Any]:
        seeds = [
            vars(own)
            | {"history": own.history.state_dict(), "best": own.best and own.best.state_dict()}
            for own in self._seeds
        ]
        was_cut = self._is_finished and any(own.is_behind for own in self._seeds)
        state = {"seeds": seeds, "untrained": self._untrained, "was_cut": was_cut}
        return map_tensors(state, Tensor.clone)

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._untrained, self._is_finished = state["untrained"], state["was_cut"]
        for row, saved in enumerate(state["seeds"]):
            best = saved["best"] and self._snapshot(row, saved["best"])
            parts = {"history": History.restored(saved["history"]), "best": best}
            self._seeds[row] = _Attempts(**saved | parts)


# For ReDo: a network's hidden units, and how active each is on the step's batch


class Layer(NamedTuple):
    """Parameters are named by their place in the problem's ``shapes``."""

    incoming: list[int]  #: the weights and the bias, with a unit in each row
    outgoing: int
    activity: Tensor  #: each unit's mean absolute output


def is_network(problem: Problem) -> bool:
    return isinstance(problem, MLP | Network | Lightning)


def hidden_layers(problem: Problem, evaluator: Any, row: int) -> list[Layer]:
    """A layer is a linear or convolutional module whose units are the inputs of the next one."""
    if isinstance(problem, MLP):
        hidden, _ = problem.activations(evaluator.x[row][None], evaluator.inputs[row][None])
        return [Layer([0, 1], 2, hidden[0].abs().mean(1))]
    module = evaluator.state.modules[row]
    places = {id(param): i for i, param in enumerate(trainable(module).values())}
    layers = []
    for (first, _), (second, inputs) in itertools.pairwise(_calls(module, evaluator, row)):
        n_units = len(first.weight)
        if isinstance(first, nn.Linear):
            fits = isinstance(second, nn.Linear) and inputs.shape[-1] == n_units
            shape: tuple[int, ...] = (-1, n_units, 1)
        else:  # the channels, perhaps flattened
            fits = getattr(second, "groups", 1) == 1 and inputs.shape[1] % n_units == 0
            fits &= second.weight.shape[1] == (inputs.shape[1] if inputs.ndim == 2 else n_units)
            shape = (len(inputs), n_units, -1)
        if fits and first is not second and {id(first.weight), id(second.weight)} <= places.keys():
            incoming = [places[id(p)] for p in (first.weight, first.bias) if id(p) in places]
            activity = inputs.abs().reshape(shape).mean((0, 2))
            layers.append(Layer(incoming, places[id(second.weight)], activity))
    return layers


def _calls(module: nn.Module, evaluator: Evaluator, row: int) -> list[tuple[Any, Tensor]]:
    """The module's layers in the order in which they run, each with its input."""
    calls: list[tuple[Any, Tensor]] = []
    hooks = [
        part.register_forward_pre_hook(lambda m, args: calls.extend((m, a.detach()) for a in args))
        for part in module.modules()
        if isinstance(part, (nn.Linear, *_CONVOLUTIONS))
    ]
    buffers = evaluator.state_dict()  # looking must not move BatchNorm's statistics
    try:
        evaluator.reevaluate([row])
    finally:
        for hook in hooks:
            hook.remove()
    evaluator.load_state_dict(buffers)
    return calls
