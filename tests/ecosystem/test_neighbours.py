"""Every optimizer inside other people's tools takes the steps that it takes in a plain loop."""

import copy

import accelerate
import lightning_fabric
import pytest
import torch
import transformers
from pytorch_optimizer import SAM, Lookahead
from schedulefree import AdamWScheduleFree
from support.checkpoints import load_distributed, save_distributed
from support.optimizers import (
    ALL,
    ALWAYS,
    THEORY,
    batch,
    closure_for,
    flat,
    loss_of,
    network,
    train,
)
from torch.distributed.checkpoint.state_dict import StateDictOptions

from pgdot import PAGDOT, Perturbed

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
STEPS, BREAK = 12, 5


def schedule_free(params, **options):
    optimizer = Perturbed(AdamWScheduleFree(params, lr=0.01), **ALWAYS | options)
    optimizer.train()
    return optimizer


OPTIMIZERS = {
    **ALL,
    "Perturbed-ScheduleFree": schedule_free,
    "Perturbed-Lookahead": lambda p, **o: Perturbed(
        Lookahead(torch.optim.Adam(p), k=3), **ALWAYS | o
    ),
}


def plain(make, steps=STEPS, closures=True):
    model = network()
    optimizer = make(model.parameters(), seed=0)
    for index in range(steps):
        closure = closure_for(model, optimizer, batch(index))
        optimizer.step(closure) if closures else (closure(), optimizer.step())
    assert optimizer.activity.perturbations == 4
    return flat(model)


def in_two_lives(live):
    """Stop after BREAK steps, and go on in new objects that have another seed."""

    def run(make, folder):
        live(make, folder, 0, range(BREAK))
        return live(make, folder, 99, range(BREAK, STEPS))

    return run


@in_two_lives
def with_accelerate(make, folder, seed, steps):
    accelerator, model = accelerate.Accelerator(cpu=True), network()
    model, optimizer = accelerator.prepare(model, make(model.parameters(), seed=seed))
    if steps[0]:
        accelerator.load_state(folder)
    for index in steps:
        optimizer.step(closure_for(model, optimizer, batch(index), backward=accelerator.backward))
    accelerator.save_state(folder)
    return flat(model)


@in_two_lives
def with_fabric(make, folder, seed, steps):
    fabric, model = lightning_fabric.Fabric(accelerator="cpu"), network()
    model, optimizer = fabric.setup(model, make(model.parameters(), seed=seed))
    state = {"model": model, "optimizer": optimizer}
    if steps[0]:
        fabric.load(folder / "a.ckpt", state)
    for index in steps:
        optimizer.step(closure_for(model, optimizer, batch(index), backward=fabric.backward))
    assert optimizer.activity.steps == steps[-1] + 1
    assert len(optimizer.state) == 4
    if optimizer.activity.has_history:
        assert optimizer.activity.occupation(model.module[0].bias).p_left.shape == (4,)
    fabric.save(folder / "a.ckpt", state)
    return flat(model)


def with_distributed_checkpoint(**options):
    @in_two_lives
    def live(make, folder, seed, steps):
        model, how = network(), StateDictOptions(**options)
        optimizer = make(model.parameters(), seed=seed)
        if steps[0]:
            load_distributed(model, optimizer, folder / "saved", how)
        train(model, optimizer, len(steps), steps[0])
        save_distributed(model, optimizer, folder / ("again" if steps[0] else "saved"), how)
        return flat(model)

    return live


def with_compile(make, folder):
    torch.compiler.reset()
    model = network()
    optimizer = make(model.parameters(), seed=0)
    step = torch.compile(optimizer.step)
    for index in range(STEPS):
        with torch.compiler.set_stance("fail_on_recompile" if index > 1 else "default"):
            step(closure_for(model, optimizer, batch(index)))
    return flat(model)


def with_compile_around_a_function(make, folder):
    torch.compiler.reset()
    model = network()
    optimizer = make(model.parameters(), seed=0)
    step = torch.compile(lambda: optimizer.step())
    for index in range(STEPS):
        closure_for(model, optimizer, batch(index))()
        with torch.compiler.set_stance("fail_on_recompile" if index > 1 else "default"):
            step()
    return flat(model)


