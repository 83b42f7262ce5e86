"""The interactive page's data, and the server of the live one. Its script has browser tests."""

import base64
import http.client
import itertools
import json
import os
import random
import shutil
import socket

import numpy as np
import pytest
import yaml
from support.command import ROOT
from support.made_up import curve, write_run
from support.serving import serving

from pgdot.analysis.figures.plot_styles import styles_of
from pgdot.analysis.html.contents import Contents
from pgdot.analysis.html.live import Watch
from pgdot.analysis.stats.failed_runs import usable_runs


def data(root):
    return json.loads(json.dumps(Contents(root, usable_runs(root)).whole(), allow_nan=False))


def rows(root):
    return [row for sweep in data(root)["index"]["sweeps"] for row in sweep["rows"]]


def unpack(text):
    return np.frombuffer(base64.b64decode(text[1:]), f"<f{text[0]}").tolist()


def test_rows_are_in_numerical_order_in_status_too(cli):
    for radius in (0.5, 10, 2, 0.1, 1e-5):
        write_run(cli.folder / "runs", "pgd", [curve(10)], radius=radius)
    expected = [f"radius={radius}" for radius in (1e-5, 0.1, 0.5, 2, 10)]
    assert [row["label"].split()[1] for row in rows(cli.folder / "runs")] == expected
    assert [word for word in cli("status").out.split() if "radius" in word] == expected


@pytest.mark.parametrize(
    "sizes", [(3, 1, 1), (2, 3, 1), (1, 4, 1), (3, 4, 2), (1, 12, 2), (10, 2, 1)]
)
def test_no_two_rows_share_a_colour_and_a_marker_means_one_optimizer(tmp_path, sizes):
    grid = list(itertools.product(*map(range, sizes)))
    for name, radius, lr in grid:
        write_run(tmp_path, f"o{name}", [curve(10)], radius=radius, lr=lr)
    colours, markers, _ = zip(*(row["look"] for row in rows(tmp_path)), strict=True)
    assert len(set(colours)) == len(grid)
    assert len(set(markers)) == len(set(zip(markers, (name for name, *_ in grid), strict=True)))
    assert len(set(markers)) == sizes[0]


def test_looks_stay_put_when_a_later_command_adds_rows(tmp_path):
    def looks():
        return {row["id"]: tuple(row["look"]) for row in rows(tmp_path)}

    def run(command, optimizer, **options):
        folder = write_run(tmp_path, optimizer, [curve(10)], **options)
        folder.write_summary(folder.read_summary() | {"sweep": f"20260101-00000{command}"})

    for optimizer, radius in itertools.product(("pgd", "pgdot"), (0.1, 0.2, 0.4)):
        run(0, optimizer, radius=radius)
    for optimizer in ("pgdot", "mine", "sgd"):
        run(1, optimizer, problem="mnist")
    before = looks()
    run(2, "adam", problem="mnist")
    run(3, "pgd", radius=0.05)
    assert before.items() <= looks().items()
    assert len({look[0] for name, look in looks().items() if "mnist" in name}) == 4


def test_only_rows_whose_losses_mean_the_same_compete(tmp_path):
    for instance, dim in itertools.product((0, 1), (4, 8)):
        problem = {"name": "airy", "instance_seed": instance, "dim": dim}
        write_run(tmp_path, "pgd", [curve(10)], problem=problem, radius=1)
        write_run(tmp_path, "adam", [curve(10)], problem=problem)
    sweeps = data(tmp_path)["index"]["sweeps"]
    titles = [f"airy dim={dim} instance_seed={i}" for dim in (4, 8) for i in (0, 1)]
    assert sorted(" ".join(sorted(sweep["title"].split())) for sweep in sweeps) == titles
    assert [key["name"] for key in sweeps[0]["keys"]] == ["optimizer"]


def test_runs_of_other_lengths_do_not_compete(cli):
    cli.train("-m problem=staircase optimizer=gd steps=20,40")
    assert [row["condition"] for row in rows(cli.folder / "runs")] == ["steps=20", "steps=40"]


def test_an_unfinished_run_has_a_curve_but_no_outcome(tmp_path):
    write_run(tmp_path, "a", [curve(10, 1e-60)], status="running")
    (found,) = data(tmp_path)["results"].values()
    assert unpack(found["curves"]["columns"]["loss"]) == curve(10, 1e-60)
    assert (found["status"], found["outcomes"]) == ("interrupted", {})


def test_runs_of_the_first_release_show_all_that_they_have():
    for found in data(ROOT / "tests/released/fe96083/finished")["results"].values():
        assert set(found["outcomes"]) == {"final_loss", "test_loss", "test_accuracy", "escape_step"}
        assert {"loss", "grad_norm", "perturbations"} < set(found["curves"]["columns"])
        assert (found["threshold"], found["occupation"]) == (0.1, None)


