"""The real W&B client, against a server on loopback."""

import json
import os
import shlex
import signal
import subprocess
import sys

import pandas as pd
import pytest
import wandb
from support import wandb_files
from support.command import PLUGINS, interrupt, metrics, running, spawn, wait_until
from support.wandb_service import Service

pytestmark = pytest.mark.slow
SHORT = "problem=staircase num_seeds=2 steps=200 block_steps=30 logger=wandb"
ONLINE = f"{SHORT} logger.mode=online"


@pytest.fixture
def service(monkeypatch, tmp_path):
    wandb.teardown()
    with Service() as server:
        monkeypatch.delenv("WANDB_MODE")
        monkeypatch.setenv("WANDB_BASE_URL", server.url)
        monkeypatch.setenv("WANDB_API_KEY", "0" * 40)
        for name in ("HOME", "WANDB_CONFIG_DIR", "WANDB_CACHE_DIR", "WANDB_DATA_DIR"):
            monkeypatch.setenv(name, str(tmp_path))
        yield server
        wandb.teardown()
        server.shutdown()


def assert_whole(service, run):
    """The service has every logged loss once, under one rising counter."""
    history = service.history(run.summary["wandb_id"])
    assert [row["_step"] for row in history] == list(range(len(history)))
    logged = [(row["step"], row["loss"]) for row in history if "loss" in row]
    assert logged == list(metrics(run).groupby("step").loss.median().items())


def sync(run):
    for folder in sorted(run.folder.path.glob("wandb/offline-run-*")):
        subprocess.run([sys.executable, "-m", "wandb", "sync", folder], check=True, timeout=100)


def test_a_sweep(cli, service, monkeypatch):
    monkeypatch.setenv("WANDB_MODE", "online")
    monkeypatch.setenv("WANDB_PROJECT", "from the environment")
    assert service.url in cli.train(f"-m {SHORT} optimizer=adam,pgdot logger.tags=[a]").err
    for run in cli.runs():
        assert_whole(service, run)
        stored = service.runs[run.summary["wandb_id"]]
        assert (stored["project"], stored["tags"]) == ("from the environment", ["a"])
        assert (stored["groupName"], stored["exit"]) == (run.summary["sweep"], 0)
    assert len(service.runs) == 2


@pytest.mark.parametrize("line", [ONLINE, SHORT], ids=["online", "offline, then synced"])
def test_a_resumed_run_is_one_run_in_its_first_group(cli, service, monkeypatch, line):
    first = interrupt(cli, monkeypatch, line).summary["sweep"]
    cli.train(line)
    if line == SHORT:
        assert not service.requests
        sync(cli.run())
    assert_whole(service, cli.run())
    assert [run["groupName"] for run in service.runs.values()] == [first]


def test_a_killed_offline_run_syncs_whole_and_a_csv_logger_loses_nothing(cli, service):
    # Compiled steps would end the run before its first checkpoint.
    line = "problem=staircase optimizer=gd steps=20000 log_every=500 checkpoint_seconds=0.2"
    line += " compiled=false"
    line += " logger=wandb logger._target_=pytorch_lightning.loggers.CSVLogger"
    process = spawn(cli.folder, line)
    wait_until(lambda: any(run.summary["steps"] for run in running(cli.folder / "runs")))
    os.killpg(process.pid, signal.SIGKILL), process.wait()
    assert "Resuming" in cli.train(line).err
    sync(run := cli.run())
    assert_whole(service, run)
    logged = pd.concat(map(pd.read_csv, run.folder.path.glob("logger/**/metrics.csv")))
    assert set(logged.step) == set(metrics(run).step)


@pytest.mark.parametrize("way", ["", "num_workers=0"], ids=["own loop", "Trainer"])
def test_a_run_that_is_killed_as_its_log_closes_syncs_whole(cli, service, way):
    line = f"problem=rows optimizer=adam epochs=3 logger=wandb {way}"
    program = (
        "import os, sys, wandb; from pgdot.cli.main import main; "
        "wandb.Run.finish = lambda *_, **__: os.killpg(0, 9); main(sys.argv[1:])"
    )
    command = [sys.executable, "-c", program, "train", *line.split(), PLUGINS]
    assert subprocess.run(command, start_new_session=True).returncode == -signal.SIGKILL
    assert cli.run().status == "interrupted"
    cli.train(line, PLUGINS)
    sync(run := cli.run())
    assert run.status == "finished"
    assert_whole(service, run)


