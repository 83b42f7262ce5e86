"""The report in Chromium. No test may see a console error, or a request to another place."""

import math
import os
import re
import signal
import subprocess
import sys
from unittest.mock import patch

import pandas as pd
import pytest
from browser import CHROMIUM, chromium, drawn
from playwright.sync_api import expect
from support.command import spawn
from support.made_up import curve, write_run
from support.serving import serving

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not CHROMIUM, reason="needs chromium on the PATH"),
]
expect.set_options(timeout=60_000)

NASTY = "=</script><script>document.title='taken'</script><b>$x_{ %{y} &amp; é"


@pytest.fixture(scope="module")
def browser():
    with chromium() as launched:
        yield launched


@pytest.fixture
def visit(browser):
    page, trouble = browser.new_page(), []
    page.set_default_timeout(60_000)
    page.on("console", lambda message: message.type == "error" and trouble.append(message.text))
    page.on("pageerror", trouble.append)

    def go(url, width=1100):
        page.on("request", lambda r: r.url.startswith((url, "blob:")) or trouble.append(r.url))
        page.set_viewport_size({"width": width, "height": 1000})
        page.goto(url)
        drawn(page)
        return page

    yield go
    page.close()
    assert trouble == []


def report(cli):
    with patch("matplotlib.figure.Figure.savefig"):  # the page draws its own charts
        cli("report runs")
    return (cli.folder / "runs/report.html").rename(cli.folder / "elsewhere.html").as_uri()


def column(page, heading):
    number = page.locator("#table th").all_inner_texts().index(heading) + 1
    return [
        text.strip() for text in page.locator(f"#table td:nth-child({number})").all_inner_texts()
    ]


def chart(page, name, expression):
    drawn(page)
    return page.locator(name).first.evaluate(f"chart => {expression}")


def curves(page):
    return chart(page, "#curves", "chart.data.filter(t => t.name).map(t => t.name)")


def zoom(page, name="#curves"):
    page.locator(name).scroll_into_view_if_needed()
    box = page.locator(f"{name} .nsewdrag").bounding_box()
    for x, y, action in ((0.3, 0.1, page.mouse.down), (0.6, 0.9, page.mouse.up)):
        page.mouse.move(box["x"] + x * box["width"], box["y"] + y * box["height"], steps=3)
        action()
    page.wait_for_function(f"() => !document.querySelector('{name}').layout.xaxis.autorange")
    return x_range(page, name)


def x_range(page, name="#curves"):
    return chart(page, name, "chart._fullLayout.xaxis.range")


def test_best_ties_sorting_filters_and_zoom(cli, visit):
    finals = {0.5: (0.2, 0.3, 0.4), 10: (0.35, 0.5, 0.6), 2: (0.7, 0.8, 0.9), 0.1: (math.inf,) * 3}
    for radius, ends in finals.items():
        write_run(cli.folder / "runs", "pgdot", [curve(20, end) for end in ends], radius=radius)
    write_run(cli.folder / "runs", "pgd", [curve(), curve(), curve()], radius=2)
    page = visit(report(cli))
    expect(page.locator("#verdict")).to_contain_text("pgdot radius=0.5, at 0.3 [0.2, 0.4]")
    assert column(page, "radius") == ["2", "0.1", "0.5", "2", "10"]
    assert [mark[1:].strip() for mark in column(page, "")] == ["", "", "★", "", "≈"]
    assert chart(page, "#heat", "chart.data[0].z") == [[None, None, 2, None], [None, 0.3, 0.8, 0.5]]
    bars = "chart.data.filter(t => t.y[0] === 0.3 && t.error_y).map(t => t.error_y.array[0])"
    assert chart(page, "#against > :last-child", bars) == [pytest.approx(0.1)]

    for expected in (["0.5", "10", "2", "2", "0.1"], ["0.1", "2", "2", "10", "0.5"]):
        page.get_by_role("button", name="final loss").click()
        assert column(page, "radius") == expected

    low, high = zoom(page)
    assert 15 < low < high < 75
    page.get_by_label("0.5", exact=True).uncheck()
    page.get_by_label("pgd", exact=True).uncheck()
    page.get_by_label("log axis").check()
    assert set(curves(page)) == {f"pgdot radius={r}" for r in (0.1, 2, 10)}
    expect(page.locator("#verdict strong")).to_have_text("pgdot radius=10")
    assert chart(page, "#curves", "chart._fullLayout.yaxis.type") == "log"
    assert x_range(page) == [low, high]

    page.get_by_label("Rank by").select_option("escape step")
    expect(page.locator("#verdict")).to_contain_text("1 other row cannot be told from it")
    page.get_by_label("pgdot", exact=True).uncheck()
    expect(page.locator("#verdict")).to_have_text("No row passes the filters.")
    assert curves(page) == []


