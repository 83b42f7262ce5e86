"""``pgdot.diagnose``: each experiment runs on the user's own objects, which are then put back."""

import copy
import gc
import itertools
import math
import warnings
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from types import ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler
from torch.utils._pytree import tree_leaves
from torch.utils.data import DataLoader, RandomSampler
from tqdm import tqdm

from pgdot.optim.backend import ranks
from pgdot.optim.interop.optimizers import nested_optimizers
from pgdot.random_state import GeneratorState, restore_generators, save_generator
from pgdot.stuck.diagnosis.case import FEW, MANY, MOST_STEPS, Case, Facts
from pgdot.stuck.diagnosis.causes import examine
from pgdot.stuck.diagnosis.experiments import WINDOW, Experiment, Outcome, mean, take_step
from pgdot.stuck.diagnosis.report import Report
from pgdot.stuck.diagnosis.training import SHARDED, Training
from pgdot.stuck.replay import host_scalars
from pgdot.stuck.replay.draws import rewinding
from pgdot.stuck.replay.obstacles import CannotUndo
from pgdot.stuck.replay.python_state import Experience
from pgdot.stuck.replay.shadow import Call, check_for_hidden_state, failure_of
from pgdot.stuck.replay.undo import UndoLog, for_good

_MOST_BYTES = 2**31  # of the batches that are kept
_DECAYED = 1e-6  # of the planned learning rate; no warm-up is that low after its first step


def diagnose(
    optimizer: Optimizer,
    model: nn.Module | None,
    train_step: Callable[[Any], Any],
    batches: Iterable[Any],
    *,
    first_weights: Mapping[str, Tensor] | None = None,
    max_steps: int = MOST_STEPS,
    progress: bool = True,
) -> Report:
    """Find out why the loss does not fall. Call it before training, or once training is stuck.

    Experimental. It watches a few steps, and then tries the cure of each suspected cause. What
    those calls of ``train_step`` do to your training is undone. Keep logging, files, databases and
    profilers outside that function.

    Args:
        optimizer: the one that ``train_step`` uses.
        model: the module that it trains, so that findings can name its layers. It may be None.
        train_step: your whole step, from ``zero_grad()`` to ``optimizer.step()``. It takes a batch
            and returns the loss.
        batches: such as a ``DataLoader``. At most 130 are drawn, and fewer are used in a circle.
        first_weights: ``model.state_dict()`` from before training. A collapse does not heal, so
            without them the cures of a stuck run are tried from random weights.
        max_steps: the most calls of ``train_step``. What needs more is listed as not checked.
        progress: whether to show a progress bar once it has taken three seconds.

    Returns:
        A report to print. Its ``causes`` has the names of what was found, the root first.

    Example:
        >>> model = nn.Sequential(nn.Linear(4, 3), nn.Softmax(1))
        >>> optimizer = torch.optim.SGD(model.parameters(), lr=0.1)
        >>> def train_step(batch):
        ...     optimizer.zero_grad()
        ...     loss = nn.functional.cross_entropy(model(batch[0]), batch[1])
        ...     loss.backward()
        ...     optimizer.step()
        ...     return loss
        >>> diagnose(optimizer, model, train_step, [(torch.eye(3, 4), torch.arange(3))]).causes
        ['squashed_twice']
    """
    _check_arguments(optimizer, model, train_step, batches, max_steps)
    training = Training(optimizer, model)
    first = None if first_weights is None else _checked_weights(training, first_weights)
    outcomes: dict[str, Outcome] = {}
    obstacle = SHARDED if training.is_sharded else None
    form = "Diagnosing{postfix}: {n} of at most {total} steps [{elapsed}]"
    display: dict[str, Any] = dict(bar_format=form, delay=3, mininterval=1, leave=False)
    with tqdm(total=max_steps, disable=not progress, **display) as bar:
        lab = _Laboratory(training, first, train_step, batches, max_steps, bar.update)
        while isinstance(
            found := examine(Case(training, lab.facts(), outcomes, obstacle)), Experiment
        ):
            bar.set_postfix_str(found.kind.name.lower().replace("_", " "), refresh=False)
            try:
                lab.run(found, outcomes.setdefault(found.key, Outcome()))
            except CannotUndo as stop:
                obstacle = str(stop.failure)
                message = f"pgdot.diagnose has stopped, since {obstacle}. {stop.failure.advice}."
                warnings.warn(message, stacklevel=2)
                continue
            if lab.steps == max_steps:
                obstacle = f"the limit of {max_steps} steps was reached"
            elif ranks.several():  # they might ask for different experiments, and hang
                obstacle = "experiments on several ranks need PerturbOnPlateau"
    found.steps = lab.steps
    return found


