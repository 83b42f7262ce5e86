"""``Case``: what the checks know about a run, and how they ask for an experiment.

At a stall, an experiment takes one step beside each step of the user's, so a check cannot wait for
it. Asking for one that has not run raises ``Pending``, and the check starts again once the outcome
is there. So the outcomes are all the state that a checkpoint needs.
"""

import math
from enum import Enum, auto
from functools import cached_property, partial
from statistics import median, pstdev
from typing import Any, NamedTuple

from torch import Tensor, nn

from pgdot.stuck.diagnosis.events import Event
from pgdot.stuck.diagnosis.experiments import CLEAR_GAIN, Experiment, Kind, Outcome, Start, probing
from pgdot.stuck.diagnosis.free_outputs import Probe
from pgdot.stuck.diagnosis.observation import Observation
from pgdot.stuck.diagnosis.report import Report
from pgdot.stuck.diagnosis.training import Training

FEW, SOME, MANY = 10, 60, 120  #: the lengths of experiments, in steps
MOST_STEPS = 1000  #: of one diagnosis, by default

#: Outputs tell their inputs apart if they save this share of one constant answer's loss.
CLEAR_LEAD = 0.05
NO_LEAD = 0.02  #: a model that has only learnt its bias stays within this share
GOOD_LEAD = 0.5  #: beyond this, no cure from the start catches up within an experiment
DEAD = 0.9  #: of a layer's units. Up to half are silent in many healthy ReLU layers.
HALF_SILENT = 0.6  #: so beyond this share, a layer is no longer surely healthy

_WITHOUT_UPDATES = 18  # steps; with the cure's ten, a fault is still named within thirty


# Neither is an Exception, so that a check's ``except Exception`` cannot swallow them.
class Pending(BaseException):
    def __init__(self, experiment: Experiment) -> None:
        self.experiment = experiment


class NotChecked(BaseException):
    """Its message completes "Not checked, since …"."""


class Found(NamedTuple):
    seen: str
    where: str
    experiment: str
    change: str


class RuledOut(Enum):
    """Only for evidence that would have shown the cause. A cure that has failed is none."""

    BY_EVIDENCE = auto()


RULED_OUT = RuledOut.BY_EVIDENCE
Answer = Found | RuledOut


class Facts(NamedTuple):
    """What is known about the run without any experiment."""

    is_stalled: bool = False  #: whether the escape has followed the run, and so knows its past
    has_first_weights: bool = False
    lowest_loss: float = -math.inf  #: since the first weights
    descent: float = 0.0  #: of the loss, since then
    peak_lr: float = 0.0
    is_warming_up: bool = False
    sees_scheduler: bool = True  #: False if there is one, which is not stepped while we look
    samples_actions: bool = False  #: as version 0.2 stored it; now an ``Observation`` has it
    first_loss: float | None = None
    earlier_loss: float | None = None  #: ``MANY`` steps ago, unless the loss has stalled
    #: Whether the batches that were seen stand for all: they are shuffled, or there are no others.
    has_fair_sample: bool = False