def test_histories_trials_and_the_command_on_a_phone(cli, visit):
    cli.train("-m problem=staircase optimizer=gd,pgdot escape=none,plateau num_seeds=2")
    page = visit(report(cli), width=390)
    assert page.evaluate("() => document.documentElement.scrollWidth") == 390
    page.get_by_label("Show pgdot", exact=True).click()
    assert "perturbations" in chart(page, "#events", "chart.data.map(t => t.name)")
    assert chart(page, "#gradient", "chart.data.at(-1).y") == [0.01, 0.01]
    left, right = (chart(page, name, "chart.data.at(-1).y") for name in ("#left", "#right"))
    assert left[0] == 0 < right[0] and chart(page, "#p_left", "chart.data.at(-1).y[0]") > 0.99
    expect(page.locator("#commands pre")).to_contain_text("optimizer=pgdot escape=none")
    page.get_by_label("Show gd escape=plateau").click()
    assert "trial kept" in chart(page, "#events", "chart.data.map(t => t.name)")
    page.get_by_label("Curve").select_option("gradient norm")
    assert chart(page, "#curves", "chart.layout.yaxis.title.text") == "gradient norm"


def test_curves_against_gradients_and_seconds(cli, visit):
    cli.train("problem=staircase optimizer=pgdot steps=200")
    last, page = pd.read_csv(cli.run().folder.metrics).iloc[-1], visit(report(cli))
    assert last.grad_evals > last.step
    for cost in ("grad_evals", "seconds", "step"):
        page.locator("#cost").select_option(cost)
        assert chart(page, "#curves", "chart.data.at(-1).x.at(-1)") == pytest.approx(last[cost])


def test_names_stay_text(cli, visit):
    for value in (NASTY, "plain"):
        write_run(cli.folder / "runs", NASTY, [curve(10)], problem=NASTY, **{NASTY: value})
    write_run(cli.folder / "runs", "other", [curve(10)], problem=NASTY)
    failed = write_run(cli.folder / "runs", "a", [curve(10)], problem=NASTY, status="failed")
    failed.write_summary(failed.read_summary() | {"error": NASTY})
    page = visit(report(cli))
    assert page.title() == "pgdot report: runs" and page.locator("b").count() == 0
    assert column(page, "optimizer").count(NASTY) == 2
    expect(page.locator("#troubles li")).to_contain_text(NASTY)
    assert page.locator("#heat .xtitle").text_content() == NASTY.rpartition(".")[2]
    page.locator("#curves").scroll_into_view_if_needed()
    page.locator("#curves .point").first.hover(force=True)
    page.get_by_label("other", exact=True).uncheck()
    page.get_by_label("a", exact=True).uncheck()
    drawn(page)
    page.locator("#curves .point").nth(2).hover(force=True)
    expect(page.locator("#curves .hovertext")).to_contain_text(NASTY)


