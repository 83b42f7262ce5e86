"""The page in Chromium, and the tables in pdfLaTeX."""

import contextlib
import dataclasses
import re
import shlex
import shutil
import subprocess

import pytest
from browser import CHROMIUM, chromium, drawn
from support.benchmarks import NAME, QUIET, without_figures
from support.command import PLUGINS

import pgdot
from pgdot.comparison import latex
from pgdot.comparison.record import Comparison
from pgdot.comparison.report import write_report

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("benchmark's report")]
LINE = (
    "problem=rows optimizer=adam,gd,sgd epochs=2 tuning_runs=1 final_seeds=6 search.lr=0.002 "
    "search.adam.lr=0.2 initialization=pytorch baseline=gd vary.adam.lr=0.01,0.1"
)
PAPER = r"""\documentclass[twocolumn]{article}\usepackage{booktabs}\begin{document}
\begin{table}\input{caption}\input{table}\end{table}\clearpage
\noindent\input{settings}\clearpage\noindent\input{costs}\clearpage\noindent\input{ablation}
\end{document}"""


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    with contextlib.chdir(tmp_path_factory.mktemp("report")):
        return pgdot.benchmark(*shlex.split(f"{QUIET} {LINE}"), PLUGINS)


@pytest.mark.skipif(not CHROMIUM, reason="needs chromium on the PATH")
def test_the_page_says_who_won_zooms_and_shows_its_verdict_on_a_phone(result):
    with chromium() as browser:
        page, trouble = browser.new_page(viewport={"width": 360, "height": 700}), []
        page.on("pageerror", trouble.append)
        page.goto(result.report.as_uri())
        drawn(page)
        lead = page.locator(".lead").inner_text()
        assert f"adam has the lowest median test loss, {result.table['median'][0]:.4g}" in lead
        assert "Fastest to validation loss" in lead
        assert page.locator("tr.best td").first.inner_text() == "adam"
        assert page.get_by_text("6 tied").count() == 1
        assert page.evaluate("document.documentElement.scrollWidth") <= 360
        for cell in page.locator("td[data-verdict]").all():
            assert (box := cell.bounding_box())["x"] + box["width"] <= 360

        chart, width = (
            page.locator(".chart"),
            "c => c._fullLayout.xaxis.range.reduce((a, b) => b - a)",
        )
        page.locator(".curves input").set_checked(False, force=True)
        chart.scroll_into_view_if_needed()
        whole, box = chart.evaluate(width), chart.bounding_box()
        page.mouse.move(box["x"] + 150, box["y"] + 80)
        page.mouse.down()
        page.mouse.move(box["x"] + 220, box["y"] + 160, steps=4)
        page.mouse.up()
        page.wait_for_function(f"({width})(document.querySelector('.chart')) < {whole / 2}")
        assert trouble == []


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
@pytest.mark.parametrize("problems", [1, 2, 7])
def test_the_tables_fit_a_column_whatever_the_names(result, problems):
    comparison = Comparison.load(result.report.parent)
    names = {"adam": NAME, "gd": "gd", "sgd": "a_very_long_name_of_an_optimizer_without_spaces"}
    comparison.command.append("line\nbreak \\stop")
    comparison.entries = [
        dataclasses.replace(entry, problem=name, optimizer=names[entry.optimizer])
        for name in [f"mnist initialization=negative_mean {n}" for n in range(problems)]
        for entry in comparison.entries
    ]
    comparison.root = comparison.root.with_name(f"with {problems}")
    with without_figures():
        write_report(comparison)
    (comparison.root / "paper.tex").write_text(PAPER)
    command = ["pdflatex", "-halt-on-error", "paper"]
    said = subprocess.run(command, cwd=comparison.root, input=b"", capture_output=True)
    assert said.returncode == 0, said.stdout
    assert not re.search(rb"Overfull .hbox.* (in alignment|detected|in paragraph)", said.stdout)


def test_the_table_has_the_best_in_bold_and_the_caption_the_protocol(result):
    table, caption = (result.report.with_name(f"{n}.tex").read_text() for n in ("table", "caption"))
    row = result.table.iloc[0]
    assert rf"\textbf{{{100 * row.test_accuracy:.1f}}}" in table
    assert len(re.findall(r"\\textbf", table)) == 2
    for fact in (
        "6 fresh seeds",
        "2 epochs",
        "validation loss",
        "too few seeds",
        "lr (0.2) for Adam",
    ):
        assert fact in caption


@pytest.mark.parametrize(
    ("values", "texts"),
    [([0.25, 2.3, 0.0964], ["0.2500", "2.3000", "0.0964"]), ([250, 1e-7], ["2.5e2", "1.0e$-$7"])],
)
def test_a_column_has_even_digits(values, texts):
    assert latex._even(values, "loss") == texts
