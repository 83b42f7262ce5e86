"""Modules that a release had under another name can still be imported by that name."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType

_PLANNING = ("plan", "build_optimizer", "build_problem", "plugins", "resources", "seed_by_seed")
_SWEEP = ("launch", "preflight", "job", "workers", "messages")
MOVED = {
    **{f"pgdot.training.{name}": f"pgdot.planning.{name}" for name in _PLANNING},
    **{f"pgdot.cli.{name}": f"pgdot.sweep.{name}" for name in _SWEEP},
    "pgdot.training.wandb_log": "pgdot.training.loggers.wandb_log",
    "pgdot.escape.callback": "pgdot.integrations.lightning",
}


class _OldNames:
    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(MOVED[module.__name__])


sys.meta_path.append(_OldNames())
