"""Each fault gets its name, and what only looks like one gets none."""

import inspect
import math
from pathlib import Path

import pytest
import torch
from support import faults
from support.faults import FAULTS, SOUND, built, objective, sgd

from pgdot.stuck.diagnosis.causes import CAUSES

pytestmark = pytest.mark.filterwarnings("ignore:Using a target size")


def marks_of(cause, name, steps):
    """A fault in the code shows within 30 steps. The other causes take hundreds."""
    if steps == 0 and CAUSES[cause].kind == "fault":
        return []
    is_first_case = steps == 0 and name == next(iter(FAULTS[cause]))
    return pytest.mark.slow if is_first_case else pytest.mark.exhaustive


CASES = [
    pytest.param(
        *(cause, build, steps),
        id=f"{cause}: {name}, after {steps}",
        marks=marks_of(cause, name, steps),
    )
    for cause, cases in FAULTS.items()
    for name, build in cases.items()
    for steps in (0, 400)
]


def diagnosed(run):
    report = run.diagnose(progress=False)
    assert "raised" not in str(report)
    return report


def test_every_cause_has_a_case():
    assert FAULTS.keys() == CAUSES.keys()


@pytest.mark.parametrize(("cause", "build", "steps"), CASES)
def test_the_root_comes_first(cause, build, steps):
    report = diagnosed(built(build).train(steps))
    assert report.causes[:1] == [cause]
    assert all(report.findings[0])
    assert report.steps <= (30 if CAUSES[cause].kind == "fault" else 900)


@pytest.mark.parametrize("steps", [0, 400])
@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=pytest.mark.slow if name == "plain" else pytest.mark.exhaustive)
        for name in SOUND
    ],
)
def test_no_false_alarm(name, steps):
    assert diagnosed(built(SOUND[name]).train(steps)).causes == []


def test_a_layer_that_each_step_builds_anew():
    def build():
        return faults.between(lambda body, x: torch.nn.Linear(24, 24)(body(x)))

    [finding] = diagnosed(built(build)).findings
    assert finding.cause == "not_optimized" and "new Linear" in finding.seen
    assert line_of(build, "Linear") in finding.where
    assert not torch.nn.modules.module._global_parameter_registration_hooks


def test_inputs_that_no_layer_takes_are_not_ruled_out():
    weight = torch.nn.ParameterDict({"w": torch.zeros(3, 1)})
    run = faults.setup(
        weight, loss=lambda x, y: (x @ weight["w"] - y).abs().mean(), batch=faults.curve
    )
    assert "input_scale" in diagnosed(run).not_checked


@pytest.mark.exhaustive
def test_a_symptom_follows_its_root():
    report = diagnosed(built(FAULTS["lr_too_high"]["Adam kills the units"]))
    assert report.causes == ["lr_too_high", "dead_units"]
    assert "lr=0.005" in report.findings[0].experiment


def line_of(function, text):
    lines, first = inspect.getsourcelines(function)
    file = Path(inspect.getfile(function)).name
    return f"{file}:{first + next(i for i, line in enumerate(lines) if text in line)}"


@pytest.mark.parametrize(
    ("cause", "case", "where"),
    [
        ("not_optimized", "layers in a plain list", "hidden[0].weight"),
        ("no_gradient", "a detach", "0.weight, 0.bias; backward() in"),
        ("squashed_twice", "softmax", "layer '3' (Softmax)"),
        ("broadcast", "in a cross-entropy by hand", line_of(faults.handwritten_bce, "p.log()")),
        ("input_scale", "raw pixels in a convnet", "layer '1' (Conv2d)"),
        ("not_finite", "a gap in the data", "layer '0' (Linear)"),
        pytest.param("dead_units", "a dead hidden layer", "2.weight", marks=pytest.mark.exhaustive),
    ],
)
def test_it_says_where(cause, case, where):
    assert where in diagnosed(built(FAULTS[cause][case])).findings[0].where


@pytest.mark.parametrize(
    ("case", "blamed"),
    [
        ("a gap in the data", "the data that enters linear"),
        ("a log of a negative number", "log turns"),
        ("the gradient of a root at 0", "the gradient of sqrt"),
    ],
)
def test_nan_is_traced_to_its_origin(case, blamed):
    assert diagnosed(built(FAULTS["not_finite"][case])).findings[0].seen.startswith(blamed)


def test_a_mask_is_not_blamed_for_a_later_nan():
    def loss(outputs, y):
        masked = outputs.repeat(1, 2).masked_fill(torch.tensor([True, False]), -math.inf)
        return (masked.softmax(1) - 2).sqrt().mean()

    assert diagnosed(faults.regression(loss=loss)).findings[0].seen.startswith("sqrt turns")


@pytest.mark.parametrize(
    ("cause", "case"),
    [
        ("not_optimized", "a copy of the model"),
        ("not_updated", "no step"),
        ("not_updated", "zero_grad before step"),
        ("squashed_twice", "softmax"),
        ("broadcast", "in mse_loss"),
    ],
)
def test_the_experiment_really_applies_the_cure(cause, case):
    """Its losses are those of the mended loop."""
    torch.manual_seed(0)
    batches = [faults.flat_curve() if cause == "broadcast" else faults.digits() for _ in range(10)]
    broken = built(FAULTS[cause][case])
    broken.batch = iter(batches * 13).__next__
    mended = built(faults.regression if cause == "broadcast" else faults.setup)
    mended.optimizer.param_groups[0]["lr"] = broken.optimizer.param_groups[0]["lr"]
    shape = (-1, 1) if cause == "broadcast" else -1
    losses = [mended.step((x, y.view(shape))).item() for x, y in batches]
    reported = diagnosed(broken).findings[0].experiment.partition("the loss was ")[2].split()[0]
    assert float(reported) == pytest.approx(sum(losses[5:]) / 5, rel=4e-3)


@pytest.mark.parametrize("size", [3, 200])
@pytest.mark.parametrize(
    ("curvature", "said"),
    [
        (-1, "saddle: the gradient vanishes (norm 0), and the Hessian's lowest eigenvalue is -2."),
        (0, "this point is flat"),
        (0.25, "eigenvalue is 0.5: this point is a local minimum"),
    ],
)
def test_saddle_minimum_or_flat(size, curvature, said):
    def f(x):
        return 1 + x[1:].square().sum() + curvature * x[0] ** 2 + x[0] ** 4

    report = diagnosed(objective(f, [0] * size, sgd(0.1)))
    assert said in " ".join(str(report).split())
    assert report.causes == ["saddle"] * (curvature < 0)
