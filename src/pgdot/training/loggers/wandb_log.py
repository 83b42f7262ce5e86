"""Log a run to Weights & Biases."""

import glob
import logging
import os
import shlex
import sys
import tempfile
import uuid
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from importlib.metadata import distributions
from pathlib import Path
from typing import Any
from unittest.mock import patch

from pytorch_lightning.loggers import WandbLogger

from pgdot.config.schema import WandB
from pgdot.errors import brief
from pgdot.planning.plan import Plan
from pgdot.results.metrics import NAME_KEYS, STEP, Point
from pgdot.training.loggers.lightning_log import Log, RunProgress
from pgdot.training.occupation import Histogram

log = logging.getLogger(__name__)

# A stop signal has to wait out these time-outs, and SLURM kills a job 30 s after its warning.
_SETTINGS = {"console": "off", "init_timeout": 20, "finish_timeout": 8}
_OF_GIT = ("git_root", "git_remote_url", "git_commit", "program_relpath")
# By command. W&B would start git four times for each run, which doubles what a short run costs it.
_found_before: dict[str, dict[str, Any]] = {}


class WandBLog(Log):
    def __init__(
        self,
        plan: Plan,
        spec: WandB,
        progress: RunProgress,
        names: dict[str, Any],
        inherited: list[Point],
    ) -> None:
        super().__init__("W&B", plan, progress, inherited)
        self._spec, self._names = spec, names
        # It exists while an offline attempt is open, and so outlives a kill.
        self._unfinished = plan.folder.path / ".wandb_unfinished"

    def _open(self) -> None:
        if self._unfinished.exists():
            _set_aside(self._plan.folder.path, self._names["wandb_id"])
            self._start_over()
        run = _start(self._spec, self._plan.config, self._plan.folder.path, self._names)
        if run.offline:
            self._unfinished.touch()
        else:
            self._unfinished.unlink(missing_ok=True)
        self._logger = WandbLogger(experiment=run)
        run.define_metric("*", step_metric=STEP)

    def _write(self, step: int, values: dict[str, float], histograms: dict[str, Histogram]) -> None:
        import wandb

        drawn = {key: wandb.Histogram(np_histogram=h) for key, h in histograms.items()}
        self._logger.log_metrics({STEP: step, **values, **drawn})

    def _finish(self, succeeded: bool) -> None:
        """So that the next job of this process gets its own W&B run."""
        _finish_run(self._logger.experiment, succeeded)
        self._unfinished.unlink(missing_ok=True)


# Opening and finishing a run, on a service that may be down or may have deleted it


def run_names(spec: WandB, previous: dict[str, Any], sweep_id: str) -> dict[str, str]:
    """The entries of a run's summary that a resumed run keeps."""
    # An agent names the run that it starts.
    assigned = os.environ.get("WANDB_RUN_ID") if "WANDB_SWEEP_ID" in os.environ else None
    first_sweep = previous.get("sweep") if "wandb_id" in previous else None
    return {
        "wandb_id": assigned or previous.get("wandb_id") or _new_id(),
        "wandb_group": spec.group or previous.get("wandb_group") or first_sweep or sweep_id,
    }


def _new_id() -> str:
    return uuid.uuid4().hex[:12]


def _set_aside(folder: Path, run_id: str) -> None:
    """Hide a run's offline attempts from ``wandb sync``, which stops at one that was killed."""
    home = Path(os.environ.get("WANDB_DIR") or folder)
    for attempt in home.glob(f"*wandb/offline-run-*-{run_id}"):
        attempt.rename(attempt.with_name(f"replaced-{attempt.name}"))


def _use_writable_folders() -> None:
    """Where W&B cannot write its own log in the home folder, it prints all of it."""
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path("~/.cache").expanduser()) / "wandb"
    if "WANDB_CACHE_DIR" in os.environ:
        return
    try:
        (cache / "logs").mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=cache / "logs").close()
    except OSError:
        os.environ["WANDB_CACHE_DIR"] = tempfile.mkdtemp(prefix="wandb-")


