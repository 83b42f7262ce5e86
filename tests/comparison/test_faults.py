"""Nothing is wrong in silence, and nothing is lost."""

import json
import sys
from pathlib import Path

import pandas as pd
import pytest
from support.benchmarks import TINY, benchmark, trained, without_figures

import pgdot

pytestmark = pytest.mark.slow
MINE = "--config-dir=mine"
OPTIMIZER = """
import os, pathlib, torch
{imports}

class Idea(torch.optim.SGD):
    def step(self, closure=None):
        {action}
        return super().step(closure)
"""


def write_idea(module, action="pass", imports=""):
    Path("mine/optimizer").mkdir(parents=True, exist_ok=True)
    Path(f"mine/{module}.py").write_text(OPTIMIZER.format(action=action, imports=imports))
    Path(f"mine/optimizer/{module}.yaml").write_text(f"_target_: {module}.Idea\nlr: 0.1\n")


@pytest.mark.parametrize(
    ("action", "message"),
    [
        ("pathlib.Path('/dev/full').write_text('x')", "No space left"),
        ("torch.empty(2**60, dtype=torch.uint8)", "ran out of memory"),
        ("bytearray(2**60)", "ran out of memory"),
    ],
)
def test_a_fault_of_the_machine_is_no_result(cli, monkeypatch, action, message):
    write_idea("unlucky", f"if 'UNLUCKY' in os.environ and self.defaults['lr'] == 0.5: {action}")
    line = f"{TINY} optimizer=unlucky search.lr=0.5,0.001"
    monkeypatch.setenv("UNLUCKY", "1")
    with pytest.raises(pgdot.InputError, match=message):
        benchmark(line, plugins=MINE)
    assert not Path("benchmark/table.tex").exists()
    monkeypatch.delenv("UNLUCKY")
    assert benchmark(line, plugins=MINE).table.settings[0] == "lr=0.5"


def test_a_damaged_run_alone_is_named_and_trained_again(cli, capsys):
    table = benchmark(line := f"{TINY} optimizer=adam").table
    (folder,) = Path("benchmark/runs/final").glob("staircase*")
    rows = (folder / "metrics.csv").read_text()
    for name, text in [
        ("metrics.csv", "".join(rows.splitlines(keepends=True)[:-1])),
        ("metrics.csv", rows[:-3]),
        ("metrics.csv", ""),
        ("summary.json", "{"),
        ("config.yaml", ""),
    ]:
        (folder / name).write_text(text)
        assert f"{folder.name}/{name} is damaged" in cli("report benchmark", expect=2).err
        before = trained()
        pd.testing.assert_frame_equal(benchmark(line).table, table)
        assert [path for path, _ in trained().items() - before.items()] == [folder / "last.ckpt"]
        assert folder.name in capsys.readouterr().err


@pytest.mark.parametrize("file", ["edited.py", "its_helper.py", "optimizer/edited.yaml"])
def test_a_file_that_is_saved_during_the_tuning_stops_the_benchmark(cli, file):
    sys.modules.pop("its_helper", None)  # an earlier case's, from another folder
    write_idea("edited", f"open('mine/{file}', 'a').write('#')", "import its_helper")
    Path("mine/its_helper.py").write_text("")
    with pytest.raises(pgdot.InputError, match=f"{file} was changed while the benchmark ran"):
        benchmark(f"{TINY} optimizer=edited", plugins=MINE)
    assert not Path("benchmark/runs/final").exists()


def test_a_helper_that_is_edited_between_two_commands_is_a_warning(cli, capsys):
    write_idea("helped", imports="import a_helper")
    for text, is_warned in [("", False), ("# edited", True)]:
        Path("mine/a_helper.py").write_text(text)
        benchmark(f"{TINY} optimizer=helped", plugins=MINE)
        assert ("a_helper.py has changed" in capsys.readouterr().err) == is_warned


def test_a_second_benchmark_keeps_the_first_and_ships_only_its_own_files(cli):
    write_idea("private")
    write_idea(
        "public", "from parts import rates", "DATA = pathlib.Path(__file__).with_name('a.txt')"
    )
    Path("mine/parts").mkdir()
    Path("mine/parts/rates.py").write_text("from . import more")
    for name in ("mine/parts/more.py", "mine/a.txt", "b.txt"):
        Path(name).write_text("")
    Path("mine/optimizer/public.yaml").write_text("_target_: public.Idea\n_file_: b.txt\nlr: 0.1")
    benchmark(f"{TINY} optimizer=private vary.lr=0.1", plugins=MINE)
    first = {name: Path("benchmark", name).read_text() for name in ("table.tex", "rerun/run.sh")}

    for _ in range(2):
        benchmark(f"{TINY} optimizer=public", plugins=MINE)
    (kept,) = Path("benchmark/earlier").iterdir()
    assert {name: (kept / name).read_text() for name in first} == first
    assert not Path("benchmark/ablation.tex").exists()
    (kept / "table.tex").unlink()
    with without_figures():
        cli("report", kept)
    assert (kept / "table.tex").read_text() == first["table.tex"]

    plugins = Path("benchmark/rerun/plugins")
    shipped = {path.relative_to(plugins).as_posix() for path in plugins.rglob("*.*")}
    assert shipped == {"optimizer/public.yaml", "public.py", "parts/rates.py", "parts/more.py"}
    about = json.loads(Path("benchmark/rerun/provenance.json").read_text())
    assert about["paths_to_supply"] == ["a.txt", "b.txt"]


def test_absurdly_many_seeds_under_the_trainer(cli):
    assert "at most 10,000" in cli.refusal("trainer.devices=1 num_seeds=1000000000")
