import pandas as pd
import pytest
from support.pictures import make_folder

from pgdot.config.composer import Composer
from pgdot.study import design, walk
from pgdot.study.design import PARTS, Design

pytestmark = pytest.mark.slow

SERIAL = "hydra/launcher=basic device=cpu"


def test_one_example_alone_resumes_and_is_provisional(cli):
    cli(f"reproduce --quick --only example1 {SERIAL}")
    claims = pd.read_csv(cli.folder / "study-quick/report_files/claims.csv").set_index("where")
    assert claims.verdict["Example 1 c"] == "holds (provisional)"
    assert claims.verdict["Example 2 a"] == "not run"
    page = (cli.folder / "study-quick/report.html").read_text(encoding="utf-8")
    finding = page.index("PGD, PAGD, PGDOT and PAGDOT escape; GD stays stuck.")
    assert finding < page.index("<img") < page.index("<table")
    assert "6 skipped" in cli(f"reproduce --quick --only example1 {SERIAL}").err
    assert "holds a quick study" in cli("reproduce output_dir=study-quick", expect=2).err


@pytest.fixture
def miniature(monkeypatch):
    def tiny(self, name):
        length = "epochs=1 problem.batch_size=30000" if name == "example4" else "steps=20"
        instance = " problem.instance_seed=0" * (name in ("example2", "example3"))
        return f"experiment={name} num_seeds=2 {length}{instance}".split()

    study = walk.study
    monkeypatch.setattr(Design, "_experiment", tiny)
    monkeypatch.setattr(walk, "study", lambda *_: study(200, 1000))
    for name in ("_STAIRCASE_ABLATIONS", "_MNIST_ABLATIONS"):
        monkeypatch.setattr(design, name, getattr(design, name)[:1])
    monkeypatch.setattr(design, "_RIVAL_GRID", ())
    line = "seed=9 num_seeds=2 steps=20 problem.instance_seed=9"
    monkeypatch.setattr(design, "_CONFIRMING", [f"experiment=example{n} {line}" for n in (2, 3)])


def test_without_cifar_the_quick_study_succeeds_and_the_full_one_says_what_it_lacks(
    cli, miniature, monkeypatch
):
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)
    result = cli(f"reproduce --quick --only example4 {SERIAL}")
    assert result.err.count("The runs on CIFAR-10 are left out") == 1
    claims = pd.read_csv(cli.folder / "study-quick/report_files/claims.csv").set_index("where")
    assert claims.loc["Example 4 c", ["MNIST", "CIFAR-10"]].tolist() == ["holds", "not run"]
    page = (cli.folder / "study-quick/report.html").read_text(encoding="utf-8")
    assert "phase retrieval, CIFAR-10." in page.partition("were not tested on")[2][:99]
    assert "3 sweep(s) are incomplete" in cli(f"reproduce --only rivals {SERIAL}", expect=1).err


def test_a_miniature_of_the_whole_study_draws_every_figure(cli, miniature):
    parts = " ".join(f"--only {part}" for part in PARTS if part != "plateau")
    copy = make_folder(cli.folder / "my copy")
    cli(f"reproduce {parts} --widths 32 {SERIAL} --cifar10-jpeg", copy)
    files = cli.folder / "study/report_files"
    figures = {
        "headline",
        "cubic",
        "example1",
        "example2",
        "example3",
        "example4",
        "appendix",
        "ties",
        "rivals",
        "walk",
    }
    assert {path.stem for path in files.glob("*.pdf")} == figures
    assert pd.read_csv(files / "checks.csv").n.min() > 0
    assert set(pd.read_csv(files / "ablations.csv").change) == {
        "as in the paper",
        "ties=split",
        "ties=right",
    }
    stalls = pd.read_csv(files / "end_points.csv")
    assert stalls.query("problem == 'MNIST'").dead_share.tolist() == [1] * 8
    assert "CIFAR-10 (JPEG copy)" in stalls.problem.tolist()


def test_every_sweep_of_the_full_study_composes():
    composer = Composer()
    masters = [composer.master(s, multirun=True) for part in PARTS for s in Design().sweeps(part)]
    assert {master.num_seeds for master in masters} == {1, 5, 20, 50, 100, 200}
    assert {master.epochs for master in masters} == {None, 50, 200}


@pytest.mark.parametrize(
    ("line", "message"),
    [("epochs=3", "use pgdot train"), ("--widths a", "whole numbers"), ("launcher=x", "unknown")],
)
def test_bad_options_are_explained(cli, line, message):
    assert message in cli(f"reproduce {line}", expect=2).err
