"""The code that a GPU runs. ``make test-cuda`` emulates two devices where there is none."""

import math
import sys
import weakref
from functools import partial

import pytest
import torch
from support.beside import Run, noisy_network
from support.command import PLUGINS, interrupt, interrupt_fit, metrics
from support.steps import update
from support.stuck import QUICK, assert_identical, decided, in_trial, network, saved_and_loaded
from torch import nn
from torch.nn import functional
from torch.overrides import TorchFunctionMode

import pgdot
from pgdot.config.composer import Composer
from pgdot.optim.perturbation import noise
from pgdot.planning.resources import Allocation
from pgdot.results.sweep import SweepRecord
from pgdot.sweep import preflight
from pgdot.sweep.job import Job
from pgdot.training.module import BlockModule

pytestmark = [
    pytest.mark.cuda,
    pytest.mark.filterwarnings("error:PerturbOnPlateau", "ignore:The loss has stalled"),
]
two_devices = pytest.mark.skipif(torch.cuda.device_count() < 2, reason="it needs two GPUs")


@pytest.fixture
def machine():
    found = getattr(sys.modules.get("support.emulated_cuda"), "machine", None)
    if found is None or not found.is_emulated:
        pytest.skip("it sets the emulator")
    yield found
    found.jitter = 0


# The optimizers, and both ways to train


@pytest.mark.parametrize("options", [{}, {"window": 0.1}, {"counts": "moments"}])
def test_pgdots_history_stays_on_the_device_and_gives_the_cpus_pushes(options):
    def pushed(device):
        x = torch.zeros(50, dtype=torch.float64, device=device, requires_grad=True)
        optimizer = pgdot.PGDOT([x], seed=0, cooldown=1, history=4, **options)
        for _ in range(12):
            x.grad = torch.zeros_like(x)
            optimizer.step()
        assert optimizer.activity.perturbations > 4
        return x.detach(), optimizer.activity.occupation(x).left

    on_gpu = pushed("cuda")
    assert all(tensor.is_cuda for tensor in on_gpu)
    torch.testing.assert_close(on_gpu, pushed("cpu"), check_device=False)


DIGITS = "experiment=plateau/overfit problem.n_train=64 problem.n_test=16 problem.batch_size=32"


@pytest.mark.parametrize(
    "line",
    [
        "optimizer=pgdot optimizer.grad_threshold=9 record=[x,lambda_min] problem.n_hidden=1",
        "optimizer=pgdot optimizer.grad_threshold=9 trainer.gradient_clip_val=1",
        "optimizer=adam model=stateful escape=redo escape.every=3 trainer.gradient_clip_val=1",
    ],
    ids=["stacked", "Trainer", "Trainer with an escape"],
)
def test_a_run_on_the_gpu_resumes_exactly_and_loads_on_the_cpu(cli, monkeypatch, line):
    line = f"{DIGITS} {line} epochs=4 log_every=2 num_seeds=2 block_steps=1 device=cuda"
    cli.train(f"{line} output_dir=straight", PLUGINS)
    stop = partial(interrupt_fit, batches=2) if "trainer" in line else interrupt
    assert stop(cli, monkeypatch, line).status == "interrupted"
    cli.train(line, PLUGINS)
    assert cli.run().summary["device"] == "cuda"
    assert metrics(cli.run()).equals(metrics(cli.run("straight")))
    (run,) = pgdot.load(config_dir=PLUGINS.partition("=")[2]).runs
    assert next(run.model().parameters()).is_cpu


def test_the_trainer_on_the_gpu_agrees_with_the_cpu(cli):
    line = (
        f"{DIGITS} optimizer=pgdot optimizer.grad_threshold=9 trainer.gradient_clip_val=1 epochs=3"
    )
    cli.train(f"{line} device=cuda output_dir=cuda")
    cli.train(line)
    expected = cli.run().summary["final_loss"]
    assert cli.run("cuda").summary["final_loss"] == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("way", ["", "trainer.gradient_clip_val=1"], ids=["plain loop", "Trainer"])
def test_a_transformer_resumes_exactly(cli, monkeypatch, way):
    line = f"problem=small/transformer model.depth=1 steps=4 log_every=1 skip_test=true {way}"
    line += " optimizer=pgdot optimizer.grad_threshold=99 optimizer.cooldown=1 block_steps=1"
    line += " device=cuda"
    cli.train(f"{line} output_dir=straight")
    (partial(interrupt_fit, batches=2) if way else interrupt)(cli, monkeypatch, line)
    cli.train(line)
    assert metrics(cli.run()).equals(metrics(cli.run("straight")))
    assert cli.run().summary["tf32"] == {"matmul": False, "convolution": True}


