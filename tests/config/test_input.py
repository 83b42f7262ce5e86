"""Config as people type it: it works as the clean form does, or the message names the fix."""

import io
import subprocess
import sys

import pytest
import torch
from support.command import ROOT

from pgdot.config.composer import Composer
from pgdot.config.resolve import to_settings
from pgdot.results.identity import run_name


def settings(line, config_dir=None):
    composer = Composer(config_dir)
    config = composer.master(composer.respell(line.split(), False), False)
    return to_settings(config, config.hydra.runtime.choices)


@pytest.mark.parametrize(
    ("problem", "row"),
    [
        ("staircase", (2000, 0.04, 200, 0.1, 10, 0.01, 0.04, 0.5)),
        ("airy", (14000, 0.04, 200, 0.1, 50, 0.1, 0.1, 0.5)),
        ("linear_quadratic", (3000, 1, 200, 0.01, 50, 0.01, 0.01, 0.5)),
        ("phase_retrieval", (1200, 1, 200, 0.001, 50, 1, 0.01, 0.5)),
        ("mnist", (200, float("inf"), 50, 0.01, 10, 0.1, 0.5, 0.9)),
        ("cifar10", (200, float("inf"), 50, 0.01, 10, 0.1, 0.5, 0.9)),
    ],
)
def test_optimizers_pick_up_table_1(problem, row):
    found = settings(f"problem={problem} optimizer=pagdot")
    keys = ("window", "history", "lr", "cooldown", "grad_threshold", "radius", "momentum")
    assert (found.steps or found.epochs, *(getattr(found.optimizer, key) for key in keys)) == row


@pytest.mark.parametrize(
    ("typed", "clean"),
    [
        ("optimizer=PGDOT problem=CIFAR-10", "optimizer=pgdot problem=cifar10"),
        (
            "optimizer=Adam-OT initialization=Zero-Mean",
            "optimizer=adam_ot initialization=zero_mean",
        ),
        ("epochs=1e2 optimizer.cooldown=1e1 optimizer.radius=1", "epochs=100 optimizer.radius=1.0"),
        ("optimizer.history=None", "optimizer.history=null"),
        ("scheduler=null loss=null", ""),
        ("problem.hyper.lr=0.5", "optimizer.lr=0.5"),
        ("+optimizer.lr=0.5 +problem.n_hidden=8", "optimizer.lr=0.5 problem.n_hidden=8"),
        ("initialization=paper seed=0", "initialization=negative_mean"),
        ("logger=none output_dir=x threads=2 block_steps=3 device=cpu", ""),
    ],
)
def test_equal_runs_have_one_name(typed, clean):
    assert run_name(settings(typed).plain()) == run_name(settings(clean).plain())


def test_every_setting_that_matters_changes_the_name():
    lines = ["", "seed=1", "num_seeds=2", "epochs=3", "log_every=2", "optimizer.ties=split"]
    lines += ["problem.n_hidden=8", "initialization=negative_mean initialization.mean=-2"]
    assert len({run_name(settings(line).plain()) for line in lines}) == len(lines)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("optimizer=pgdto", "Did you mean optimizer=pgdot?"),
        ("-m problem=mnist,imagenet", "unknown problem 'imagenet'"),
        ("optimizer.raduis=1", "Did you mean optimizer.radius?"),
        ("epoch=3", "Did you mean epochs?"),
        ("seeds=5", "Write num_seeds=5"),
        ("learning_rate=0.1", "Write optimizer.lr=0.1"),
        ("optimizer.weight_decay=0.1", "Write +optimizer.weight_decay=0.1"),
        ("--epochs 3", "write epochs=3"),
        ("--batch-size=8", "write problem.batch_size=8"),
        ("--optimizer adam", "write optimizer=adam"),
        ("--experiment headline", "write experiment=headline"),
        ("--zzz", "key=value"),
        ("-m optimizer=pgdot, adam", "write optimizer=pgdot,adam"),
        ("-m seed=0, 1, 2 epochs=1", "write seed=0,1,2"),
        ("optimizer = adam", "write optimizer=adam"),
        ("-m optimizer=pgdot,", "write optimizer=pgdot"),
        ("logger.kind=csv", "choose from none, tensorboard, wandb"),
        ("-m problem=staircase,cubic problem.dim=5", "'problem.dim' for problem=cubic"),
        ("-m problem=staircase,airy problem.dims=5", "Write problem.dim=5"),
        ("experiment=tune optimizer.raduis=1", "Did you mean optimizer.radius?"),
        ("scheduler.gamma=0.5", "Choose one that has it with scheduler="),
        ("n_hidden=3", "Did you mean problem.n_hidden?"),
        ("-m optimizer=pgd,adam optimizer.radius=1", "problem.hyper.radius"),
        ("+colour=red", "unknown key 'colour'"),
        ("+optimizer.betas=1", "unexpected keyword argument 'betas'"),
        ("optimizer.radius=-1", "optimizer.radius=-1: it should be greater than or equal to 0"),
        ("optimizer=adam optimizer.lr=-1", "Invalid learning rate"),
        ("optimizer.ties=Left", "'left', 'right' or 'split'"),
        ("num_seeds=0", "num_seeds=0: it should be greater than or equal to 1"),
        ("epochs=2.5", "valid integer"),
        ("problem=staircase epochs=5", "set steps instead"),
        ("optimizer=pgd,adam", "add -m"),
        ("epochs", "write key=value"),
        ("problem=image_folder", "add problem.root="),
        ("problem=cifar10 problem.download=false", "cifar-10-python.tar.gz"),
        ("optimizer=pgd_theory", "needs smoothness constants"),
        ("problem=airy initialization=pytorch", "is for image problems"),
        ("optimizer.history=null", "max_history_bytes"),
        ("num_seeds=1e9", "GiB: lower num_seeds"),
        ("problem.n_hidden=1e9", "problem.n_hidden"),
        ("output_dir=taken/runs", "cannot write to output_dir"),
        ("--config-dir nowhere", "is not a folder"),
    ],
)
def test_bad_input_names_the_cause_and_the_fix(cli, line, message):
    (cli.folder / "taken").touch()
    assert message in cli.refusal(line)


