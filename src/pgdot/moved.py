"""Keep old module names importable, since pickles and subclasses of earlier releases use them."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType

# Each module, and those of earlier releases whose contents it now has. All are under ``pgdot``.
_FORMERLY = {
    "stuck.diagnosis.case": "escape.diagnosis.case",
    "stuck.diagnosis.experiments": "escape.diagnosis.experiments",
    "stuck.diagnosis.observation": "escape.diagnosis.observation",
    "stuck.diagnosis.on_request": "escape.diagnosis.on_request",
    "stuck.diagnosis.report": "escape.diagnosis.report",
    "stuck.diagnosis": "escape.diagnosis",
    "stuck.escape.at_stall": "escape.diagnosis.at_stall",
    "stuck.escape.moves": "escape.pushes",
    "stuck.escape.trial_in_place": "escape.reminder escape.trial",
    "stuck.integrations.lightning": "escape.callback",
    "messages": "cli.messages",
    "optim.backend.compiled": "optim.compiled",
    "optim.backend.layout": "optim.layout optim.members",
    "optim.backend.ranks": "optim.ranks",
    "optim.backend.shards": "optim.shards",
    "optim.backend.streams": "optim.streams",
    "optim.interop.callers": "optim.callers",
    "optim.interop.clipping": "optim.clipping",
    "optim.interop.closures": "optim.closure",
    "optim.interop.optimizers": "optim.curvature",
    "optim.perturbation.counts": "optim.occupation",
    "optim.perturbation.history": "optim.history",
    "optim.perturbation.noise": "optim.noise",
    "optim.perturbation.trigger": "optim.gauge optim.trigger",
    "optim.state_dicts": "optim.stored",
    "optim.theory": "optim.theory_agd optim.theory_gd",
    "optim.wrapper": "optim.joint_state",
    "planning.build_optimizer": "training.build_optimizer",
    "planning.build_problem": "training.build_problem",
    "planning.plan": "training.plan",
    "planning.plugins": "training.plugins",
    "planning.resources": "training.resources",
    "problems.user.prepared": "problems.prepared",
    "stuck.replay.bundles": "escape.bundles",
    "stuck.replay.shadow": "escape.shadow",
    "stuck.replay.snapshot": "escape.snapshot",
    "sweep.job": "cli.job",
    "sweep.launch": "cli.launch",
    "sweep.placement": "cli.workers",
    "sweep.preflight": "cli.preflight",
    "training.loggers.wandb_log": "training.wandb_log",
}
_RENAMED = {
    "pgdot.optim.gauge": {"Gauge": "GradNormReader"},
    "pgdot.optim.members": {"Member": "ActiveParam", "alike": "group_by_dtype_and_device"},
    "pgdot.escape.trial": {"OpenTrial": "InPlaceTrial"},
    "pgdot.escape.reminder": {"Reminder": "WarnIfUnsettled"},
}
# These moved with all their modules.
_PACKAGES = {
    "pgdot.diagnosis": "pgdot.stuck.diagnosis",
    "pgdot.escape": "pgdot.stuck.escape",
    "pgdot.integrations": "pgdot.stuck.integrations",
    "pgdot.problems.benchmarks": "pgdot.stuck.problems",
    "pgdot.replay": "pgdot.stuck.replay",
}
MOVED = {f"pgdot.{old}": f"pgdot.{new}" for new, olds in _FORMERLY.items() for old in olds.split()}


def _new_name(name: str) -> str | None:
    if name in MOVED:
        return MOVED[name]
    for old, new in _PACKAGES.items():
        if name == old or name.startswith(f"{old}."):
            return new + name.removeprefix(old)
    return None


class _OldNames:
    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        new = _new_name(name)
        if new is None:
            return None
        return ModuleSpec(name, self, loader_state=new)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        assert module.__spec__ is not None
        moved = importlib.import_module(module.__spec__.loader_state)
        sys.modules[module.__name__] = moved
        for old, new in _RENAMED.get(module.__name__, {}).items():
            setattr(moved, old, getattr(moved, new))


# First, or the modules of a package that has moved would be found, and run, a second time.
sys.meta_path.insert(0, _OldNames())