@pytest.mark.parametrize(
    ("line", "device"),
    [
        ("problem=staircase steps=2", "cpu"),
        ("problem=wells steps=2", "cpu"),
        ("problem=small/pinn steps=1", "cpu"),
        (f"{DIGITS} steps=1 num_seeds=32", "cpu"),
        (f"{DIGITS} steps=1 problem.n_hidden=20000", "cuda"),
        (f"{DIGITS} steps=1 model=cnn model.width=2", "cpu"),
        (f"{DIGITS} steps=1 model=cnn model.width=32", "cuda"),
        (f"{DIGITS} steps=1 +model._target_=rivalry.NeedsAGpu", "cuda"),
    ],
)
def test_auto_takes_the_gpu_only_for_a_large_step(cli, line, device):
    said = cli.train(f"{line} optimizer=sgd device=auto", PLUGINS).err
    assert cli.run().summary["device"] == device
    assert f"takes the GPU for {int(device == 'cuda')} run" in said


def test_a_run_that_began_on_the_gpu_goes_on_there(cli, monkeypatch):
    line = "problem=staircase steps=4 block_steps=1"
    interrupt(cli, monkeypatch, f"{line} device=cuda")
    cli.train(f"{line} device=auto")
    assert cli.run().summary["device"] == "cuda"


def test_a_slurm_job_without_a_gpu_takes_none_and_a_task_takes_its_own(cli, monkeypatch):
    def in_a_job(allocation, line):
        config = Composer().master([*line.split(), "logger=none"], multirun=False)
        entry = preflight.check_config([], config, config.hydra.runtime.choices)
        Job(SweepRecord.new(cli.folder), allocation, Composer(), [0]).train_checked(0, entry)
        return plans.pop().device, torch.cuda.current_device()

    plans, line = [], f"{DIGITS} model=cnn model.width=32"
    monkeypatch.setattr("pgdot.sweep.job.execute", lambda plan, *_: plans.append(plan) or True)
    assert in_a_job(Allocation(remote=True), line) == ("cpu", 0)
    assert in_a_job(Allocation(remote=True, remote_gpu=True), line) == ("cuda", 0)
    if torch.cuda.device_count() > 1:
        monkeypatch.setenv("SLURM_LOCALID", "1")
        tasks = Allocation(remote=True, remote_gpu=True, tasks=2)
        try:
            assert in_a_job(tasks, f"{line} ++trainer.devices=2") == ("cuda", 1)
        finally:
            torch.cuda.set_device(0)


def test_a_finished_run_frees_its_data(cli, monkeypatch):
    copies, held, start = [], [], BlockModule.on_train_start

    def counting(self):
        copies.append(weakref.ref(self.problem.train_inputs))
        held.append(sum(copy() is not None for copy in copies))
        start(self)

    monkeypatch.setattr(BlockModule, "on_train_start", counting)
    cli.train(f"-m {DIGITS} steps=1 device=cuda seed=range(3)")
    assert held == [1, 1, 1]


class Waits(TorchFunctionMode):
    count = 0

    def __torch_function__(self, func, types, args=(), kwargs=None):
        reads = func.__name__ in ("item", "tolist", "equal", "__bool__", "cpu", "__float__")
        self.count += int(reads and args[0].is_cuda)
        return func(*args, **(kwargs or {}))


@pytest.mark.parametrize("seeds", [1, 2])
@pytest.mark.parametrize("optimizer", ["muon", "schedule_free"])
def test_a_rivals_step_does_not_wait_for_the_device(cli, optimizer, seeds):
    counts = []
    for steps in (1, 2):
        line = f"{DIGITS} model=cnn model.width=2 optimizer={optimizer} num_seeds={seeds}"
        with Waits() as waits:
            cli.train(f"{line} steps={steps} device=cuda checkpoint_seconds=99 fresh=true")
        counts.append(waits.count)
    assert counts[1] == counts[0] > 0


def test_without_a_driver_the_kernel_is_one_warning(machine):
    noise.is_trusted.cache_clear()
    x = torch.zeros(50, device="cuda", requires_grad=True)
    x.grad = torch.zeros_like(x)
    optimizer = pgdot.PGDOT([x], cooldown=0)
    with pytest.warns(RuntimeWarning, match="Triton kernel .* does not run") as said:
        for _ in range(3):
            optimizer.step()
    assert len(said) == 1
    assert optimizer.activity.perturbations == 3


# Trials and the diagnosis


class OnGpu(Run):
    def __init__(self, device="cuda", dead=False, **options):
        net = (network(dead=True) if dead else noisy_network()).to(device)
        make = lambda params: torch.optim.Adam(params, 0.02, fused=True)  # noqa: E731
        super().__init__(net=net, dead=dead, make=make, **options)
        self.device = device

    def batch(self):
        return [part.to(self.device) for part in super().batch()]

    def extras(self):
        return torch.cuda.get_rng_state(self.device)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"offload": True},
        pytest.param({"device": "cuda:1", "diagnose": True}, marks=two_devices),
    ],
    ids=["plain", "offloaded", "second GPU"],
)
def test_extra_calls_leave_a_run_with_dropout_as_it_was(options):
    watched = OnGpu(**{"diagnose": False} | options)
    found = watched.until(lambda escape: escape.extra_steps == 14).state()
    assert not watched.escape.trials
    assert_identical(found, OnGpu(watched.device, escape=False).run(watched.steps).state())


