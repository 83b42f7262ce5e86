"""What a run computes, and what it leaves in its folder."""

import json
import math

import pytest
import torch
from compare_runs import differences
from support import pictures
from support.command import PLUGINS, final_x, metrics
from torch import nn

from pgdot import PGDOT
from pgdot.config.source import CONF_DIR
from pgdot.data import official
from pgdot.problems import seeding
from pgdot.problems.paper.mlp import MLP

OPTIMIZERS = sorted({path.stem for path in (CONF_DIR / "optimizer").glob("*.yaml")} - {"own"})
SOME_OPTIMIZERS = ["adam", "pagdot", "pagdot_theory", "pgdot", "pgdot_theory"]
SYNTHETIC = ["cubic", "staircase", "airy", "linear_quadratic", "phase_retrieval"]


@pytest.mark.parametrize("problem", [*SYNTHETIC, "mnist", "cifar10", "image_folder"])
@pytest.mark.slow
def test_every_optimizer_and_every_problem_runs_or_is_refused(cli, problem, monkeypatch):
    options = "steps=3" if problem in SYNTHETIC else "epochs=2"
    if problem == "mnist":
        options = "epochs=1 problem.batch_size=20000"
    elif problem == "cifar10":
        (cli.folder / "data").mkdir()
        for name, data in pictures.cifar_archives(monkeypatch).items():
            (cli.folder / "data" / name).write_bytes(data)
    elif problem == "image_folder":
        options += f" problem.root={pictures.make_folder(cli.folder / 'images')}"
    optimizers = OPTIMIZERS if problem in ("staircase", "image_folder") else SOME_OPTIMIZERS
    refused = [] if problem in SYNTHETIC else [o for o in optimizers if o.endswith("theory")]
    line = f"-m problem={problem} {options} num_seeds=2 optimizer={','.join(optimizers)}"
    result = cli.train(line, expect=int(bool(refused)))
    assert result.out.count("needs smoothness constants") == len(refused)
    assert sorted([run.summary["optimizer"] for run in cli.runs()] + refused) == optimizers
    for run in cli.runs():
        assert run.status == "finished" and all(map(math.isfinite, run.summary["final_loss"]))