def _check_arguments(optimizer: Any, model: Any, step: Any, batches: Any, max_steps: Any) -> None:
    usage = "write diagnose(optimizer, model, train_step, batches)"
    for name, value, fits in (
        ("optimizer", optimizer, isinstance(optimizer, Optimizer)),
        ("model", model, isinstance(model, nn.Module | None)),
        ("train_step", step, callable(step)),
        ("batches", batches, isinstance(batches, Iterable) or hasattr(batches, "__getitem__")),
    ):
        if not fits:
            raise TypeError(f"{name} cannot be a {type(value).__name__}: {usage}")
    if not isinstance(max_steps, int) or max_steps < FEW:
        raise ValueError(f"max_steps must be a whole number >= {FEW}, got {max_steps!r}")
    if model is not None and any(map(nn.parameter.is_lazy, model.parameters())):
        raise ValueError("the model has lazy layers without weights: run one forward pass first")


def _checked_weights(training: Training, weights: Mapping[str, Tensor]) -> dict[str, Tensor]:
    found = {name: weights[name] for name in training.params if name in weights}
    if not found or any(found[name].shape != training.params[name].shape for name in found):
        raise ValueError("first_weights do not fit the model: give a copy of its state_dict()")
    # state_dict() shares the model's memory, which the experiments are going to change.
    return {name: value.detach().to("cpu", copy=True) for name, value in found.items()}


class _Laboratory:
    """Runs an experiment inside one undo log, so that each of its steps goes on from the last."""

    def __init__(
        self,
        training: Training,
        first_weights: dict[str, Tensor] | None,
        train_step: Callable[[Any], Any],
        batches: Iterable[Any],
        max_steps: int,
        show_step: Callable[[], Any],
    ) -> None:
        self._training, self._first_weights, self._train_step = training, first_weights, train_step
        self._max_steps, self._show_step = max_steps, show_step
        self._experience, self._has_scheduler = Experience(), False
        self._batches = _Batches(batches, self._experience.shared_generators)
        self._own: list[float] = []  # the losses of the unchanged run
        self.steps = 0

    def facts(self) -> Facts:
        training = self._training
        lr, planned = training.lr(), training.lr("initial_lr", "max_lr")
        # An lr under the scheduler's base may be on its way up or down. Only the extreme tells.
        has_decayed = bool(training.optimizer.state) and 0 < lr < _DECAYED * planned
        return Facts(
            has_first_weights=self._first_weights is not None,
            peak_lr=planned if has_decayed else lr,
            is_warming_up=lr < planned and not has_decayed and not self._has_scheduler,
            sees_scheduler=not planned or self._has_scheduler,
            has_fair_sample=self._batches.is_fair_sample,
        )

    def run(self, experiment: Experiment, outcome: Outcome) -> None:
        training, log = self._training, UndoLog(self._experience)
        check_for_hidden_state(training.model)
        self._batches[0]  # now, or the log might undo what the loader does as it starts
        roots = self._train_step, training.model, training.optimizer, list(training.names)
        log.run(partial(self._take_steps, experiment, outcome, log), roots, self._save_weights)

    def _save_weights(self, log: UndoLog) -> None:
        """Another library's fused optimizer may write to these from its own kernel."""
        for param in self._training.names:
            log.python.save_tensor(param)
            log.tensors.save(param)
        states = (vars(one).get("state", {}) for one in nested_optimizers(self._training.optimizer))
        for tensor in tree_leaves([list(state.values()) for state in states]):
            if isinstance(tensor, Tensor):
                log.tensors.save(tensor)

    def _take_steps(self, experiment: Experiment, outcome: Outcome, log: UndoLog) -> None:
        while not outcome.is_done and self.steps < self._max_steps:
            with for_good():
                batch = self._batches[(number := outcome.calls) % (MANY + FEW)]
            self.steps += 1
            loss = self._loss(experiment, outcome, batch)
            with for_good():
                if experiment.is_plain and number == len(self._own):
                    self._own.append(loss)
                # A long experiment is compared with where the unchanged run was left.
                own = self._own[number] if number < len(self._own) else mean(self._own[-WINDOW:])
                experiment.record(outcome, loss, own)
                self._show_step()
        self._has_scheduler |= log.python.has_reached(LRScheduler)

    def _loss(self, experiment: Experiment, outcome: Outcome, batch: Any) -> float:
        call = Call(partial(self._train_step, batch))
        try:
            loss = take_step(experiment, outcome, self._training, self._first_weights, call)
        except (Exception, SystemExit) as error:
            if experiment.is_plain:  # the user's own training would raise it too
                raise
            outcome.failure = str(failure_of(error))
            return math.nan
        return float(host_scalars.scalar(loss, returned_by="train_step"))


