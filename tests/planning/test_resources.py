"""GPUs and Windows, as far as a Linux machine without a GPU can stand in for them."""

import threading
from pathlib import Path
from types import SimpleNamespace

import joblib
import numpy as np
import pytest
import torch
from support.command import PLUGINS, metrics

from pgdot import atomic
from pgdot.config.composer import Composer
from pgdot.config.resolve import to_settings
from pgdot.data.arrays import ImageSet
from pgdot.errors import InputError
from pgdot.planning import resources
from pgdot.planning.plan import make_plan
from pgdot.problems.user.objective import Objective
from pgdot.problems.user.supervised import Classifier
from pgdot.sweep import placement

GIB = 2**30
SHORT = "problem=staircase steps=20"
without_a_gpu = pytest.mark.skipif(torch.cuda.is_available(), reason="it stands in for a GPU")


@pytest.fixture
def unusable_gpu(monkeypatch):
    """torch says that there is one, and every kernel fails."""
    monkeypatch.setattr(resources, "torch", SimpleNamespace(**vars(torch)))
    monkeypatch.setattr(resources.torch, "cuda", SimpleNamespace(is_available=lambda: True))


@without_a_gpu
def test_a_gpu_without_kernels(cli, unusable_gpu):
    assert "install a torch that supports it" in cli.refusal(f"{SHORT} device=cuda")
    assert cli.train(f"-m {SHORT} seed=0,1 device=auto").err.count("Training on the CPU") == 1
    assert [run.summary["device"] for run in cli.runs()] == ["cpu"] * 2


def test_parallel_workers_do_not_try_the_gpu_unasked(cli, unusable_gpu):
    result = cli.train(f"{SHORT} device=auto launcher=parallel hydra.launcher.n_jobs=1")
    assert "GPU" not in result.err and cli.run().summary["device"] == "cpu"


@pytest.mark.parametrize(
    ("sizes", "needed", "workers", "expected"),
    [
        ([16, 16], 1, 5, (0, 1, 0, 1, 0)),
        ([16, 16], 7, 64, (0, 1, 0, 1)),
        ([4, 24], 7, 64, (1, 1, 1)),
        ([4, 8], 8, 64, (1,)),
    ],
)
def test_workers_are_spread_over_gpus_and_limited_by_memory(sizes, needed, workers, expected):
    assert resources.gpu_slots([size * GIB for size in sizes], needed * GIB, workers) == expected


def test_the_launcher_gets_no_more_workers_than_the_gpus_hold(monkeypatch):
    monkeypatch.setattr(resources, "choose_device", lambda *args, **kwargs: "cuda")
    monkeypatch.setattr(resources, "gpu_bytes", lambda: [16 * GIB] * 2)
    master = Composer().master(["launcher=parallel", "hydra.launcher.n_jobs=64"], multirun=True)
    shared = placement.share_gpus(master, placement.allocation(master, 100), 7 * GIB)
    assert shared.gpus == (0, 1, 0, 1) and master.hydra.launcher.n_jobs == 4


def test_a_worker_waits_for_a_free_slot(tmp_path):
    def third():
        with resources.claim_gpu((0, 1), tmp_path) as gpu:
            got.append(gpu)

    got, thread = [], threading.Thread(target=third)
    with resources.claim_gpu((0, 1), tmp_path) as first:
        with resources.claim_gpu((0, 1), tmp_path) as second:
            thread.start()
            thread.join(0.2)
            assert {first, second} == {0, 1} and not got
        thread.join()
    assert got == [second]


def test_plugins_are_checked_on_the_runs_device():
    weights, pixels = torch.ones(3), np.zeros((4, 3), np.float32)
    images = ImageSet(pixels, np.arange(4) % 3, pixels[:0], np.arange(0))

    class Tied(torch.nn.Linear):
        def forward(self, inputs):
            return super().forward(inputs) * weights

    for build in (
        lambda device: Objective(lambda x: (x * weights).sum(), lambda: [0.0] * 3, device),
        lambda device: Classifier(images, 2, False, lambda *_: Tied(3, 3), device),
    ):
        assert build("cpu").d == build(None).d
        with pytest.raises(InputError, match="on meta"):
            build("meta")


def test_parameters_that_move_still_train_and_replaced_ones_are_refused(cli):
    line = "problem=blobs model=stateful model._target_=fixtures.Wandering optimizer=adam epochs=9"
    for move in "none", "data":
        cli.train(f"{line} +model.move={move} output_dir={move}", PLUGINS)
    assert metrics(cli.run("data")).equals(metrics(cli.run("none")))
    result = cli.train(f"{line} +model.move=parameter", PLUGINS, expect=1)
    assert "replaced its parameter layer.weight" in result.err


def test_kernels_are_deterministic_during_a_run_and_as_before_after_it(monkeypatch):
    monkeypatch.setattr(torch.backends.cudnn, "benchmark", True)
    with resources.deterministic("cuda"):
        assert torch.are_deterministic_algorithms_enabled()
        assert torch.backends.cudnn.deterministic and not torch.backends.cudnn.benchmark
        assert not torch.backends.cuda.flash_sdp_enabled()
        assert not torch.backends.cuda.mem_efficient_sdp_enabled()
    with resources.deterministic("cuda", keeps_fused_attention=True):
        assert torch.backends.cuda.flash_sdp_enabled()
    assert torch.backends.cudnn.benchmark and not torch.are_deterministic_algorithms_enabled()


@without_a_gpu
def test_only_a_cpu_job_is_held_to_slurms_host_memory():
    def plan(launcher):
        overrides = [f"launcher={launcher}", "hydra.launcher.mem_gb=1", "num_seeds=1000"]
        config = Composer().master(overrides, multirun=True)
        settings = to_settings(config, config.hydra.runtime.choices)
        return make_plan(settings, placement.allocation(config, 1))

    assert plan("slurm_gpu").needed_bytes > GIB
    with pytest.raises(InputError, match=r"has 1\.0 GiB"):
        plan("slurm_cpu")


@pytest.mark.parametrize(("limit", "threads"), [("1", 1), ("3,2", 3), ("", 8), ("64", 8)])
def test_the_environments_thread_limit_holds(monkeypatch, limit, threads):
    monkeypatch.setenv("OMP_NUM_THREADS", limit)
    monkeypatch.setattr(joblib, "cpu_count", lambda **_: 8)
    settings, problem = SimpleNamespace(threads=None), SimpleNamespace(closed_form=False)
    assert resources.threads(settings, problem, resources.Allocation()) == threads


def test_a_file_that_a_reader_holds_is_replaced_once_it_lets_go(tmp_path, monkeypatch):
    replace, refusals = Path.replace, [PermissionError(13, "Access is denied")] * 3

    def as_on_windows(source, target):
        if refusals:
            raise refusals.pop()
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", as_on_windows)
    atomic.write_text(tmp_path / "a", "new")
    assert (tmp_path / "a").read_text() == "new" and not refusals
