"""Optimizers that perturb a stuck iterate away from where it has spent its time."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pgdot.optim import (
        PAGD,
        PAGDOT,
        PGD,
        PGDOT,
        PAGDOTTheory,
        PAGDTheory,
        Perturbed,
        PGDOTTheory,
        PGDTheory,
    )

__version__ = "0.1.0"
__all__ = [
    "PAGD",
    "PAGDOT",
    "PGD",
    "PGDOT",
    "PAGDOTTheory",
    "PAGDTheory",
    "PGDOTTheory",
    "PGDTheory",
    "Perturbed",
]


def __getattr__(name: str) -> Any:
    # Lazy, so that the command line and the report start without torch.
    if name in __all__:
        from pgdot import optim

        return getattr(optim, name)
    raise AttributeError(f"module 'pgdot' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