class _Batches:
    """The user's batches by number, drawn when they are first needed, and the same each time."""

    def __init__(self, batches: Iterable[Any], shared_generators: set[str]) -> None:
        if isinstance(batches, DataLoader) and batches.persistent_workers:
            batches = copy.copy(batches)  # or it would restart the workers of the user's epoch
            batches._iterator = None
        self._source = itertools.chain(batches)  # a DataLoader draws as soon as iter() is called
        holders = batches, getattr(batches, "sampler", None)
        found = (getattr(holder, "generator", None) for holder in holders)
        # Drawing has a random state of its own, since each experiment rewinds the generators.
        self._own = [save_generator(one) for one in found if isinstance(one, torch.Generator)]
        self._global: dict[str, GeneratorState] = {}
        self._shared_generators = shared_generators
        self.is_fair_sample = isinstance(holders[1], RandomSampler)  #: see ``Facts``
        self._drawn: list[Any] = []
        self._bytes = 0

    def __getitem__(self, number: int) -> Any:
        is_new = number == len(self._drawn) and (self._bytes < _MOST_BYTES or number < FEW)
        if is_new:
            outside = [state.renewed() for state in self._own]
            try:
                restore_generators(self._own)
                with rewinding(self._shared_generators, self._global):
                    self._drawn += itertools.islice(self._source, 1)
                self._own = [state.renewed() for state in self._own]
            finally:
                restore_generators(outside)
            self.is_fair_sample |= number == len(self._drawn)  # they have run out
        if not self._drawn:
            raise ValueError("batches is empty: give a DataLoader, or a list of at least one batch")
        batch, size = _copied(self._drawn[number % len(self._drawn)])
        self._bytes += is_new * size
        return batch


def _copied(batch: Any) -> tuple[Any, int]:
    """The batch as the step may change it, and its size in bytes, whatever holds its arrays."""
    size, seen, todo, copies = 0, set(), [batch], dict[int, Any]()
    for value in todo:
        if id(value) in seen or callable(value) or isinstance(value, ModuleType):
            continue
        seen.add(id(value))
        if isinstance(value, Tensor):
            copies[id(value)] = value.clone()  # and not the whole data set that it is a view of
            size += value.numel() * value.element_size()
        else:
            size += value.nbytes if isinstance(value, np.ndarray) else 0
            todo += gc.get_referents(value)
    try:
        return copy.deepcopy(batch, copies), size
    except Exception:  # not all can be copied
        return batch, size
