"""The docs agree with the results and with the tree."""

import inspect
import re
import runpy

import pytest
from support.command import ROOT
from update_docs import updated

import pgdot.optim
from pgdot.stuck.diagnosis.causes import CAUSES

PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").rglob("*.md"))]


def test_generated_tables_match_the_committed_results():
    with_tables = [page for page in PAGES if "<!-- table:" in page.read_text(encoding="utf-8")]
    assert ROOT / "README.md" in with_tables
    for page in with_tables:
        assert updated(page) == page.read_text(encoding="utf-8"), page


@pytest.mark.parametrize("name", ["PGD", "PAGD", "PGDOT", "PAGDOT", "Perturbed"])
def test_the_table_of_options_says_which_class_takes_which(name):
    page = (ROOT / "docs/optimizers.md").read_text(encoding="utf-8")
    table = page.partition("## Options")[2].partition("\n## ")[0]
    rows = re.findall(r"^\| `(\w+)` \|.*\| (.*) \|$", table, re.MULTILINE)
    listed = {option for option, takers in rows if {"all", name} & set(takers.split(", "))}
    assert listed == set(list(inspect.signature(getattr(pgdot, name)).parameters)[1:])


def test_the_guide_shows_the_examples_real_report_and_has_every_cause(capsys):
    runpy.run_path(str(ROOT / "examples/flat_loss.py"))
    page = (ROOT / "docs/stuck/diagnosis.md").read_text(encoding="utf-8")
    shown = page.partition("```text\n")[2]
    real, shown = (re.sub(r"[\d.]+\d", "", t) for t in (capsys.readouterr().out, shown))
    assert " ".join(real.split()).startswith(" ".join(shown.partition("```")[0].split()))
    assert all(f"\n| `{name}` |" in page for name in CAUSES)


def test_the_api_reference_has_every_public_name():
    page = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    listed = set(re.findall(r":: pgdot\.(?:optim\.)?(\w+)\b(?!\.)", page))
    assert listed == {*pgdot._HOMES, *pgdot.optim.__all__}


def test_the_changelog_and_the_citation_have_this_version():
    changelog, citation = ((ROOT / n).read_text("utf-8") for n in ("CHANGELOG.md", "CITATION.cff"))
    assert re.search(r"^## (\d.*)", changelog, re.MULTILINE)[1] == pgdot.__version__
    assert f"\nversion: {pgdot.__version__}\n" in citation


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_links_lead_somewhere():
    for page in PAGES:
        links = re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8"))
        for file, anchor in links:
            target = page.parent / file if file else page
            assert target.exists() and (not anchor or anchor in anchors(target)), (
                page,
                file,
                anchor,
            )