def test_a_live_curve_grows_and_the_zoom_and_filters_survive(cli, visit):
    (cli.folder / "runs").mkdir()
    code = "import sys; from pgdot.cli.main import main; sys.exit(main())"
    command = [sys.executable, "-c", code, "report", "--serve", "--port=0"]
    server = subprocess.Popen(command, stdout=subprocess.PIPE, text=True)
    line = "-m problem=staircase optimizer=gd,pgd steps=100000000 log_every=10 checkpoint_seconds=0"
    sweep = spawn(cli.folder, line)
    try:
        page = visit(re.search(r"http\S+", server.stdout.readline())[0])
        expect(page.locator("#statuses")).to_contain_text("1 running, 1 pending")
        expect(page.locator("#legend")).to_contain_text("gd (running)")
        page.get_by_label("pgd", exact=True).uncheck()
        drawn(page)
        last = "document.getElementById('curves').data.at(-1).x.at(-1)"
        zoomed, end = zoom(page), page.evaluate(f"() => {last}")
        page.wait_for_function(f"() => {last} > {end}")
        assert x_range(page) == zoomed and column(page, "optimizer") == ["gd"]

        os.killpg(sweep.pid, signal.SIGKILL)
        expect(page.locator("#troubles")).to_contain_text("interrupted")
        assert x_range(page) == zoomed
        page.goto("about:blank")
        server.send_signal(signal.SIGINT)
        assert server.wait(30) == 0
    finally:
        for process in (server, sweep):
            process.kill()
            process.communicate()


def test_each_initialization_has_its_panel_and_its_best_row(cli, visit):
    finals = {"trap": {"adam": 2, "pgdot": 0.4}, "usual": {"adam": 0.1, "pgdot": 0.3}}
    for start, ends in finals.items():
        for optimizer, end in ends.items():
            write_run(cli.folder / "runs", optimizer, [curve(20, end)], start=start)
    page = visit(report(cli))
    assert page.locator("#verdict strong").all_inner_texts() == ["pgdot", "adam"]
    titles = page.locator("#panels h3").all_inner_texts()
    assert titles == ["initialization=trap", "initialization=usual"]
    looks = "[chart.data.map(t => [t.name, t.line.color]), chart._fullLayout.yaxis.range]"
    first, second = (chart(page, f"#panels > :nth-child({n}) .chart", looks) for n in (1, 2))
    assert first == second and len({colour for _, colour in first[0]}) == 2
    expect(page.locator("#table tr.best")).to_have_count(2)
    shown = "chart.data.flatMap(t => t.y).sort()"
    page.get_by_label("Show adam initialization=usual").click()
    assert chart(page, "#against > *", shown) == [0.1, 0.3]
    page.get_by_label("usual", exact=True).uncheck()
    expect(page.locator("#panels > *")).to_have_count(1)
    assert chart(page, "#against > *", shown) == [0.4, 2]


def test_the_curves_show_before_plotly_has_loaded_and_then_give_way_to_it(cli, browser, visit):
    for name in ("adam", "pgdot"):
        write_run(cli.folder / "runs", name, [curve(20)])
    page = visit(report(cli))
    assert len(curves(page)) == 2 and not page.locator(".still").count()

    text = (cli.folder / "elsewhere.html").read_text(encoding="utf-8")
    loading = browser.new_page()
    loading.set_content(text[: text.index("<script>/**")])  # as far as Plotly
    assert loading.locator("#curves .still polyline[stroke-width]").count() == 2
    assert "0" in loading.locator("#curves .still text").all_text_contents()
    loading.close()


def ranges(page, number=1):
    name = f"#panels > :nth-child({number}) .chart"
    return chart(page, name, "[chart._fullLayout.xaxis.range, chart._fullLayout.yaxis.range]")


def two_panels(root):
    for start, end in (("trap", 0.4), ("usual", 0.1)):
        write_run(root, "pgdot", [curve(20, end)], start=start)