@pytest.mark.parametrize("name", ["~/mes données", "a=b, (c) [d] it's ${x} \\ 100%", "2024"])
def test_paths_stay_text(cli, name, monkeypatch):
    monkeypatch.setenv("HOME", str(cli.folder / "home"))
    cli.train("-m problem=cubic steps=1", f"output_dir={name}")
    assert cli.run(name.replace("~", "home")).status == "finished"


def test_an_ascii_terminal_gets_the_table(cli, monkeypatch):
    terminal = io.TextIOWrapper(io.BytesIO(), "ascii", write_through=True)
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", terminal)
        cli.train("problem=cubic steps=1 +problem.name=é")
    assert b"\\xe9" in terminal.buffer.getvalue()


EXPERIMENT = "# @package _global_\n# café\nepochs: 1e2\noptimizer:\n  radius: 1e-1\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_yaml_in_any_unicode_encoding(tmp_path, encoding, newline):
    (tmp_path / "experiment").mkdir()
    (tmp_path / "experiment/mine.yaml").write_text(EXPERIMENT, encoding, newline=newline)
    found = settings("+experiment=mine", tmp_path)
    assert (found.epochs, found.optimizer.radius) == (100, 0.1)


@pytest.mark.parametrize("head", ["", "---\n# @package _global_\n", "# é\n# @package _global_\n"])
def test_an_experiment_is_global_whatever_its_first_lines(tmp_path, head):
    (tmp_path / "experiment").mkdir()
    (tmp_path / "experiment/mine.yaml").write_text(f"{head}epochs: 3\n", "utf-8")
    assert settings("experiment=mine", tmp_path).epochs == 3


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (EXPERIMENT.encode("cp1252"), "mine.yaml, line 2: the encoding is unknown"),
        (b"", "mine.yaml is empty"),
        (b"a: 1\n\tb: 2\n", "mine.yaml, line 2"),
        (b"# @package _global_\ndefaults:\n  - override /optimizer: ADAM\n", "optimizer=adam?"),
    ],
)
def test_a_wrong_yaml_file_is_explained(cli, content, message):
    (cli.folder / "experiment").mkdir()
    (cli.folder / "experiment/mine.yaml").write_bytes(content)
    assert message in cli.refusal("--config-dir . experiment=mine")


@pytest.mark.parametrize(
    ("line", "answer"),
    [
        ("--help", "examples:"),
        ("--cfg job --resolve", "radius: 0.5"),
        ("optimizer=pgdto", "Did you mean"),
        ("-m optimizer.raduis=1,2", "Did you mean"),
        ("optimizer.radius=-1", "greater than"),
    ],
)
@pytest.mark.slow
def test_questions_and_typos_answer_without_torch(line, answer, tmp_path):
    command = [sys.executable, "-X", "importtime", ROOT / "train.py", *line.split()]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert answer in result.stdout + result.stderr
    assert " hydra\n" in result.stderr and " torch\n" not in result.stderr


def test_a_logger_of_no_known_kind_is_explained(cli):
    (cli.folder / "logger").mkdir()
    (cli.folder / "logger/mine.yaml").write_text("colour: red")
    assert "choose from none, tensorboard, wandb" in cli.refusal("--config-dir . logger=mine")


@pytest.mark.parametrize(
    ("line", "key", "value"),
    [
        ("problem=staircase,phase_retrieval problem.dim=5", "problem.dim", 5),
        ("problem=cubic optimizer=pagd,agd optimizer.momentum=0.25", "optimizer.momentum", 0.25),
        (
            "problem=cubic initialization=zero_mean,negative_mean initialization.variance=2",
            "initialization.variance",
            2,
        ),
        (
            "experiment=example3 problem.instance_seed=0 optimizer=gd problem.n_samples=7",
            "problem.n_samples",
            7,
        ),
    ],
)
@pytest.mark.slow
def test_keys_are_checked_against_the_swept_choices(cli, line, key, value):
    cli.train(f"-m {line} steps=1")
    assert [run.settings[key] for run in cli.runs()] == [value] * 2


@pytest.mark.slow
def test_weight_decay_reaches_every_optimizer_whether_or_not_its_file_lists_it(cli):
    line = "-m problem=cubic steps=1 optimizer=pgd,pagd,pgdot,pagdot,adam_ot,adamw"
    cli.train(f"{line} +optimizer.weight_decay=0.5")
    assert len(cli.runs()) == 6
    for run in cli.runs():
        (state,) = torch.load(run.folder.checkpoint)["optimizer_states"]
        assert state["param_groups"][0]["weight_decay"] == 0.5