class Case:
    """``obstacle`` says why no more experiments can run."""

    def __init__(
        self, training: Training, facts: Facts, outcomes: dict[str, Outcome], obstacle: str | None
    ) -> None:
        self.training, self.facts = training, facts
        self._outcomes, self._obstacle = outcomes, obstacle
        self.report = Report()

    def run(self, kind: Kind, steps: int, *, may_fail: bool = False, **options: Any) -> Outcome:
        """The outcome of an ``Experiment``."""
        is_by_hand = options.get("lr") is not None and self.is_by_hand
        experiment = Experiment(kind, steps, is_by_hand=is_by_hand, **options)
        outcome = self._outcomes.get(experiment.key)
        if outcome is None or not outcome.is_done:
            if self._obstacle:
                raise NotChecked(self._obstacle)
            if kind is not Kind.FIRST_LOOK:  # these give the losses to compare with
                _ = self.later if steps > FEW and not experiment.is_plain else self.first_look
            raise Pending(experiment)
        if outcome.failure and not may_fail:
            raise NotChecked(f"an experiment failed: {outcome.failure}")
        return outcome

    @property
    def first(self) -> Observation:
        """What is seen in the run's next few steps, which include some optimizer updates."""
        return self.first_look.seen

    @cached_property
    def first_look(self) -> Outcome:
        def has_seen_enough(outcome: Outcome) -> bool:
            seen, steps = outcome.seen, len(outcome.losses)
            has_gradients = self.training.held & seen.gradients.keys()
            is_idle = not (seen.moved or Event.GRADIENT_DISCARDED in seen.events)
            if len(seen.rates) > 1:
                return steps >= FEW
            return steps >= _WITHOUT_UPDATES and not (has_gradients and is_idle)  # it accumulates

        return self.run(Kind.FIRST_LOOK, MANY + FEW, observed_from=0, until=has_seen_enough)

    @cached_property
    def later(self) -> Outcome:
        """The run once it has had time to get stuck."""
        if self.facts.is_stalled:
            return self.first_look
        return self.run(Kind.LATER_LOOK, MANY + 1, observed_from=MANY + 1 - FEW)

    def at(self, start: Start) -> Outcome:
        """A look at other weights, which are not trained."""
        if start == "present":
            return self.first_look
        return self.run(Kind.SHORT_LOOK, 3, start=start, lr=0.0, observed_from=0, may_fail=True)

    @cached_property
    def probe(self) -> Probe:
        """What free outputs do to the loss of one batch, in the unit of the loss returned."""
        self.require_layers()
        outcome = self.run(Kind.FREE_OUTPUTS, 1, cure=partial(probing, self.training))
        if not outcome.results:
            raise NotChecked("the loss could not be replayed from the output of a torch layer")
        found = Probe.restored(outcome.results)
        unit = outcome.level / found.loss if found.loss else 1  # a GradScaler's, say
        return found.times(unit) if 0 < unit < math.inf else found

    @property
    def is_by_hand(self) -> bool:
        """Whether the weights move without ``optimizer.step()``. Their rate then counts as 1."""
        return not self.first.rates and bool(self.training.held.intersection(self.first.moved))

    @property
    def lr(self) -> float:
        if self.is_by_hand:
            return 1.0
        return [self.training.lr(), *self.first.rates, *self.later.seen.rates][-1]

    @property
    def peak_lr(self) -> float:
        if self.is_by_hand:
            return 1.0
        is_falling = self.lr < max(self.first.rates, default=0)
        base = self.training.lr("initial_lr") if is_falling else 0
        return max(self.facts.peak_lr, self.lr, base, *self.first.rates)

    @property
    def sets_lr(self) -> bool:
        """Whether an experiment's learning rate takes effect."""
        return bool(self.first.rates and self.training.groups) or self.is_by_hand

    @property
    def is_warming_up(self) -> bool:
        return self.facts.is_warming_up or self.lr > min(self.first.rates, default=self.lr)

    @property
    def is_finite(self) -> bool:
        return self.later.own_level < math.inf

    @property
    def earlier_level(self) -> float | None:
        """The loss about ``MANY`` steps before ``later``'s. None if it has stalled meanwhile."""
        if self.facts.is_stalled:
            return self.facts.earlier_loss
        return min(self.later.losses[0], median(self.later.losses[:FEW]))

    @cached_property
    def is_falling(self) -> bool:
        earlier, later = self.earlier_level, self.later
        if earlier is None or not self.is_finite or later.seen.is_collapsed:
            return False
        if not math.isfinite(earlier) or not all(map(math.isfinite, later.losses[-FEW:])):
            return False
        fall = earlier - later.own_level
        if self.facts.is_stalled and fall > 0 and self.has_learnt:
            return True  # the escape has seen no stall, and looks again at the first one
        return fall > max(CLEAR_GAIN * abs(earlier), 2 * pstdev(later.losses[-FEW:]))

    @property
    def is_constant(self) -> bool:
        """Whether the model does no better than one answer for every input."""
        lead = self.later.lead
        return lead is not None and lead.share <= NO_LEAD

    @property
    def has_learnt(self) -> bool:
        """Whether the loss is clearly under what it is without any learning."""
        if not self.is_finite or self.later.seen.is_collapsed:
            return False
        if lead := self.later.lead:
            return lead.exceeds(CLEAR_LEAD)
        level, first = self.later.own_level, self.facts.first_loss
        return (first is not None and level < first - CLEAR_GAIN * abs(first)) or self.does_well

    @property
    def does_well(self) -> bool:
        """Whether the loss is under half of what it is without any learning."""
        if lead := self.later.lead:
            return lead.exceeds(GOOD_LEAD)
        untrained = self.at("fresh").level
        return self.later.own_level <= untrained - GOOD_LEAD * abs(untrained)

    def dead_layers(self, seen: Observation, least: float = DEAD) -> dict[str, float]:
        """The weights in which nearly all rows have had no gradient, with the share of those."""
        tables = (m for m in self.training.layers if isinstance(m, nn.Embedding | nn.EmbeddingBag))
        skipped = {self.training.names.get(table.weight) for table in tables}
        weights = [name for name in seen.used or seen.gradients if name not in skipped]
        shares = {
            name: 1 - seen.gradients[name].float().mean().item()
            for name in weights
            if name in seen.gradients and self.training.params[name].ndim > 1
        }
        return {name: share for name, share in shares.items() if share >= least}

    def is_inert(self, look: Outcome) -> bool:
        """Whether a layer is dead, and not just waiting for one of zeros to grow, as in LoRA."""
        seen, params = look.seen, self.training.params
        matrices = [rows for name, rows in seen.gradients.items() if params[name].ndim > 1]
        is_cut = bool(matrices) and not any(map(Tensor.any, matrices))
        return is_cut or not any(seen.gradient_norms)

    @property
    def has_fixed_loss(self) -> bool:
        seen = self.first
        return not (self.facts.samples_actions or seen.samples_actions or seen.trained_elsewhere)

    def require_a_fixed_loss(self) -> None:
        if not self.has_fixed_loss:
            raise NotChecked("the loss depends on sampled actions, or on a second optimizer")

    def require_layers(self) -> None:
        if self.training.is_scripted:
            raise NotChecked("TorchScript hides the model's layers")

    def require_gradients(self) -> None:
        if not self.first.gradients:
            raise NotChecked("no parameter was seen to get a gradient")
