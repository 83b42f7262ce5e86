"""The program of one of DDP's ranks. ``processes.py`` starts it."""

import os
import signal
import sys
import threading
from pathlib import Path

from pgdot.garbage import spare_collections


def _end_with_the_parent() -> None:
    os.read(0, 1)  # it returns when the parent is gone
    if hasattr(os, "killpg"):
        os.killpg(0, signal.SIGKILL)
    os._exit(1)


def _train(rank: int, folder: Path) -> None:
    """It imports late, so that a signal or the parent's end during those seconds is handled."""
    import logging

    import cloudpickle
    import torch

    from pgdot.messages import show_log
    from pgdot.planning import corrections
    from pgdot.planning.identify import Identity
    from pgdot.planning.plan import make_plan
    from pgdot.training.callbacks import DeferredSignals
    from pgdot.training.run import training_mode
    from pgdot.training.trainer.seeds import Seeds

    order = cloudpickle.loads((folder / "order").read_bytes())
    vars(sys.modules["__main__"]).update(order.main)
    show_log()
    logger = logging.getLogger("pgdot")
    logger.setLevel(logging.ERROR)  # the job has planned it too, and has said what there is to say
    if order.extra["device"] == "cuda":  # or each rank would rehearse on the first GPU
        gpus, local = order.settings.trainer.get("devices"), int(os.environ["LOCAL_RANK"])
        torch.cuda.set_device(gpus[local] if isinstance(gpus, list) else local)
    plan = make_plan(order.settings, order.allocation, Identity(order.config, order.folder, None))
    if "revision" not in order.extra:
        corrections.go_on_as_begun(plan)
    logger.setLevel(logging.WARNING if rank else logging.INFO)
    with (
        DeferredSignals(folder / "stop") as signals,
        training_mode(plan.settings, order.extra, rank),
    ):
        Seeds(plan, signals, order.extra, rank).train(order.is_inherited)


def main() -> None:
    spare_collections()
    # SLURM signals every process of a job. The parent hears it too, and passes it on in good time.
    for name in ("SIGINT", "SIGTERM", "SIGUSR2"):
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), lambda *_: None)
    threading.Thread(target=_end_with_the_parent, daemon=True).start()
    rank, folder, status = int(os.environ["RANK"]), Path(sys.argv[1]), 0
    try:
        _train(rank, folder)
    except Exception as error:
        import traceback

        from pgdot.errors import InputError, brief

        message = str(error) if isinstance(error, InputError) else brief(error)
        text = f"rank {rank}: {message}\0{traceback.format_exc()}"
        (folder / f"error_{rank}").write_text(text, encoding="utf-8", errors="backslashreplace")
        status = 1
    sys.stdout.flush()
    sys.stderr.flush()
    os._exit(status)  # at an ordinary exit, torch would wait for the other ranks


if __name__ == "__main__":
    main()
