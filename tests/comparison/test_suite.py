"""A lab's own suite: its rivals are stored once, and used only where they apply."""

import gzip
import shutil
import sys
from pathlib import Path

import pandas as pd
import pytest
from support.benchmarks import benchmark, without_figures

import pgdot
from pgdot.comparison import stored

MINE = "--config-dir=mine"
FILES = {
    "suite/lab.yaml": """
version: 1
experiments: [digits, phases]
rivals: [adam, theirs]
overrides: [studies=2, tuning_runs=2, final_seeds=1, search.theirs.lr=0.01]
""",
    "experiment/digits.yaml": """
defaults: [{override /initialization: pytorch}]
problem: {n_hidden: 4}
steps: 6
""",
    "experiment/phases.yaml": "defaults: [{override /problem: phase_retrieval}]\nsteps: 20",
    "optimizer/theirs.yaml": "_target_: their_package.Theirs\nlr: 0.1",
    "their_package.py": "import torch\nclass Theirs(torch.optim.SGD): pass",
    "optimizer/alias.yaml": "defaults: [adam]",
    "optimizer/picky.yaml": "_target_: picky.Picky\nlr: 0.1",
    "picky.py": """
import torch
class Picky(torch.optim.SGD):
    def step(self, closure=None):
        assert len(self.param_groups[0]["params"]) > 1, "needs a network"
        return super().step(closure)
""",
}


def write_files():
    for name, text in FILES.items():
        (path := Path("mine", name)).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder := tmp_path_factory.mktemp("lab"))
        write_files()
        table = benchmark("suite=lab store=true output_dir=made", plugins=MINE).table
    return folder, table


@pytest.fixture
def lab(cli, made):
    """The table of the benchmark that has stored the rivals."""
    shutil.copytree(made[0] / "mine", "mine")
    return made[1]


def trained():
    runs = pgdot.load("benchmark/runs/tuning").runs
    return {(run.summary["problem"], run.summary["optimizer"]) for run in runs}


@pytest.mark.slow
def test_only_the_users_optimizer_trains_and_ties_with_itself(cli, lab):
    result = benchmark("suite=lab optimizer=alias,adam", plugins=MINE)
    assert trained() == {("mnist", "alias"), ("phase_retrieval", "alias")}
    rivals = result.table.query("optimizer != 'alias'").reset_index(drop=True)
    pd.testing.assert_frame_equal(rivals, lab, check_like=True)
    assert list(result.table.query("optimizer == 'alias'").ties) == [2, 2]
    ranks = result.standings.set_index("optimizer").mean_rank
    assert ranks["alias"] == ranks["adam"]
    assert ranks.sum() == 1 + 2 + 3
    assert (result.costs.seconds_per_step > 0).all()
    assert Path("benchmark/rerun/plugins/suite/lab/adam.json.gz").exists()

    written = {path: path.read_bytes() for path in Path("benchmark").glob("*.csv")}
    shutil.rmtree("mine")
    with without_figures():
        cli("report benchmark")
    assert {path: path.read_bytes() for path in written} == written


@pytest.mark.slow
def test_a_rival_that_is_not_installed_is_read_and_has_no_seconds(cli, lab):
    Path("mine/their_package.py").unlink()
    sys.modules.pop("their_package", None)
    result = benchmark("suite=lab studies=1", plugins=MINE)
    assert not Path("benchmark/runs/tuning").exists()
    assert set(result.table.optimizer) == {"adam", "theirs"}
    timed = result.costs.groupby("optimizer").seconds_per_step.count()
    assert timed.to_dict() == {"adam": 2, "theirs": 0}
    assert "by the clock" not in result.report.read_text("utf-8")


@pytest.mark.slow
def test_an_override_that_changes_a_workload_trains_the_rivals_there(cli, lab, capsys):
    benchmark("suite=lab studies=1 rivals=adam steps=20", plugins=MINE)
    assert (
        "trained on digits, since their stored results differ in steps" in capsys.readouterr().err
    )
    assert ("mnist", "adam") in trained()
    assert "with another steps" in Path("benchmark/caption.tex").read_text("utf-8")


