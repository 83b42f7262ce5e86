"""Imports point the way that docs/architecture.md says, and every one is declared."""

import ast
import graphlib
import re
import subprocess
import sys
import tomllib
from importlib.metadata import packages_distributions

import pytest
from support.command import PLUGINS, ROOT

PACKAGE = ROOT / "src" / "pgdot"
PAGE = (ROOT / "docs/architecture.md").read_text(encoding="utf-8")
ROWS = re.findall(
    r"^\| (`.*`) \|.*?\|(?:(.*)\|)?$", PAGE.partition("\n## One step")[0], re.MULTILINE
)


def imports(place):
    found = set()
    for path in place.rglob("*.py") if place.is_dir() else [place]:
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                found |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                found |= {f"{node.module}.{alias.name}" for alias in node.names}
    return {
        tuple(name.split("."))
        for name in found
        if name.split(".")[0] not in sys.stdlib_module_names
    }


def part_of(name):
    """The name of the row that a module, or something in it, belongs to."""
    return ".".join(name[1:3]) if name[1] == "stuck" else name[1]


def names_in(cell):
    return set(re.findall(r"`([\w.]+)`", cell or ""))


PLACES = {
    part_of(path.relative_to(PACKAGE.parent).with_suffix("").parts): path
    for path in (*PACKAGE.iterdir(), *(PACKAGE / "stuck").iterdir())
    if path.name != "stuck" and (path.suffix == ".py" or (path / "__init__.py").exists())
}
BASICS = names_in(" ".join(row[0] for row in ROWS if not row[1]))


@pytest.mark.parametrize("part", sorted(PLACES))
def test_each_module_imports_what_the_architecture_page_says(part):
    used = {part_of(name) for name in imports(PLACES[part]) if name[0] == "pgdot" and name[1:]}
    allowed = set()
    if part not in (*BASICS, "stuck.__init__"):
        (allowed,) = (names_in(row[1]) for row in ROWS if part in names_in(row[0]))
    assert used & PLACES.keys() - BASICS - {part} == allowed


def test_the_core_reaches_the_tools_for_stuck_training_through_one_module():
    def reaches(place):
        return any(name[:2] == ("pgdot", "stuck") for name in imports(place))

    core = {part: place for part, place in PLACES.items() if not part.startswith("stuck.")}
    assert [part for part, place in core.items() if reaches(place)] == ["experimental"]


def test_there_is_no_import_circle_not_even_inside_a_function():
    files = {
        path.relative_to(PACKAGE.parent).with_suffix("").parts: path
        for path in PACKAGE.rglob("*.py")
    }
    graph = {
        module: {m for name in imports(path) for m in (name, name[:-1]) if m in files}
        for module, path in files.items()
    }
    assert ("pgdot", "optim", "base") in graph["pgdot", "optim", "practical"]
    graphlib.TopologicalSorter(graph).prepare()  # raises, and names the circle


def test_the_optimizers_need_only_torch_and_their_kernels_compilers():
    used = {name[0] for name in imports(PACKAGE / "optim")}
    assert used == {"torch", "pgdot", "numba", "numpy", "triton"}


def test_every_import_is_a_declared_dependency():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    lines = (
        project["dependencies"] + extras["dashboard"] + extras["tables"] + extras["transformers"]
    )
    declared = {re.match(r"[\w-]+", line)[0] for line in lines}
    # Only the ecosystem's environment has transformers. torch brings the Triton that it fits.
    providers = {"transformers": ["transformers"], **packages_distributions(), "triton": ["torch"]}
    for module in {name[0] for name in imports(PACKAGE)} - {"pgdot"}:
        assert declared & {name.lower().replace("_", "-") for name in providers[module]}, module


@pytest.mark.parametrize(
    ("statement", "absent"),
    [
        (
            "from pgdot import *; PerturbOnPlateau",
            {"pytorch_lightning", "hydra", "omegaconf", "wandb", "numba"},
        ),
        ("import pgdot.cli.status, pgdot.cli.report, pgdot.study.report", {"torch"}),
    ],
)
@pytest.mark.slow
def test_what_stays_unloaded(statement, absent):
    command = [sys.executable, "-c", f"{statement}; import sys; print(*sys.modules)"]
    assert not absent & set(subprocess.check_output(command, text=True).split())


PLAIN_RUNS = """
import sys

hooks, add_hook = [], sys.addaudithook
sys.addaudithook = lambda hook: (hooks.append(hook.__module__), add_hook(hook))
import pgdot, pgdot.study.run, pgdot.study.report

common = "logger=none", "record=[lambda_min]", sys.argv[1]
pgdot.run("problem=lightning", "problem._target_=fitted.Unscored", "epochs=1", *common)
pgdot.run("problem=linear_quadratic", "steps=20", *common).runs[0].model()
print(*hooks, *sys.modules)
"""


@pytest.mark.slow
def test_a_run_without_an_escape_loads_none_of_those_tools_and_leaves_no_audit_hook(tmp_path):
    command = [sys.executable, "-c", PLAIN_RUNS, PLUGINS]
    names = subprocess.check_output(command, cwd=tmp_path, text=True).split()
    assert "pgdot.probes" in names
    assert [name for name in names if name.startswith("pgdot.stuck")] == []