@pytest.mark.slow
def test_no_damage_is_fatal(cli):
    root, chance = cli.folder / "runs", random.Random(0)
    write_run(root, "whole", [curve(10)] * 2)
    model = write_run(root, "damaged", [curve(10)] * 2, radius=1)
    junk = [None, "x", -1, 0, 1.5, [], ["x", 1], [1], {}, {"a": [1]}, [[1], [2]]]
    files = {"summary.json": json.loads, "config.yaml": yaml.safe_load}
    for name, load in files.items():
        whole = load((model.path / name).read_text()) | {"log_every": 1, "plateau_trials": 1}
        for i, (key, value) in enumerate(itertools.product(whole, junk)):
            copy = shutil.copytree(model.path, root / f"{name}-{i}")
            (copy / name).write_text(json.dumps(whole | {key: value}))
    for i, name in enumerate([*files, "metrics.csv", "occupation.csv"] * 12):
        copy, text = shutil.copytree(model.path, root / f"cut-{i}"), model.metrics.read_bytes()
        text = (copy / name).read_bytes() if (copy / name).exists() else text
        (copy / name).write_bytes(text[: chance.randrange(len(text))] + b"\xff\0" * (i % 3 == 0))
    index = data(root)["index"]
    assert sum(index["statuses"].values()) == len(list(root.glob("*/summary.json")))
    assert index["statuses"]["unreadable"] > 100 and index["troubles"][0]["status"] == "unreadable"
    assert any(row["label"].startswith("whole") for row in rows(root))
    assert "unreadable" in cli("status", expect=1).out


def test_a_refresh_reads_and_sends_only_what_changed(tmp_path):
    same, _ = (write_run(tmp_path, name, [curve(10)]) for name in "ab")
    watch = Watch(tmp_path)
    first = watch.changes()
    assert watch.changes(first["version"]) == {"version": first["version"]}

    # Spoil a file behind its stamp's back: a second reading would show.
    before = same.metrics.stat()
    same.metrics.write_bytes(b"x" * before.st_size)
    os.utime(same.metrics, ns=(before.st_atime_ns, before.st_mtime_ns))
    changed = write_run(tmp_path, "b", [curve(50)])
    second = watch.changes(first["version"])
    assert list(second["results"]) == [changed.path.name]
    assert second["index"]["statuses"] == {"finished": 2}
    assert len(watch.changes("of-another-server")["results"]) == 2

    shutil.rmtree(changed.path)
    assert watch.changes(second["version"])["index"]["statuses"] == {"finished": 1}


def test_a_killed_run_is_noticed_and_nothing_is_written(tmp_path):
    def files():
        return {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*")}

    folder, watch = write_run(tmp_path, "a", [curve(10)], status="running"), Watch(tmp_path)
    with folder.locked(wait=True):
        before = files()
        assert watch.changes()["index"]["statuses"] == {"running": 1} and files() == before
    before = files()
    assert watch.changes()["index"]["statuses"] == {"interrupted": 1} and files() == before


def test_it_serves_the_report_alone_and_only_to_this_machine(tmp_path):
    run = write_run(tmp_path, "a", [curve(10)]).path.name
    with serving(tmp_path) as server:
        host, port = server.server_address

        def status(path, **headers):
            connection = http.client.HTTPConnection(host, port)
            connection.request("GET", path, headers=headers)
            with connection.getresponse() as response:
                return response.read() and response.status

        assert host == "127.0.0.1"
        assert status("/") == status("/changes?since=x", Host="localhost:9000") == 200
        assert status(f"/{run}/config.yaml") == status("/../x") == status("/report.html") == 404
        assert status("/", Host="localhost.example") == 403


def test_bad_options_are_explained(cli):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        assert f"port {port} is in use" in cli(f"report . --serve --port {port}", expect=2).err
    assert "is not a folder" in cli("report nowhere --serve --port 0", expect=2).err
    assert "0 to 65535" in cli("report . --serve --port 70000", expect=2).err
    assert "add --serve" in cli("report . --port 1", expect=2).err


def test_runs_that_differ_only_in_log_every_do_not_compete(cli):
    cli.train("-m problem=staircase optimizer=pgdot steps=100 log_every=1,50")
    conditions = [row["condition"] for row in rows(cli.folder / "runs")]
    assert conditions == ["log_every=1", "log_every=50"]


def test_an_optimizer_looks_the_same_in_a_sweep_and_in_a_benchmark(tmp_path):
    for optimizer in ("pgdot", "pgd"):
        write_run(tmp_path, optimizer, [curve(10)])
    in_the_sweep = {row["label"]: tuple(row["look"]) for row in rows(tmp_path)}
    assert styles_of(["pgd", "pgdot"]) == in_the_sweep
    assert styles_of(["pgdot", "mine", "pgd"]).items() >= in_the_sweep.items()