class Regression(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.net = network()

    def forward(self, index):
        return {"loss": loss_of(self.net, batch(index.item()))}


class InOrder(transformers.Trainer):
    def _get_train_sampler(self, *args):
        return range(STEPS)


def trainer_for(model, folder, **given):
    arguments = transformers.TrainingArguments(
        str(folder),
        per_device_train_batch_size=1,
        max_steps=STEPS,
        save_steps=BREAK,
        lr_scheduler_type="constant",
        max_grad_norm=0,
        use_cpu=True,
        report_to="none",
        disable_tqdm=True,
        weight_decay=given.pop("weight_decay", 0),
    )
    return InOrder(model, arguments, train_dataset=[{"index": i} for i in range(STEPS)], **given)


def with_transformers(make, folder):
    for seed, resume in (0, None), (99, str(folder / f"checkpoint-{BREAK}")):
        model = Regression()
        optimizers = make(model.parameters(), seed=seed), None
        trainer_for(model, folder, optimizers=optimizers).train(resume)
    return flat(model)


TOOLS = {  # each with whether it passes a closure
    "accelerate": (with_accelerate, True),
    "Fabric": (with_fabric, True),
    "transformers": (with_transformers, False),
    "compile": (with_compile, True),
    "compile a function": (with_compile_around_a_function, False),
    "distributed checkpoint": (with_distributed_checkpoint(), True),
    "flattened checkpoint": (with_distributed_checkpoint(flatten_optimizer_state_dict=True), True),
}


def applies(tool, name):
    if "checkpoint" in tool and name not in ALL:
        return False  # these bases lose their state in such a checkpoint even when not wrapped
    if tool == "flattened checkpoint":
        return name not in ("PAGDOT", "PGDOTTheory", "PAGDOTTheory")  # they keep a full history
    return TOOLS[tool][1] or name not in THEORY


@pytest.mark.parametrize(
    ("tool", "name"), [(t, n) for t in TOOLS for n in OPTIMIZERS if applies(t, n)]
)
def test_the_same_steps_as_in_a_plain_loop(tool, name, tmp_path):
    (run, closures), make = TOOLS[tool], OPTIMIZERS[name]
    assert torch.equal(run(make, tmp_path), plain(make, closures=closures))


def test_transformers_builds_it_with_its_own_groups(tmp_path):
    def run(kind, **options):
        recipe = kind, {"lr": 0.01, "momentum": 0.5, **options}
        model = Regression()
        trainer_for(model, tmp_path, optimizer_cls_and_kwargs=recipe, weight_decay=0.1).train()
        return flat(model)

    torch.testing.assert_close(run(PAGDOT, radius=0), run(torch.optim.SGD, nesterov=True))


def sam_steps(optimizer, model, steps):
    for index in range(steps):
        closure = closure_for(model, optimizer, batch(index))
        closure()  # SAM wants a gradient before its step
        optimizer.step(closure)
    return flat(model)


@pytest.mark.parametrize("inner", [torch.optim.SGD, torch.optim.RMSprop])
@pytest.mark.parametrize("quiet", [{"radius": 0}, {"grad_threshold": 0}])
def test_without_noise_perturbed_sam_is_sam(inner, quiet):
    alone, wrapped = network(), network()
    optimizer = Perturbed(SAM(wrapped.parameters(), inner, lr=0.01), **quiet)
    expected = sam_steps(SAM(alone.parameters(), inner, lr=0.01), alone, 9)
    assert torch.equal(sam_steps(optimizer, wrapped, 9), expected)
    assert optimizer._groups()[0]["alpha"] == 5  # not RMSprop's


@pytest.mark.parametrize(
    "make",
    [
        lambda p: Perturbed(SAM(p, torch.optim.SGD, lr=0.05, rho=0.001), radius=0.05, seed=0),
        lambda p: SAM(p, PAGDOT, lr=0.02, rho=0.001, radius=0.05, seed=0),
    ],
)
def test_sam_leaves_a_saddle_with_our_noise_and_resumes(make):
    def descend(x, optimizer, steps):
        def closure():
            optimizer.zero_grad()
            (loss := (x**2 - 1).square().sum()).backward()
            return loss

        for _ in range(steps):
            closure()
            optimizer.step(closure)

    optimizer = make([x := torch.zeros(3, requires_grad=True)])
    descend(x, optimizer, 5)
    resumed = make([y := x.detach().clone().requires_grad_()])
    resumed.load_state_dict(copy.deepcopy(optimizer.state_dict()))
    descend(x, optimizer, 150)
    descend(y, resumed, 150)
    assert torch.equal(x, y) and (x.abs() - 1).abs().max() < 0.1


def test_a_framework_reaches_a_schedule_free_bases_eval():
    def evaluated(wrap):
        model = network()
        optimizer = wrap(AdamWScheduleFree(model.parameters(), lr=0.1))
        optimizer = accelerate.Accelerator(cpu=True).prepare(optimizer)
        optimizer.train()
        training = train(model, optimizer, 9)
        optimizer.eval()
        assert not torch.equal(flat(model), training)
        return flat(model)

    assert torch.equal(
        evaluated(lambda base: Perturbed(base, radius=0)), evaluated(lambda base: base)
    )
