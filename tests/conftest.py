import gc
import os
import signal
import sys

import pytest
import torch

from pgdot.garbage import spare_collections

spare_collections()
os.environ.update(WANDB_MODE="offline", WANDB_ERROR_REPORTING="false", OMP_NUM_THREADS="1")
os.environ["HF_HUB_OFFLINE"] = "1"
torch.set_num_threads(1)
if not torch.cuda.is_available():  # or, with Lightning loaded, each step of Adam looks for a driver
    os.environ["CUDA_VISIBLE_DEVICES"] = ""
# A shell's background job ignores Ctrl-C, and so would the processes that tests send it to.
signal.signal(signal.SIGINT, signal.default_int_handler)
pytest.register_assert_rewrite("support")


def pytest_runtest_setup(item):
    if item.get_closest_marker("cuda") and not torch.cuda.is_available():
        pytest.skip("no GPU")


def pytest_collection_finish():
    gc.freeze()  # or every full collection goes through all that the imports have made


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """The command line, in this process and in an empty working directory."""
    from support.command import Command

    if optuna := sys.modules.get("optuna"):  # its handler holds an earlier test's closed stderr
        optuna.logging.disable_default_handler()
    monkeypatch.chdir(tmp_path)
    return Command(tmp_path, capsys)


@pytest.fixture(autouse=True)
def no_real_downloads(monkeypatch):
    """A download that a test has not pointed at its own server fails at once."""
    import torchvision

    monkeypatch.setattr(torchvision.datasets.MNIST, "mirrors", ["file:///nowhere/"])
    monkeypatch.setattr(torchvision.datasets.FashionMNIST, "mirrors", ["file:///nowhere/"])
    monkeypatch.setattr(torchvision.datasets.CIFAR10, "url", "file:///nowhere/cifar")


@pytest.fixture(autouse=True)
def kernel_at_once(monkeypatch):
    """Or a short test would do without it."""
    monkeypatch.setattr("pgdot.optim.backend.compiled.SECONDS_TO_LOAD", 0)


@pytest.fixture
def torch_path(monkeypatch):
    """Compute as a GPU does, without the compiled kernels."""
    monkeypatch.setattr("pgdot.optim.backend.compiled.load", lambda itemsize: None)
    monkeypatch.setattr("pgdot.training.block.runner.load", lambda is_network: None)


@pytest.fixture(params=["kernel", "torch"])
def either_path(request):
    if request.param == "torch":
        request.getfixturevalue("torch_path")