def test_a_double_click_shows_the_whole_present_chart(cli, visit):
    two_panels(cli.folder / "runs")
    for start in ("trap", "usual"):
        write_run(cli.folder / "runs", "gd", [[50 + x for x in curve(20)]], "other", start)
    page = visit(report(cli))
    page.get_by_label("Problem").select_option("staircase")
    whole = ranges(page)
    assert whole[1][0] < 0.1 < 2 < whole[1][1] < 3
    zoom(page)
    assert ranges(page) != whole
    page.wait_for_timeout(400)  # or Plotly takes the drag for the first click
    page.locator("#curves .nsewdrag").dblclick(force=True)
    page.wait_for_function("() => document.getElementById('curves').layout.xaxis.autorange")
    assert ranges(page) == whole
    page.get_by_label("log axis").check()
    low, high = (10**end for end in ranges(page, 2)[1])
    assert 0.05 < low < 0.1 < 2 < high < 3


def panels_are_whole(page):
    page.wait_for_function(
        "() => [...document.querySelectorAll('#panels .chart')]"
        ".every(chart => Math.abs(chart._fullLayout?.width - chart.clientWidth) < 2)"
    )
    return page.locator("#panels .chart").count()


def test_a_live_page_gets_a_second_panel_whole_and_keeps_its_vertical_zoom(cli, visit):
    write_run(root := cli.folder / "runs", "pgdot", [curve(20, 0.4)], start="trap")
    code = "import sys; from pgdot.cli.main import main; sys.exit(main())"
    command = [sys.executable, "-c", code, "report", "--serve", "--port=0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            page = visit(re.search(r"http\S+", server.stdout.readline())[0])
            two_panels(root)
            expect(page.locator("#panels > *")).to_have_count(2)
            assert panels_are_whole(page) == 2

            zoom(page)
            zoomed, other = ranges(page), ranges(page, 2)
            write_run(root, "adam", [curve(20, 0.08)], start="trap")
            expect(page.locator("#legend")).to_contain_text("adam")
            assert ranges(page, 2)[1][0] < other[1][0]
            assert ranges(page) == zoomed
            page.goto("about:blank")
        finally:
            server.kill()


def test_panels_are_whole_after_a_resize_and_another_problem(cli, visit):
    two_panels(cli.folder / "runs")
    write_run(cli.folder / "runs", "gd", [curve(20)], "other")
    page = visit(report(cli))
    page.set_viewport_size({"width": 1300, "height": 1000})
    assert panels_are_whole(page) == 1
    page.get_by_label("Problem").select_option("staircase")
    assert panels_are_whole(page) == 2


def test_a_reload_keeps_the_view_and_copy_gives_a_sign(cli, visit):
    cli.train("-m problem=staircase optimizer=gd,pgd,pgdot steps=100")
    page = visit(report(cli))
    page.get_by_label("Curve").select_option("gradient norm")
    page.get_by_label("pgd", exact=True).uncheck()
    page.get_by_label("Show gd", exact=True).click()
    page.reload()
    assert chart(page, "#curves", "chart.layout.yaxis.title.text") == "gradient norm"
    assert column(page, "optimizer") == ["gd", "pgdot"]
    expect(page.locator("#events-note")).to_contain_text("has had no perturbations")
    page.get_by_label("Show pgdot", exact=True).click()
    expect(page.locator("#occupation-note")).to_contain_text("L includes the ties")
    page.get_by_role("button", name="Copy").click()
    expect(page.locator("#commands button")).to_have_text(re.compile("Copied|Selected"))


def test_the_cameras_picture_has_a_legend(cli, visit):
    two_panels(cli.folder / "runs")
    page = visit(report(cli))
    svg = chart(page, "#curves", "Plotly.toImage(pictureOf(chart), {format: 'svg'})")
    assert "legendtext" in svg
    page.locator("#curves").hover()
    with page.expect_download() as download:
        page.locator("#curves .modebar-btn").last.click()
    assert download.value.suggested_filename == "pgdot.png"


def test_a_phone_shows_whole_intervals(cli, visit):
    for radius in (0.1, 0.2):
        ends = [curve(20, end) for end in (0.1234, 0.2345, 0.3456)]
        write_run(cli.folder / "runs", "pgdot", ends, radius=radius, cooldown=int(100 * radius))
    page = visit(report(cli), width=340)
    edges = "cells => cells.map(cell => cell.getBoundingClientRect().right)"
    assert max(page.locator("#table td").evaluate_all(edges)) <= 340


def test_a_live_zoom_stays_on_its_panel_and_keeps_its_kind_of_axis(cli, visit):
    write_run(root := cli.folder / "runs", "gd", [curve(20, 0.4)], start="usual")
    with serving(root) as server:
        page = visit(server.url)
        zoom(page)
        zoomed = ranges(page)
        write_run(root, "pgdot", [curve(20, 1e-6)], start="usual")
        expect(page.locator("#legend")).to_contain_text("pgdot")
        assert ranges(page) == zoomed

        write_run(root, "gd", [curve(20)], start="trap")
        expect(page.locator("#panels h3").first).to_have_text("initialization=trap")
        assert ranges(page, 2) == zoomed
        assert ranges(page, 1) != zoomed
        page.goto("about:blank")


def test_paths_zoom_obey_the_filters_and_tell_optimizers_apart(cli, visit):
    cli.train("-m problem=linear_quadratic optimizer=gd,pgd,pgdot record=[x] log_every=10")
    totals = {run.summary["optimizer"]: run.summary["perturbations"][0] for run in cli.runs()}
    page, name = visit(report(cli)), "#maps .chart"
    assert chart(page, name, "chart.data[0].type") == "contour"
    hollow = "chart.data.filter(t => t.x.length && t.marker?.symbol.endsWith('-open'))"
    for look in ("color", "symbol", "size"):
        first, second = chart(page, name, f"{hollow}.map(t => t.marker.{look})")
        assert first != second
    expect(page.locator("#maps .legend")).to_contain_text(f"pgd, {totals['pgd']} perturbations")

    zoomed = zoom(page, name)
    page.get_by_label("pgd", exact=True).uncheck()
    assert chart(page, name, "chart.data.filter(t => t.name).map(t => t.name)") == ["gd", "pgdot"]
    assert x_range(page, name) == zoomed


def test_a_tick_shows_its_count_and_a_solid_curve_hides_no_other(cli, visit):
    cli.train("-m problem=staircase optimizer=pgd,pgdot log_every=100")
    page = visit(report(cli))
    assert curves(page) == ["pgdot", "pgd"]
    page.get_by_label("Show pgdot", exact=True).click()
    drawn(page)
    counts = page.locator("#events .textpoint").all_text_contents()
    (run,) = (run for run in cli.runs() if run.summary["optimizer"] == "pgdot")
    assert sum(map(int, counts)) == run.summary["perturbations"][0] > 0


@pytest.mark.parametrize(
    ("shift", "kind", "words"),
    [(-1, "log", "leaves out 9 points at or under 0"), (-3, "linear", "cannot be logarithmic")],
)
def test_a_log_axis_says_what_it_cannot_show(cli, visit, shift, kind, words):
    write_run(cli.folder / "runs", "gd", [[loss + shift for loss in curve(20)]])
    page = visit(report(cli))
    page.get_by_label("log axis").check()
    assert chart(page, "#curves", "chart._fullLayout.yaxis.type") == kind
    expect(page.locator("#curves-note")).to_contain_text(words)


def test_a_bookmark_opens_in_a_tab_that_has_the_page(cli, visit):
    for optimizer in ("gd", "pgd"):
        write_run(cli.folder / "runs", optimizer, [curve(20)])
    page = visit(report(cli))
    page.get_by_label("pgd", exact=True).uncheck()
    bookmark = page.url
    page.get_by_label("pgd", exact=True).check()
    page.goto(bookmark)
    expect(page.get_by_label("pgd", exact=True)).not_to_be_checked()
    assert curves(page) == ["gd"]
