"""PerturbOnPlateau over two real ranks and in other libraries' loops, and its study's presets."""

import math

import accelerate
import lightning.pytorch
import pytest
import torch
from support import plateau_rank
from support.ranks import run_ranks
from support.stuck import QUICK, Loop, assert_identical, batch, decided, flat, network
from torch.utils.data import DataLoader

from pgdot import PerturbOnPlateau, PerturbOnPlateauCallback
from pgdot.stuck.study.design import CASES

pytestmark = [pytest.mark.exhaustive, pytest.mark.filterwarnings("ignore::UserWarning")]


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    return run_ranks(plateau_rank.__name__, tmp_path_factory.mktemp("ranks"))


@pytest.fixture(scope="module")
def alone():
    return plateau_rank.outcome(Loop(**plateau_rank.OPTIONS))


@pytest.mark.parametrize("kind", ["DDP", "ZeRO", "FSDP2", "FSDP2 resumed"])
def test_ranks_decide_alike_and_as_one_process(ranks, alone, kind):
    assert {trial[5] for trial in alone["trials"]} == {True, False}
    assert_identical(ranks[0][kind], ranks[1][kind])
    assert [t[:3] + t[5:] for t in ranks[0][kind]["trials"]] == [
        t[:3] + t[5:] for t in alone["trials"]
    ]
    torch.testing.assert_close(ranks[0][kind]["weights"], alone["weights"], rtol=0, atol=1e-6)


def test_fsdp2_restores_buffers_after_resuming(ranks):
    for rank in ranks:
        assert_identical(*rank["with BatchNorm"])


def test_zero_refuses_another_ranks_open_trial(ranks):
    first, second = (rank["the first rank's state"] for rank in ranks)
    assert first is None and "ZeRO" in second


def test_with_accelerates_wrapper_and_a_compiled_model():
    loop = Loop(network(batchnorm=True), reported=flat)
    loop.optimizer = accelerate.Accelerator(cpu=True).prepare(loop.optimizer)
    loop.net = torch.compile(loop.net, backend="aot_eager")
    loop.escape, loop.watch = PerturbOnPlateau(loop.optimizer, loop.net, **QUICK), True
    assert_identical(loop.until(decided).state(), loop.before)


def test_the_callback_in_lightning_under_its_other_name():
    class Module(lightning.pytorch.LightningModule):
        def __init__(self):
            super().__init__()
            self.net = network(dead=True)

        def training_step(self, _):
            x, y = batch(self.global_step)
            return {"loss": (self.net(x) - y).square().mean()}

        def configure_optimizers(self):
            return torch.optim.Adam(self.parameters(), 0.02)

    callback = PerturbOnPlateauCallback(0, **plateau_rank.OPTIONS)
    options = dict(logger=False, enable_checkpointing=False, enable_progress_bar=False)
    trainer = lightning.pytorch.Trainer(max_steps=400, callbacks=callback, **options)
    trainer.fit(Module(), DataLoader(range(400)))
    assert callback.escape.trials[0].kept


def test_every_preset_trains(cli):
    names = ",".join(f"plateau/{case.name}" for case in CASES)
    cli.train(f"-m experiment={names} epochs=1 steps=3")
    losses = [run.median("final_loss") for run in cli.runs()]
    assert len(losses) == len(CASES) and all(map(math.isfinite, losses))