@pytest.mark.parametrize("offload", [False, True])
def test_a_dead_network_is_freed_also_after_a_checkpoint(offload):
    first, second = (OnGpu(dead=True, diagnose=False, offload=offload) for _ in range(2))
    first.until(in_trial).run(12)
    (state,) = first.escape.state_dict()["state"]
    assert state["beside"]["snapshot"]["params"][0].is_cpu == offload
    for part in ("net", "optimizer", "escape"):
        getattr(second, part).load_state_dict(saved_and_loaded(getattr(first, part).state_dict()))
    second.steps, place = first.steps, second.net[0].weight.data_ptr()
    assert second.until(decided).escape.trials[0].kept
    assert second.net[0].weight.data_ptr() == place  # a CUDA graph may hold on to it


def test_a_nan_in_a_trial_does_not_reach_an_assert_on_the_device():
    x = nn.Parameter(torch.full((4,), 0.25, device="cuda"))
    optimizer = torch.optim.SGD([x], 0.01)
    escape = pgdot.PerturbOnPlateau(optimizer, seed=0, moves=["enlarge"], diagnose=False, **QUICK)

    def step():
        return update(optimizer, functional.binary_cross_entropy(x.sqrt(), 0.5 + 0 * x.detach()))

    while not escape.trials:
        escape.step(step)
    assert "binary_cross_entropy would get NaN" in escape.trials[0].reason
    assert step().item() == pytest.approx(math.log(2))


@two_devices
def test_the_hessian_of_a_model_on_two_gpus():
    a, b = (torch.zeros(1, device=f"cuda:{i}", requires_grad=True) for i in range(2))
    optimizer = torch.optim.SGD([a, b], 0.1)

    def step(_):
        return update(optimizer, (a.to(b.device) * b - 1).square().sum())

    report = pgdot.diagnose(optimizer, None, step, [0])
    assert "lowest eigenvalue is -2." in report.findings[0].seen


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_kernels_that_add_in_any_order_stop_neither_trials_nor_the_diagnosis(machine, dtype):
    torch.manual_seed(0)
    machine.jitter = torch.finfo(dtype).eps
    model = nn.ModuleList([nn.Conv1d(4, 8, 1), nn.Linear(8, 2), nn.Linear(8, 2)]).cuda()
    x, y, edges = (t.cuda() for t in (torch.rand(32, 4, 1), *torch.randint(2, (2, 32))))
    optimizer = torch.optim.SGD(model.parameters(), 0.3, fused=True)

    def step(detaches):
        with torch.autocast("cuda", torch.bfloat16, enabled=dtype != torch.float32):
            hidden = model[0](x)[..., 0].relu()
            if detaches:
                logits = model[1](hidden) + model[2](hidden).detach()
            else:
                logits = model[1](hidden.index_add(0, edges, hidden))
            loss = functional.cross_entropy(logits, y)
        return update(optimizer, loss)

    assert pgdot.diagnose(optimizer, model, step, [True], max_steps=20).causes == ["no_gradient"]
    optimizer.param_groups[0]["lr"] = 1e-6
    escape = pgdot.PerturbOnPlateau(optimizer, model, patience=50)
    for _ in range(100):
        escape.step(lambda: step(False))
        if escape.extra_steps == 5:
            return
    pytest.fail("the diagnosis did not get past its first step")


def test_an_rnn_with_cudnns_dropout_gets_a_warning_before_any_extra_call():
    rnn, calls = nn.LSTM(1, 1, num_layers=2, dropout=0.5).cuda(), []
    escape = pgdot.PerturbOnPlateau(torch.optim.SGD(rnn.parameters()), rnn, **QUICK)
    before, torch.backends.cudnn.enabled = torch.backends.cudnn.enabled, True
    try:
        with pytest.warns(UserWarning, match="cuDNN keeps the random state") as said:
            for _ in range(70):
                escape.step(lambda: calls.append(torch.rand(1, device="cuda")) or 1.0)
    finally:
        torch.backends.cudnn.enabled = before
    assert len(said) == 1
    assert not escape.repeats_steps


def test_leaving_out_a_sigmoid_on_replay_trips_no_assert_on_the_device(machine):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(4, 1), nn.Sigmoid()).cuda()
    x, soft = torch.randn(16, 4).cuda(), torch.rand(16, 1).cuda()
    optimizer = torch.optim.SGD(model.parameters(), 0.1, fused=True)

    def step(_):
        return update(optimizer, functional.binary_cross_entropy(model(x), soft))

    report = pgdot.diagnose(optimizer, model, step, [0], max_steps=12)
    assert "best outputs leave a loss" in report.not_checked["target_range"]
    assert not machine.is_dead
