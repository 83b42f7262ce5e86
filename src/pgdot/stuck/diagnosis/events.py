"""What the watchers of a step report to the checks."""

from enum import Enum, auto
from typing import NamedTuple


class Event(Enum):
    BACKWARD = auto()
    GRAPH_CUT = auto()  #: a detached value has entered the loss, or has left torch
    ROUNDED = auto()  #: the gradient went through a function whose derivative is zero
    GRADIENT_DISCARDED = auto()
    GRADIENT_USED_TWICE = auto()
    UPDATE_WITH_GRADIENT = auto()
    UPDATE_WITHOUT_GRADIENT = auto()
    CLOSURE = auto()  #: optimizer.step() was given one
    NEW_LAYER = auto()
    OTHER_NETWORK = auto()  #: the loss has parameters that are in neither model nor optimizer
    LOOSE_WEIGHTS = auto()  #: the same, for plain tensors that require a gradient
    SQUASHED = auto()  #: by a softmax or a sigmoid
    SQUASHED_TWICE = auto()
    ONE_LOGIT = auto()
    NOT_LOG_PROBABILITIES = auto()
    PAIRS = auto()  #: some operation has paired each value with each other one
    PAIRS_SUMMED = auto()
    PAIRS_ON_PURPOSE = auto()


class Sighting(NamedTuple):
    what: str = ""
    where: str = ""
    change: str = ""  #: advice that only the watcher can fit to what it saw


Events = dict[Event, Sighting]  #: the first sighting of each