@pytest.mark.slow
@pytest.mark.parametrize(("factor", "is_trained"), [(1 + 1e-5, False), (1.03, True)])
def test_a_machine_that_disagrees_trains_the_rivals(cli, lab, capsys, factor, is_trained):
    content = stored.read(path := Path("mine/suite/lab/adam.json.gz"))
    rows = content["workloads"]["phases"]["entry"]["studies"][0]["final"][0]["rows"]
    rows["loss"] = [factor * loss for loss in rows["loss"]]
    stored.write(path, content)
    result = benchmark("suite=lab studies=1", plugins=MINE)
    assert ("on this machine" in capsys.readouterr().err) == is_trained
    assert len(result.tuning) == (3 if is_trained else 0)


@pytest.mark.slow
def test_other_data_trains_the_rivals(cli, lab, capsys):
    content = stored.read(path := Path("mine/suite/lab/adam.json.gz"))
    content["workloads"]["digits"]["conditions"]["fingerprints.data"] = "0"
    stored.write(path, content)
    benchmark("suite=lab studies=1 rivals=adam", plugins=MINE)
    assert "the data here is not that of their stored results" in capsys.readouterr().err
    assert trained() == {("mnist", "adam")}


@pytest.mark.slow
def test_an_optimizer_that_fails_on_one_workload_is_ranked_on_the_rest(cli, lab, capsys):
    result = benchmark("suite=lab studies=1 optimizer=picky", plugins=MINE)
    said = capsys.readouterr().err
    assert said.index("picky on phases: its step fails") < said.index("tuning runs")
    assert trained() == {("mnist", "picky")}
    assert result.standings.set_index("optimizer").problems.to_dict()["picky"] == 1
    assert "ranked on 1 of the problems" in result.report.read_text("utf-8")


@pytest.mark.slow
def test_a_changed_rival_takes_part_beside_the_stored_one(cli, lab):
    result = benchmark("suite=lab studies=1 rivals=adam optimizer=adam search.lr=0.5", plugins=MINE)
    assert list(result.table.optimizer) == 2 * ["adam (yours)", "adam"]


@pytest.mark.slow
def test_damaged_results_are_refused(cli, lab):
    whole = (path := Path("mine/suite/lab/adam.json.gz")).read_bytes()
    edited = gzip.compress(gzip.decompress(whole).replace(b'"best": 0', b'"best": 1'))
    flipped = whole[:500] + bytes([whole[500] ^ 1]) + whole[501:]
    for content in (whole[:-9], b"", edited, flipped, gzip.compress(b"[]")):
        path.write_bytes(content)
        with pytest.raises(pgdot.InputError, match=r"adam\.json\.gz is damaged"):
            benchmark("suite=lab rivals=adam", plugins=MINE)
    assert not list(Path().rglob("last.ckpt"))


@pytest.mark.parametrize(
    ("line", "text", "message"),
    [
        ("suite=smal", None, "did you mean small.*choose from lab, small"),
        ("suite=lab problem=mnist", None, "has its own workloads"),
        ("suite=lab rivals=adamw", None, "choose from adam, theirs"),
        ("suite=lab store=true studies=1", None, "leave out studies="),
        ("store=true", None, "add suite=NAME"),
        ("suite=lab search.lr=0.1", None, "add optimizer=NAME"),
        ("suite=lab", "", "version: Field required"),
        ("suite=lab", "version: [", "is not YAML"),
        ("suite=lab", "version: 1\nrivals: adam", "either experiments or problems"),
        ("suite=lab", "version: 1\nrivals: adma\nproblems: airy", "adma"),
        ("suite=lab", "version: 1\nrivals: adam\nproblem: airy", "problem: Extra"),
    ],
)
def test_bad_input(cli, line, text, message):
    write_files()
    if text is not None:
        Path("mine/suite/lab.yaml").write_text(text)
    with pytest.raises(pgdot.InputError, match=message):
        benchmark(line, plugins=MINE)
    assert not list(Path().rglob("last.ckpt"))
