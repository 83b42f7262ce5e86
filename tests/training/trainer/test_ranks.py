"""``trainer.devices=2``: DDP with two processes on the CPU."""

import psutil
import pytest
import torch
from compare_runs import differences
from support.command import PLUGINS, metrics, weights

import pgdot

pytestmark = pytest.mark.slow

LINE = "problem=lightning problem._target_=fitted.OnRanks epochs=4 optimizer=pgdot"
LINE += " optimizer.grad_threshold=9 optimizer.cooldown=2"


def ranks_are_gone(folder):
    return not any(psutil.pid_exists(int((folder / f"pid_{n}").read_text())) for n in range(2))


def test_ranks_stay_identical_and_an_interrupted_run_resumes_exactly(cli, monkeypatch):
    line = f"{LINE} trainer.devices=2 trainer.strategy=ddp num_seeds=2"
    line += " optimizer.noise=gaussian optimizer.trigger._target_=stalled_loss"
    line += " optimizer.trigger.patience=1 optimizer.trigger.tolerance=0.9 record=[x,lambda_min]"
    pgdot.run(
        *line.split(),
        "logger=none",
        "threads=1",
        "device=cpu",
        "output_dir=unbroken",
        config_dir=PLUGINS.partition("=")[2],
    )
    for rank in range(2):
        found = torch.load(f"rank_{rank}.pt")
        torch.testing.assert_close(found, weights("unbroken", 1), rtol=0, atol=0)
    last = metrics(cli.run("unbroken")).iloc[-1]
    assert last.step == 12  # each rank takes half of an epoch's six batches
    assert last.perturbations == 4

    with monkeypatch.context() as patch:
        patch.setenv("ORDER", "interrupt")
        cli.train(line, PLUGINS, expect=130)
    assert cli.run().status == "interrupted"
    assert ranks_are_gone(cli.folder)
    cli.train(line, PLUGINS)
    assert differences(cli.folder / "unbroken", cli.folder / "runs") == []


@pytest.mark.parametrize(
    ("order", "message"),
    [("die", "rank 1 was killed by SIGKILL"), ("raise", "rank 1: ValueError: only on this rank")],
)
def test_a_rank_that_dies_fails_its_run_and_the_sweep_goes_on(cli, monkeypatch, order, message):
    monkeypatch.setenv("ORDER", order)
    shown = cli.train(f"-m {LINE} trainer.devices=2,1", PLUGINS, expect=1).out
    assert "1 failed, 1 finished" in shown
    assert message in shown
    assert ranks_are_gone(cli.folder)


def test_a_problem_with_data_on_two_ranks_with_an_escape(cli):
    line = "problem=blobs optimizer=adam initialization=pytorch trainer.devices=2 val_share=0.2"
    cli.train(f"{line} escape=redo escape.every=4 escape.tau=0.9", PLUGINS)
    last = metrics(cli.run()).iloc[-1]
    assert last.resets > 0
    assert min(last.val_accuracy, last.test_accuracy) > 0.8


def test_ranks_share_the_order_and_the_optimizers_random_numbers_but_not_the_loaders(cli):
    line = "problem=lightning problem._target_=rivalry.OnRanks epochs=1 trainer.devices=2"
    cli.train(f"{line} optimizer=sgd optimizer._target_=rivalry.Jumps", PLUGINS)
    (first, own_weights), (second, other_weights) = (torch.load(f"rank_{n}.pt") for n in range(2))
    torch.testing.assert_close(own_weights, other_weights, rtol=0, atol=0)
    for loader in torch.cat([first, second], 1):  # without a worker, and with one
        assert sorted(loader[:, 0].tolist()) == list(range(16))
        assert len(loader[:, 1].unique()) == 16


def test_ranks_share_out_a_stream(cli):
    line = "problem=dataset problem._target_=rivalry.Numbers +model._target_=rivalry.Noting"
    cli.train(f"{line} problem.batch_size=4 optimizer=sgd epochs=1 trainer.devices=2", PLUGINS)
    seen = [(cli.folder / f"numbers_{rank}").read_text().split() for rank in range(2)]
    assert sorted(map(int, seen[0] + seen[1])) == list(range(32))