def test_a_deleted_run_gets_a_new_id(cli, service, monkeypatch):
    service.deleted.add(old := interrupt(cli, monkeypatch, ONLINE).summary["wandb_id"])
    monkeypatch.setenv("WANDB_INIT_TIMEOUT", "5")  # the client retries for that long
    wandb.teardown()
    assert "was deleted" in cli.train(ONLINE).err
    new = cli.run().summary["wandb_id"]
    assert new != old and service.history(new)[-1]["step"] == 200


def test_an_outage_at_the_start_logs_offline(cli, service, monkeypatch):
    monkeypatch.setenv("WANDB_INIT_TIMEOUT", "2")
    service.fails = "always"
    result = cli.train(ONLINE)
    assert "Logging offline" in result.err and "W&B failed" not in result.err
    service.fails = None
    sync(cli.run())
    assert_whole(service, cli.run())


def test_an_outage_in_mid_run_holds_up_no_sweep(cli, service, monkeypatch):
    monkeypatch.setenv("WANDB_FINISH_TIMEOUT", "1")
    service.fails = "streams"
    result = cli.train(f"-m {ONLINE} optimizer=adam,pgdot")
    assert "2 finished" in result.out and result.err.count("wandb sync") == 2
    service.fails = None
    advice = shlex.split(result.err.partition("the rest: ")[2].splitlines()[0])
    subprocess.run([sys.executable, "-m", *advice], check=True, timeout=100)
    assert_whole(service, cli.runs()[0])


def test_sigterm_ends_a_run_during_an_outage(cli, service):
    line = "problem=wells problem._target_=fixtures.slow steps=1e5 logger=wandb logger.mode=online"
    process = spawn(cli.folder, line, PLUGINS)
    try:
        wait_until(lambda: running(cli.folder / "runs"))
        service.fails = "always"
        os.kill(process.pid, signal.SIGTERM)
        process.communicate(timeout=100)
    finally:
        process.kill()
    assert process.returncode == 130 and cli.run().status == "interrupted"


@pytest.mark.parametrize("mode", ["disabled", "offline"])
def test_the_environment_can_forbid_uploads(cli, service, monkeypatch, mode):
    monkeypatch.setenv("WANDB_MODE", mode)
    cli.train(ONLINE)
    assert len(wandb_files.read(cli.run())) == (mode == "offline")
    assert f"WANDB_MODE={mode}" in cli("dashboard --entity team", expect=2).err
    assert not service.requests


def test_saving_the_dashboard_twice_updates_it(cli, service, monkeypatch):
    monkeypatch.setenv("WANDB_ENTITY", "team")
    monkeypatch.setenv("WANDB_PROJECT", "ours")
    links = cli("dashboard").out
    for view in service.views.values():
        view["displayName"] = "outdated"
    assert cli("dashboard").out == links and links.count("/team/ours?nw=") == 8
    assert len({view["displayName"] for view in service.views.values()}) == len(service.views) == 8


def test_a_view_that_the_service_refuses_gives_a_short_error(cli, service):
    def refuse(given):
        raise LookupError("no such project")

    service.on_UpsertView2 = refuse
    error = cli("dashboard --entity team --project ours", expect=2).err
    assert "W&B did not save the view (" in error and "the project team/ours exists" in error


def test_an_agents_run_keeps_the_options_that_are_not_swept(cli, service, monkeypatch):
    chosen = {"wandb_version": 1, "optimizer": {"value": "pgd"}, "optimizer.radius": {"value": 0.5}}
    (cli.folder / "chosen.yaml").write_text(json.dumps(chosen))
    monkeypatch.setenv("WANDB_SWEEP_PARAM_PATH", str(cli.folder / "chosen.yaml"))
    monkeypatch.setenv("WANDB_SWEEP_ID", "sweep1")
    monkeypatch.setenv("WANDB_RUN_ID", "trial1")
    cli.train(f"{ONLINE} optimizer=pgd optimizer.radius=0.5")
    config = json.loads(service.runs["trial1"]["config"])
    assert config["optimizer"]["value"] == "pgd"
    assert config["optimizer_options"]["value"] == cli.run().config["optimizer"]