def _start(spec: WandB, config: dict[str, Any], folder: Path, names: dict[str, Any]) -> Any:
    """The run, offline if need be. A deleted id in ``names``, from ``identify``, is replaced."""
    os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
    os.environ.setdefault("WANDB_SILENT", "true")
    _use_writable_folders()
    if spec.mode != "online":
        return _init("offline", spec, config, folder, names)
    for is_last in (False, True):
        try:
            run = _init("online", spec, config, folder, names)
        except Exception as error:
            if "deleted" in str(error) and not is_last:
                log.warning("The W&B run %s was deleted. Starting a new one.", names["wandb_id"])
                names["wandb_id"] = _new_id()
                continue
            log.warning("W&B is out of reach (%s). Logging offline.", brief(error))
            break
        log.info("W&B: %s", run.url)
        return run
    return _init("offline", spec, config, folder, names)


def _init(
    mode: Any, spec: WandB, config: dict[str, Any], folder: Path, names: dict[str, Any]
) -> Any:
    import wandb

    flat = {key: config[group]["name"] for group, key in NAME_KEYS.items()}
    in_sweep = "WANDB_SWEEP_ID" in os.environ
    if in_sweep:  # a sweep over "optimizer" replaces that key and its subkeys
        groups = (*NAME_KEYS, "model")
        flat |= {f"{group}_options": config[group] for group in groups if config.get(group)}
    ours: dict[str, Any] = {
        k: v for k, v in _SETTINGS.items() if f"WANDB_{k.upper()}" not in os.environ
    }
    ours |= _found_before.get(names["sweep"], {})
    if "compiled" in names:  # starting to watch the machine costs as much as two epochs
        ours["x_disable_stats"] = True
    try:
        with _without_launch(wandb):
            run = wandb.init(
                name=os.environ.get("WANDB_NAME") or folder.name,
                dir=os.environ.get("WANDB_DIR") or folder,
                id=names["wandb_id"],
                project=spec.project,
                entity=spec.entity,
                group=names["wandb_group"],
                tags=spec.tags,
                mode=mode,
                resume="allow",
                reinit="default" if in_sweep else "create_new",  # leave a caller's own run alone
                config={**config, **flat},
                settings={**ours, "finish_timeout_raises": True, "x_save_requirements": False},
            )
    except Exception:
        if wandb.run is None:
            wandb.teardown()  # or the client would hold the id as "in use"
        raise
    if not (run.settings.save_code or _found_before.get(names["sweep"])):
        found = {key: getattr(run.settings, key) for key in _OF_GIT}
        _found_before[names["sweep"]] = found | {"disable_git": True}
    # W&B would list the packages anew for each run, which takes longer than a short run does.
    (path := Path(run.dir, "requirements.txt")).write_text(_requirements(), encoding="utf-8")
    run.save(glob.escape(str(path)), run.dir, policy="now")
    return run


@cache
def _requirements() -> str:
    found = (package.metadata for package in distributions())
    return "".join(f"{about['Name']}=={about['Version']}\n" for about in found if about)


def _without_launch(wandb: Any) -> AbstractContextManager[Any]:
    """Each run imports W&B Launch for two seconds, to look for inputs that only Launch can set."""
    if "wandb.sdk.launch" in sys.modules:
        return nullcontext()
    return patch.object(wandb.Run, "_detect_and_apply_job_inputs", lambda _: None, create=True)


def _finish_run(run: Any, succeeded: bool) -> None:
    try:
        run.finish(exit_code=0 if succeeded else 1)
    except TimeoutError:
        command = shlex.join(["wandb", "sync", "--no-skip-online", str(Path(run.dir).parent)])
        log.warning("W&B did not take all the data in time. To send the rest: %s", command)
