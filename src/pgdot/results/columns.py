"""Each value that pgdot logs or sums up, with its label, its direction and its format."""

from dataclasses import dataclass
from enum import StrEnum, auto
from typing import Literal


class Kind(StrEnum):
    TRAINING = auto()  #: measured at each logged step
    SCORE = auto()  #: on the validation or the test set
    COUNT = auto()  #: of events so far, and so 0 for a seed that lacks it
    COST = auto()  #: spent so far, and so an axis for the others
    PROBE = auto()  #: only with ``record=``
    OUTCOME = auto()  #: one value for a seed's whole run, which only the summary has
    EVENT = auto()  #: the step at which a seed stopped, which only the summary has


@dataclass(frozen=True)
class Column:
    label: str
    kind: Kind
    mode: Literal["min", "max"] | None = "min"  #: which way is better, if pgdot knows
    is_share: bool = False
    is_loss: bool = False  #: whether it starts near the loss of the untrained model
    in_summary: bool = True  #: whether ``summary.json`` has each seed's last value
    #: Whether a LightningModule's value of this name is stored as ``module/NAME``.
    is_reserved: bool = True

    def format(self, percent_decimals: int = 1) -> str:
        return f".{percent_decimals}%" if self.is_share else ".4g"


# In the order in which tables have them.
COLUMNS = {
    "loss": Column("training loss", Kind.TRAINING, is_loss=True, in_summary=False),
    "grad_norm": Column("gradient norm", Kind.TRAINING, in_summary=False),
    "lr": Column("learning rate", Kind.TRAINING, in_summary=False),
    "lambda_min": Column(
        "lowest eigenvalue", Kind.PROBE, mode=None, in_summary=False, is_reserved=False
    ),
    "final_loss": Column("final loss", Kind.OUTCOME, is_loss=True),
    "val_loss": Column("validation loss", Kind.SCORE, is_loss=True, is_reserved=False),
    "val_accuracy": Column(
        "validation accuracy", Kind.SCORE, mode="max", is_share=True, is_reserved=False
    ),
    "test_loss": Column("test loss", Kind.SCORE, is_loss=True),
    "test_accuracy": Column("test accuracy", Kind.SCORE, mode="max", is_share=True),
    "escape_step": Column("escape step", Kind.OUTCOME),
    "perturbations": Column("perturbations so far", Kind.COUNT),
    "diverged_step": Column("step of divergence", Kind.EVENT, mode=None, is_reserved=False),
    "terminated_step": Column("step of termination", Kind.EVENT, mode=None, is_reserved=False),
    "grad_evals": Column("gradient evaluations", Kind.COST),
    "seconds": Column("seconds of training", Kind.COST),
    "trials": Column("trials so far", Kind.COUNT),
    "trials_kept": Column("trials kept", Kind.COUNT),
    "extra_steps": Column("extra steps of trials", Kind.COUNT),
    "resets": Column("resets so far", Kind.COUNT, in_summary=False),
}


def column(name: str) -> Column:
    """Also for a value of the user's own, of which pgdot knows only the name."""
    return COLUMNS.get(name) or Column(
        name, Kind.TRAINING, mode=None, in_summary=False, is_reserved=False
    )


def names_of(*kinds: Kind) -> tuple[str, ...]:
    return tuple(name for name, one in COLUMNS.items() if one.kind in kinds)


SCORES, COSTS = names_of(Kind.SCORE), names_of(Kind.COST)
#: The summary's keys that have one number, or null, for each seed.
PER_SEED = tuple(name for name, one in COLUMNS.items() if one.in_summary)