def test_the_headline_and_the_run_format(cli):
    result = cli(
        "train logger=none device=cpu threads=1 -m optimizer=pgdot,adam problem=mnist epochs=24"
    )
    adam, pgdot = cli.runs()
    assert pgdot.summary["final_loss"][0] < 0.6 and adam.summary["final_loss"][0] > 2.29
    assert adam.summary["escape_step"] == [None] and pgdot.summary["test_accuracy"][0] > 0.8
    summary = json.loads(
        (pgdot.folder.path / "summary.json").read_text(), parse_constant=pytest.fail
    )
    expected = dict(format_version=1, status="finished", problem="mnist", optimizer="pgdot")
    expected |= dict(initialization="negative_mean", seeds=[0], steps=11256)
    assert expected.items() <= summary.items()
    rows = metrics(pgdot)
    assert rows.step.tolist() == list(range(469, 11257, 469))
    assert summary["escape_step"] == [rows.step[rows.loss < math.log(10) - 0.1].min()]
    assert [summary["final_loss"], summary["perturbations"]] == rows[
        ["loss", "perturbations"]
    ].tail(1).T.values.tolist()
    files = {path.name for path in pgdot.folder.path.iterdir()}
    assert files == {"config.yaml", "metrics.csv", "occupation.csv", "last.ckpt", "summary.json"}
    assert "never" in result.out and "left, loss" in result.err
    assert (cli.folder / "runs/loss.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_the_staircase_agrees_with_an_independent_implementation(cli):
    cli.train("-m problem=staircase num_seeds=200 steps=1200 optimizer=pgd,pagd,pgdot,pagdot,gd")
    cli.train("problem=staircase num_seeds=200 steps=600 optimizer.counts=moments output_dir=m")
    medians = {run.summary["optimizer"]: run.median("escape_step") for run in cli.runs()}
    expected = {"pgd": 879, "pagd": 435, "pgdot": 349, "pagdot": 174, "gd": math.inf}
    assert medians == pytest.approx(expected, rel=0.15)
    assert cli.run("m").median("escape_step") <= 1.25 * medians["pgdot"]


@pytest.mark.slow
def test_moment_counts_escape_on_mnist(cli):
    cli.train("optimizer.counts=moments epochs=12")
    assert cli.run().summary["escape_step"] != [None]


def test_the_training_path_equals_a_plain_pytorch_loop(cli):
    cli.train("epochs=1 seed=3")
    images = official.load("mnist", cli.folder, 10)
    model = nn.Sequential(nn.Flatten(), nn.Linear(100, 32), nn.ReLU(), nn.Linear(32, 10))
    nn.utils.vector_to_parameters(MLP(images).normal_start(3, -1, 0.01), model.parameters())
    optimizer, total = PGDOT(model.parameters(), seed=3), 0
    inputs, labels = (
        torch.tensor(images.train_images) / 255,
        torch.tensor(images.train_labels).long(),
    )
    for batch in torch.tensor(seeding.generator(3, "order", 0).permutation(60000)).split(128):

        def closure(batch=batch):
            optimizer.zero_grad()
            loss = nn.functional.cross_entropy(model(inputs[batch]), labels[batch])
            loss.backward()
            return loss

        total += optimizer.step(closure).item() * len(batch)
    run = cli.run()
    torch.testing.assert_close(final_x(run)[0], nn.utils.parameters_to_vector(model.parameters()))
    assert run.summary["final_loss"] == pytest.approx([total / 60000])
    assert run.summary["perturbations"] == [optimizer.activity.perturbations]


CASES = {
    "mnist": ("epochs=1", 1e-4),
    "live mnist": ("epochs=1 initialization=zero_mean optimizer=pagdot", 1e-4),
    "airy": ("problem=airy steps=300 optimizer=pagd", 1e-9),
    "staircase": ("problem=staircase steps=300", 1e-9),
    "theory": ("problem=linear_quadratic steps=100 optimizer=pagdot_theory", 1e-9),
    "random objective": ("problem=wells problem._target_=fixtures.noisy", 0),
    "branching objective": ("problem=wells problem._target_=fixtures.branching", 0),
    "lbfgs": ("problem=wells optimizer=lbfgs initialization=zero_mean steps=10", 1e-9),
    "norms": ("problem=wells optimizer=normalized initialization=zero_mean", 1e-9),
    "stateful model": ("problem=blobs model=stateful", 0),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.slow
def test_a_seed_does_not_depend_on_its_neighbours_the_blocks_or_the_logging(cli, case):
    line, tolerance = CASES[case]
    cli.train(f"{line} num_seeds=4 output_dir=all", PLUGINS)
    cli.train(f"{line} num_seeds=4 output_dir=blocks block_steps=7", PLUGINS)
    cli.train(f"{line} seed=2 output_dir=alone log_every=3", PLUGINS)
    assert differences(cli.folder / "all", cli.folder / "blocks") == []
    together, alone = cli.run("all"), cli.run("alone")
    torch.testing.assert_close(final_x(alone)[0], final_x(together)[2], rtol=0, atol=tolerance)
    assert alone.summary["perturbations"][0] == together.summary["perturbations"][2]
    assert not torch.equal(final_x(together)[1], final_x(together)[2])


@pytest.mark.parametrize("optimizer", ["pgdot", "gd"])
@pytest.mark.slow
def test_a_diverged_seed_is_recorded_and_harms_no_other(cli, optimizer):
    line = f"problem=wells problem._target_=fixtures.explosive optimizer={optimizer} steps=1000"
    line += " problem.start=[0] initialization=zero_mean initialization.variance=1"
    result = cli.train(f"{line} num_seeds=8", PLUGINS)
    summary = cli.run().summary
    lost = [loss is None for loss in summary["final_loss"]]
    assert 0 < sum(lost) < 8 and lost == [step is not None for step in summary["diverged_step"]]
    assert f"finished, {sum(lost)}/8 diverged" in result.out
    cli.train(f"{line} seed={lost.index(False)} output_dir=alone", PLUGINS)
    assert cli.run("alone").summary["final_loss"] == [summary["final_loss"][lost.index(False)]]


def test_a_run_whose_seeds_all_diverge_ends_early(cli):
    assert "1 diverged" in cli.train("problem=staircase optimizer.lr=100 steps=1e6").out
    assert cli.run().summary["steps"] == 10


def test_a_run_that_terminates_says_so(cli):
    assert "finished, terminated" in cli.train("problem=cubic optimizer=pgdot_theory steps=1e5").out
    summary = cli.run().summary
    assert summary["terminated_step"][0] < summary["steps"] < 1e5
    assert summary["theory"]["region"] == "|x| ≤ 1" and summary["theory"]["lr"] == 1 / 6


@pytest.mark.cuda
@pytest.mark.parametrize("case", ["mnist", "staircase", "theory"])
def test_cuda_agrees_with_the_cpu(cli, case):
    cli.train(f"{CASES[case][0]} num_seeds=2 device=cuda output_dir=cuda")
    cli.train(f"{CASES[case][0]} num_seeds=2")
    expected = cli.run().summary["final_loss"]
    assert cli.run("cuda").summary["final_loss"] == pytest.approx(expected, rel=1e-3)
