"""An experiment trains a changed copy of the run, on the same batches as the run itself."""

import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from enum import Enum, auto
from functools import partial
from statistics import fmean, stdev
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from pgdot.optim.interop.optimizers import (
    forget_curvature,
    hookable_optimizers,
    is_moment,
    nested_optimizers,
)
from pgdot.stuck.diagnosis import free_outputs
from pgdot.stuck.diagnosis.free_outputs import Reading
from pgdot.stuck.diagnosis.loss_tape import LossTape
from pgdot.stuck.diagnosis.observation import Observation, observing
from pgdot.stuck.diagnosis.training import Training
from pgdot.stuck.replay import fresh_weights
from pgdot.stuck.replay.draws import rewinding, seed_devices_in_use
from pgdot.stuck.replay.shadow import Call, step_and_move
from pgdot.stuck.replay.undo import for_good

#: "default" weights are those of each layer's reset_parameters(), and "fresh" ones are He's.
Start = Literal["present", "first", "default", "fresh"]

CLEAR_GAIN = 0.1  #: as a share of the loss; another seed or batch order changes it by less
WINDOW = 20  #: an experiment is judged by this many of its last steps

_MOST_WINS = 0.9  # a share of the steps that chance does not reach, however skewed the losses are
_READINGS = 10  # the latest, by which it is judged whether the outputs tell inputs apart


class Kind(Enum):
    """What an experiment changes or measures, beside its weights and its learning rate."""

    FIRST_LOOK = auto()
    LATER_LOOK = auto()
    SHORT_LOOK = auto()
    TRAINING = auto()
    SAME_AGAIN = auto()
    OTHER_VALUES = auto()
    WITH_LEFT_OUT = auto()
    WITH_UPDATE = auto()
    WITH_ZERO_GRAD = auto()
    WITH_LOGITS = auto()
    WITH_LOG_PROBABILITIES = auto()
    WITH_EQUAL_SHAPES = auto()
    WITHOUT_ACTIVATION = auto()
    SMALLER_OUTPUTS = auto()
    STANDARD_INPUTS = auto()
    STANDARD_TARGETS = auto()
    LARGER_EPS = auto()
    FROZEN_HALFWAY = auto()
    FREE_OUTPUTS = auto()
    OTHER_SAMPLES = auto()
    TRACING_NAN = auto()
    TINY_PUSH = auto()
    SMALL_PUSH = auto()
    HESSIAN = auto()


