"""The docs agree with the results and with the tree."""

import re

import pytest
from support.command import ROOT
from update_docs import updated

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("name", ["reproduction.md", "plateau.md"])
def test_generated_tables_match_the_committed_results(name):
    text = (ROOT / "docs" / name).read_text(encoding="utf-8")
    assert "<!-- table:" in text and updated(ROOT / "docs" / name) == text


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
