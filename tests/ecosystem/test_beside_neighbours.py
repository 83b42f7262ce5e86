"""``escape.step(function)`` over two real ranks, compiled, and with accelerate."""

import accelerate
import pytest
import torch
from support import beside_rank
from support.beside import Run
from support.ranks import run_ranks
from support.stuck import assert_identical, decided, in_trial, network

pytestmark = [
    pytest.mark.exhaustive,
    pytest.mark.filterwarnings("ignore::UserWarning", "error:PerturbOnPlateau"),
]


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    return run_ranks(beside_rank.__name__, tmp_path_factory.mktemp("ranks"))


@pytest.mark.parametrize("kind", beside_rank.KINDS)
def test_ranks_decide_alike_and_as_one_process(ranks, kind):
    alone = beside_rank.outcome(Run(dead=True, moves=beside_rank.MOVES, diagnose=False), 400)
    assert {trial[5] for trial in alone["trials"]} == {True, False}
    assert_identical(ranks[0][kind], ranks[1][kind])
    found, expected = ([t[:3] + t[5:] for t in one["trials"]] for one in (ranks[0][kind], alone))
    assert found == expected


@pytest.mark.parametrize("kind", beside_rank.KINDS)
@pytest.mark.parametrize("fails", [None, "before forward", "before backward"])
def test_a_trial_leaves_the_ranks_alone_also_if_it_fails_on_one(ranks, kind, fails):
    for rank in ranks:
        assert_identical(rank[kind, fails]["state"], rank[kind, "alone"]["state"])
        reasons = [trial[6] for trial in rank[kind, fails]["trials"]]
        assert reasons == ["its step raised an exception"] * bool(fails)


@pytest.mark.parametrize("kind", beside_rank.KINDS)
def test_ranks_reach_the_same_diagnosis_and_a_sharded_model_is_not_checked(ranks, kind):
    report = ranks[0][kind, "diagnosis"]
    assert report == ranks[1][kind, "diagnosis"]
    if kind == "FSDP2":
        assert set(report["not_checked"].values()) == {"the model is sharded"}
        assert not report["ruled_out"]
        assert ranks[0][kind, "on request"] == report["not_checked"]
        return
    assert report["findings"][0][0] == "dead_units"
    assert "several ranks" in ranks[0][kind, "on request"]["lr_too_high"]
    for rank in ranks:
        assert_identical(rank[kind, "diagnosed"]["state"], rank[kind, "alone"]["state"])


def test_fsdp2_resumes_in_mid_trial(ranks):
    assert ranks[0]["straight"]["trials"][0][5]
    assert_identical(ranks[1]["resumed"], ranks[0]["straight"])


def test_lightning_with_ddp(ranks):
    freed = [rank["Lightning", True] for rank in ranks]
    assert freed[0]["trials"] == freed[1]["trials"] and freed[0]["trials"][0][5]
    assert_identical(freed[0]["state"], freed[1]["state"])
    for rank in ranks:
        assert rank["Lightning", False]["trials"][0][6] == "settled early"
        assert_identical(rank["Lightning", False] | {"trials": []}, rank["Lightning", "alone"])


class Compiled(Run):
    def __init__(self, **options):
        super().__init__(**options)
        self.net = torch.compile(self.net, backend="aot_eager")
        self.optimizer_step = torch.compile(self.optimizer.step, backend="aot_eager")

    def train(self):
        self.optimizer.zero_grad()
        (loss := self.loss()).backward()
        self.optimizer_step()
        return loss


class Accelerated(Run):
    def __init__(self, **options):
        self.accelerator = accelerate.Accelerator(cpu=True, gradient_accumulation_steps=2)
        super().__init__(
            make=lambda p: self.accelerator.prepare(torch.optim.Adam(p, 0.02)), **options
        )
        self.scheduler = self.accelerator.prepare(
            torch.optim.lr_scheduler.StepLR(self.optimizer, 5, 0.99)
        )

    def train(self):
        with self.accelerator.accumulate(self.net):
            self.accelerator.backward(loss := self.loss())
            self.optimizer.step()
            self.scheduler.step()
            self.optimizer.zero_grad()
        return loss


@pytest.mark.parametrize("kind", [Compiled, Accelerated])
def test_it_leaves_the_run_alone_and_frees_a_dead_one(kind):
    watched = kind(diagnose=True).until(in_trial).run(25)
    assert watched.escape.extra_steps == watched.escape.diagnosis.steps + 26
    assert "not_finite" in watched.escape.diagnosis.ruled_out
    assert_identical(watched.state(), kind(escape=False).run(watched.steps).state())
    assert kind(dead=True).until(decided).escape.trials[0].kept


class WithInductor(Run):
    """The default backend draws other dropout masks than the uncompiled model does."""

    def __init__(self, **options):
        net = network(dead=True, dtype=torch.float32).insert(2, torch.nn.Dropout(0.1))
        super().__init__(dead=True, net=torch.compile(net), **options)


def test_a_model_with_dropout_under_the_default_backend_is_diagnosed_and_freed():
    watched = WithInductor().until(in_trial).run(10)
    assert watched.escape.diagnosis.causes == ["dead_units"]
    assert_identical(watched.state(), WithInductor(escape=False).run(watched.steps).state())
    assert watched.until(decided).escape.trials[0].kept