@dataclass
class Outcome:
    losses: list[float] = field(default_factory=list)
    own: list[float] = field(default_factory=list)  #: the unchanged run's, on the same batches
    seen: Observation = field(default_factory=Observation)
    results: dict[str, Any] = field(default_factory=dict)  #: what its cure has measured or kept
    failure: str | None = None
    calls: int = 0  #: of the training step
    is_done: bool = False
    readings: list[Reading] = field(default_factory=list)

    @property
    def _window(self) -> int:
        return max(1, min(WINDOW, len(self.losses) // 2))

    @property
    def level(self) -> float:
        """Where its loss has ended. Infinite if it has diverged or failed."""
        return math.inf if self.failure else mean(self.losses[-self._window :])

    @property
    def own_level(self) -> float:
        return mean(self.own[-self._window :])

    @property
    def gain(self) -> float:
        return -math.inf if self.level == math.inf else self.own_level - self.level

    @property
    def _gains(self) -> list[float]:
        return [own - loss for own, loss in zip(self.own, self.losses, strict=True)]

    @property
    def noise(self) -> float:
        """Three standard errors of the gain."""
        gains = self._gains[-self._window :]
        is_known = len(gains) > 1 and math.isfinite(self.gain)
        return 3 * stdev(gains) / math.sqrt(len(gains)) if is_known else 0.0

    def bar(self, share: float = CLEAR_GAIN) -> float:
        own = self.own[-self._window :]
        if min(own) < 0 < max(own):  # its size says nothing, as with a policy gradient
            return max(own) - min(own)
        return share * abs(self.own_level)

    def is_better(self, share: float = CLEAR_GAIN) -> bool:
        if self.own_level == math.inf:
            return self.level < mean(self.losses[:3])
        wins = fmean(gain > 0 for gain in self._gains[-self._window :] or [0])
        return self.gain > self.bar(share) and (self.gain > self.noise or wins >= _MOST_WINS)

    def can_get_better(self, steps: int) -> bool:
        """Whether it would, if it gained on the run for so many more steps as it does now."""
        earlier = mean(self._gains[-2 * self._window : -self._window])
        return self.gain + (self.gain - earlier) * steps / self._window > self.bar()

    @property
    def lead(self) -> "Lead | None":
        """Over one answer for every input. None if the loss could not be replayed with that."""
        readings = [one for one in self.readings[-_READINGS:] if math.isfinite(one.constant)]
        size = fmean(abs(one.constant) for one in readings) if readings else 0
        leads = [one.constant - one.loss for one in readings]
        if len(readings) < 2 or not size or not all(map(math.isfinite, leads)):
            return None
        return Lead(fmean(leads) / size, 2 * stdev(leads) / math.sqrt(len(leads)) / size)

    def state_dict(self) -> dict[str, Any]:
        plain = {"seen": self.seen.state_dict(), "readings": list(map(tuple, self.readings))}
        return vars(self) | plain

    @classmethod
    def restored(cls, state: dict[str, Any]) -> "Outcome":
        fields: dict[str, Any] = state | {"seen": Observation.restored(state["seen"])}
        fields["readings"] = [Reading(*one) for one in state["readings"]]
        return cls(**fields)


class Lead(NamedTuple):
    share: float  #: of the constant answer's loss that the outputs save
    noise: float  #: two standard errors of that

    def exceeds(self, share: float) -> bool:
        return self.share > max(share, self.noise)


def mean(losses: list[float]) -> float:
    """Infinite if there are none, or if one is not finite."""
    found = sum(losses) / len(losses) if losses else math.inf
    return found if math.isfinite(found) else math.inf


#: Entered around each step. It is given the outcome's ``results``.
Cure = Callable[[dict[str, Any]], AbstractContextManager[Any]]


class Experiment(NamedTuple):
    kind: Kind
    steps: int  #: at most
    start: Start = "present"
    push: dict[str, float] | None = None  #: noise for these weights, as a share of a usual weight
    lr: float | None = None  #: of the fastest group, whatever a scheduler says
    cure: Cure | None = None
    observed_from: float = math.inf  #: the number of the first step that is observed
    read_at: range = range(0)  #: the steps of which it takes a ``Reading``, beside those observed
    until: Callable[[Outcome], bool] = lambda outcome: False
    is_by_hand: bool = False  #: whether the user's own code updates, so that ``lr`` is a factor

    @property
    def key(self) -> str:
        """Of its outcome, also in a checkpoint."""
        return f"{self.kind.name} {self.start} {self.lr!r} {self.steps}"

    @property
    def is_plain(self) -> bool:
        return (self.start, self.push, self.lr, self.cure) == ("present", None, None, None)

    def is_about_to_move(self, outcome: Outcome) -> bool:
        return not outcome.calls and (self.start != "present" or self.push is not None)

    def record(self, outcome: Outcome, loss: float, own: float) -> None:
        is_of_old_weights = self.is_about_to_move(outcome) and not outcome.failure
        outcome.calls += 1
        if is_of_old_weights:
            return
        outcome.losses.append(loss)
        outcome.own.append(own)
        is_last = len(outcome.losses) == self.steps
        outcome.is_done = is_last or bool(outcome.failure) or self.until(outcome)


def take_step(
    experiment: Experiment,
    outcome: Outcome,
    training: Training,
    first_weights: dict[str, Tensor] | None,
    call: Call,
) -> Any:
    """The experiment's next step, inside a call that is going to be undone."""
    if experiment.is_about_to_move(outcome):
        move = partial(_set_weights, experiment, training, first_weights or {})
        return step_and_move(call, training.optimizer, move)
    step = len(outcome.losses)
    is_observed = step >= experiment.observed_from
    with ExitStack() as stack:
        # The outermost, so that it sees what a cure does, and no watcher sees its replays.
        if is_observed or step in experiment.read_at:
            stack.enter_context(_reading(training, outcome.readings))
        if experiment.lr is not None:
            stack.enter_context(learning_rate(training, experiment.lr, experiment.is_by_hand))
        if experiment.cure is not None:
            stack.enter_context(experiment.cure(outcome.results))
        if is_observed:
            stack.enter_context(observing(training, outcome.seen))
        return call.function()


@contextmanager
def _reading(training: Training, readings: list[Reading]) -> Iterator[None]:
    with LossTape(training) as tape:
        yield
    # The user's operations may refuse other outputs than the real ones, in any way.
    with for_good(), rewinding(set(), {}), torch.enable_grad(), suppress(Exception):
        if recorded := tape.recorded():
            readings.append(free_outputs.read(*recorded))


@contextmanager
def probing(training: Training, results: dict[str, Any]) -> Iterator[None]:
    with LossTape(training) as tape:
        yield
    with for_good(), torch.enable_grad():
        if not results and (recorded := tape.recorded()):
            results.update(free_outputs.probe(*recorded).plain())


@torch.no_grad()
def _set_weights(experiment: Experiment, training: Training, first: dict[str, Tensor]) -> None:
    held = training.held_params
    if experiment.start == "first":
        for name, param in held.items():
            if name in first and first[name].shape == param.shape:
                param.copy_(first[name])
    elif experiment.start != "present":
        params = [param.nan_to_num_(0, 0, 0) for param in held.values() if param.numel()]
        fresh_weights.draw(params, stream=0)
    if experiment.start == "default":
        seed_devices_in_use(0)
        for layer in training.resettable:
            layer.reset_parameters()
    if experiment.start != "present":
        _forget_the_past(training)
    generator = torch.Generator().manual_seed(0)
    for name, size in (experiment.push or {}).items():
        param = training.params[name]
        noise = torch.randn(param.shape, generator=generator).to(param)
        param.add_(noise, alpha=size * fresh_weights.usual_size(param))


def _forget_the_past(training: Training) -> None:
    """In place, since a CUDA graph holds on to the optimizer's tensors."""
    for param in training.names:
        param.grad = None
    for optimizer in nested_optimizers(training.optimizer):
        forget_curvature(optimizer)
        states = vars(optimizer).get("state", {})
        for param in training.names.keys() & states.keys():
            for key, value in states[param].items():
                if key == "step" and isinstance(value, int):
                    states[param][key] = 0
                elif isinstance(value, Tensor) and (key == "step" or is_moment(key)):
                    value.zero_()
                elif key == "z":  # the iterate of a schedule-free optimizer
                    value.copy_(param)


@contextmanager
def _scaled_update(training: Training, factor: float) -> Iterator[None]:
    before = [(param, param.detach().clone()) for param in training.held_params.values()]
    yield
    with torch.no_grad():
        for param, old in before:
            param.copy_(old.lerp(param, factor) if factor else old)


def learning_rate(training: Training, lr: float, is_by_hand: bool) -> AbstractContextManager[None]:
    """The groups keep their proportions."""
    if is_by_hand:
        return _scaled_update(training, lr)
    bases = [float(group.get("initial_lr", group["lr"])) for group in training.groups]
    return setting(training, "lr", [lr * base / max(bases) if max(bases) else lr for base in bases])


@contextmanager
def setting(training: Training, key: str, values: list[float]) -> Iterator[None]:
    """One for each group, only while the optimizer steps: no scheduler sees it or undoes it."""
    groups, users = training.groups, list[Any]()

    def replace(*_: object) -> None:
        if not users:  # else it is the step of an inner optimizer
            users.extend(group.get(key) for group in groups)
            for group, value in zip(groups, values, strict=True):
                group[key] = value

    def put_back(*_: object) -> None:
        for group, own in zip(groups, users, strict=False):
            group[key] = own
        users.clear()

    with ExitStack() as stack:
        stack.callback(put_back)
        for optimizer in hookable_optimizers(training.optimizer):
            stack.enter_context(optimizer.register_step_pre_hook(replace))
            stack.enter_context(optimizer.register_step_post_hook(put_back))
        yield
