"""A fit that was stopped ends, bit for bit, as one that was not."""

import pytest
import torch
from compare_runs import differences
from support.command import PLUGINS, assert_resumes_exactly, interrupt_fit, metrics

import pgdot
from pgdot.analysis.stats import traces

LINE = "problem=lightning epochs=4 problem._target_=fitted."
PERTURBED = "optimizer=pgdot optimizer.grad_threshold=9 optimizer.cooldown=3"


@pytest.mark.parametrize("batches", [3, 6, 8, 12])  # an epoch has six
def test_a_module_with_every_kind_of_state(cli, monkeypatch, batches):
    assert_resumes_exactly(cli, monkeypatch, f"{LINE}Stateful optimizer=own", batches)
    assert metrics(cli.run()).lr.nunique() > 1


@pytest.mark.parametrize("loader", ["workers", "generator", "sampler", "stream", "several"])
@pytest.mark.slow
def test_each_kind_of_loader(cli, monkeypatch, loader):
    assert_resumes_exactly(cli, monkeypatch, f"{LINE}Plain +problem.loader={loader} {PERTURBED}", 8)


@pytest.mark.parametrize(
    "more",
    [
        "trainer.accumulate_grad_batches=4",
        "trainer.max_steps=20 scheduler=cosine",
        "trainer.val_check_interval=2 callbacks=early_stopping log_every=2",
        "trainer.reload_dataloaders_every_n_epochs=2",
        "scheduler._target_=torch.optim.lr_scheduler.ReduceLROnPlateau +scheduler.patience=0",
    ],
)
@pytest.mark.slow
def test_with_the_trainers_arguments(cli, monkeypatch, more):
    assert_resumes_exactly(cli, monkeypatch, f"{LINE}Stateful {PERTURBED} {more}", 8)


def test_a_gan_between_two_batches_whose_gradients_it_adds_up(cli, monkeypatch):
    assert_resumes_exactly(cli, monkeypatch, f"{LINE}GAN optimizer=own", 9)


def test_a_loader_that_cannot_be_resumed_is_named(cli, monkeypatch):
    line = f"{LINE}Plain +problem.loader=counting"
    interrupt_fit(cli, monkeypatch, line, 8)
    assert "does not repeat this epoch's batches" in cli.train(line, PLUGINS).err


@pytest.mark.slow
def test_a_run_that_is_stopped_in_its_second_seed_can_be_read_and_resumed(cli, monkeypatch):
    line = f"{LINE}Tested {PERTURBED} num_seeds=3"
    stopped = interrupt_fit(cli, monkeypatch, line, 14, seed=1)
    assert "interrupted at 50%" in cli("status").out
    assert traces.metrics(stopped).seeds == [0]
    with pytest.raises(pgdot.InputError, match="no checkpoint of seed 2"):
        pgdot.load().runs[0].model(2)
    assert "from step 14 of seed 1" in cli.train(line, PLUGINS).err
    cli.train(f"{line} output_dir=unbroken", PLUGINS)
    assert differences(cli.folder / "unbroken", cli.folder / "runs") == []


@pytest.mark.parametrize("log_every", [1, 2])
@pytest.mark.slow
def test_a_longer_run_goes_on_from_a_shorter_one(cli, log_every):
    line = f"{LINE}Tested +problem.loader=shuffled {PERTURBED} num_seeds=2 log_every={log_every}"
    cli.train(f"{line} epochs=3", PLUGINS)
    assert "Continuing from the shorter" in cli.train(line, PLUGINS).err
    cli.train(f"{line} output_dir=unbroken", PLUGINS)
    unbroken = cli.run("unbroken")
    (continued,) = (run for run in cli.runs() if run.name == unbroken.name)
    assert metrics(continued).equals(metrics(unbroken))
    assert continued.folder.occupation.read_text() == unbroken.folder.occupation.read_text()


def test_lightning_itself_opens_a_seeds_checkpoint(cli):
    cli.train(f"{LINE}Plain num_seeds=2", PLUGINS)
    (run,) = pgdot.load().runs
    opened = type(model := run.model(1)).load_from_checkpoint(run.path / "last_seed_1.ckpt")
    torch.testing.assert_close(opened.state_dict(), model.state_dict())
