import math

import pytest
import torch
from compare_runs import differences
from support.command import PLUGINS, interrupt, metrics
from torch.optim import lr_scheduler as schedulers

pytestmark = pytest.mark.filterwarnings("error:.*lr_scheduler")
TORCH = "scheduler._target_=torch.optim.lr_scheduler"
NESTED = (
    "+scheduler.milestones=[5] +scheduler.schedulers=[{_target_:torch.optim.lr_scheduler.LinearLR},"
    "{_target_:torch.optim.lr_scheduler.ExponentialLR,gamma:0.9}]"
)
CASES = {
    "scheduler=cosine": lambda o: schedulers.CosineAnnealingLR(o, 40),
    "scheduler=step scheduler.step_size=7": lambda o: schedulers.StepLR(o, 7, 0.8),
    "scheduler=one_cycle": lambda o: schedulers.OneCycleLR(o, 0.05, 40, cycle_momentum=False),
    f"{TORCH}.MultiStepLR +scheduler.milestones=[3,30]": lambda o: schedulers.MultiStepLR(
        o, [3, 30]
    ),
    f"{TORCH}.SequentialLR {NESTED}": lambda o: schedulers.SequentialLR(
        o, [schedulers.LinearLR(o), schedulers.ExponentialLR(o, 0.9)], [5]
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_it_equals_torchs_own_loop(cli, case):
    cli.train(f"problem=cubic optimizer=gd optimizer.lr=0.05 steps=40 {case}")
    x = torch.ones(1, dtype=torch.float64, requires_grad=True)
    scheduler = CASES[case](optimizer := torch.optim.SGD([x], 0.05))
    for _ in range(40):
        x.grad = 3 * x.detach() ** 2
        optimizer.step()
        scheduler.step()
    last = metrics(cli.run()).iloc[-1]
    assert [last.loss, last.lr] == pytest.approx(
        [x.item() ** 3, *scheduler.get_last_lr()], rel=1e-9
    )


PLATEAU = f"{TORCH}.ReduceLROnPlateau +scheduler.patience=0 +scheduler.threshold=0.6"


@pytest.mark.parametrize(
    "line",
    [
        "problem=staircase steps=40 scheduler=cosine",
        "problem=staircase steps=40 optimizer=adam_ot "
        "scheduler=one_cycle scheduler.cycle_momentum=true",
        f"problem=staircase steps=40 {TORCH}.SequentialLR {NESTED}",
        "problem=wells optimizer=normalized initialization=zero_mean "
        "scheduler=step scheduler.step_size=9",
        f"problem=blobs problem.batch_size=16 initialization=pytorch {PLATEAU}",
    ],
)
@pytest.mark.slow
def test_it_is_exact_across_a_resume(cli, monkeypatch, line):
    line += " num_seeds=2 block_steps=11"
    interrupt(cli, monkeypatch, line)
    assert "from step 22" in cli.train(line, PLUGINS).err
    cli.train(f"{line} output_dir=unbroken", PLUGINS)
    assert differences(cli.folder / "unbroken", cli.folder / "runs") == []
    assert metrics(cli.run()).lr.nunique() > 1


def test_by_default_it_steps_once_an_epoch(cli):
    cli.train(f"problem=blobs epochs=2 {TORCH}.ExponentialLR +scheduler.gamma=0.5", PLUGINS)
    assert metrics(cli.run()).lr.tolist() == [0.05, 0.025]


def test_each_seed_has_its_own_plateau(cli):
    line = f"problem=wells initialization=zero_mean initialization.variance=1 {PLATEAU}"
    line += " optimizer=gd"
    cli.train(f"{line} num_seeds=4 steps=9 log_every=1 optimizer.lr=0.05", PLUGINS)
    cli.train(f"{line} seed=2 steps=9 log_every=1 optimizer.lr=0.05 output_dir=alone", PLUGINS)
    rates = metrics(cli.run()).pivot(index="step", columns="seed", values="lr")
    assert (
        rates[2].tolist() == metrics(cli.run("alone")).lr.tolist()
        and rates.nunique(axis=1).max() > 1
    )


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("problem=cubic optimizer=pgd_theory scheduler=cosine", "takes no scheduler"),
        ("scheduler=step +scheduler.gama=1", "unexpected keyword argument 'gama'"),
        ("+scheduler.gamma=0.5", "belongs to no scheduler"),
        ("scheduler._target_=builtins.id", "this scheduler is not supported"),
    ],
)
def test_a_wrong_scheduler_is_explained(cli, line, message):
    assert message in cli.refusal(line)


ROWS = "problem=dataset problem._target_=rivalry.rows initialization=pytorch optimizer=sgd"


@pytest.mark.parametrize("way", ["", "num_workers=0"])
def test_warmup_cosine_rises_over_its_share_of_the_run(cli, way):
    line = f"{ROWS} scheduler=warmup_cosine scheduler.warmup=0.4 optimizer.lr=1 steps=10 {way}"
    cli.train(line, PLUGINS)
    falling = [(1 + math.cos(math.pi * step / 6)) / 2 for step in range(7)]
    assert metrics(cli.run()).lr.tolist() == pytest.approx([0.5, 0.75, 1, *falling])


def test_a_warmup_in_steps_is_refused(cli):
    line = "problem=staircase scheduler=warmup_cosine scheduler.warmup=100"
    assert "must be a share of the run" in cli.refusal(line)
