import json
import subprocess
import sys

import pytest
import wandb
import yaml
from pytorch_lightning.loggers import WandbLogger
from support import wandb_files
from support.command import ROOT, metrics
from wandb.sdk.launch.sweeps import utils as sweeps

SHORT = "problem=staircase num_seeds=3 steps=300 block_steps=100 logger=wandb"


def named_in(tree, field):
    if isinstance(tree, dict):
        own = tree.get(field, [])
        return {*([own] if isinstance(own, str) else own)} | named_in(list(tree.values()), field)
    return {n for item in tree for n in named_in(item, field)} if isinstance(tree, list) else set()


def test_one_offline_run_per_job_with_all_that_the_dashboard_names(cli):
    result = cli.train(f"-m {SHORT} optimizer=adam,pgdot")
    assert "wandb" not in result.err.lower()
    [(other, *_)], [(head, config, history, exits)] = map(wandb_files.read, cli.runs())
    assert head.run_id != other.run_id and head.run_group == other.run_group != "" and exits == [0]
    assert config["optimizer"]["radius"] == 0.04
    medians = metrics(cli.runs()[1]).groupby("step").median()
    for key in ("loss", "grad_norm", "perturbations"):
        assert {row["step"]: row[key] for row in history if key in row} == medians[key].to_dict()
    last = [row for row in history if "occupation/tie_share" in row][-1]
    for name in ("left", "right", "p_left"):
        assert last[f"occupation/{name}._type"] == "histogram"
        assert sum(last[f"occupation/{name}.values"]) == 3 * 4

    (view,) = json.loads(cli("dashboard runs --dry-run").out)
    logged = {key.partition(".")[0] for row in history for key in row}
    assert {"loss", "escape_step", "occupation/p_left"} < named_in(view, "metrics") <= logged
    assert named_in(view, "xAxis") <= logged
    filters = view["spec"]["section"]["runSets"][0]["filters"]["filters"]
    assert [config[f["key"]["name"]] for f in filters] == [f["value"] for f in filters] != []
    assert [config[key.removesuffix(".value")] for key in named_in(view, "groupBy")] == ["pgdot"]


def test_the_dashboard_is_saved_once_per_setting(cli, monkeypatch):
    from wandb_workspaces.workspaces import Workspace

    saved = []
    monkeypatch.setattr(Workspace, "save", lambda view: saved.append(view) or view)
    monkeypatch.setattr(Workspace, "url", "a link")
    assert cli("dashboard --entity me").out.count("a link") == len({v.name for v in saved}) == 8
    assert {(view.entity, view.project) for view in saved} == {("me", "pgdot")}


@pytest.mark.parametrize(("owner", "name"), [(wandb, "init"), (WandbLogger, "log_metrics")])
def test_a_failure_never_costs_the_run(cli, monkeypatch, owner, name):
    monkeypatch.setattr(owner, name, lambda *args, **kwargs: 1 / 0)
    assert cli.train(SHORT).err.count("W&B failed") == 1
    assert cli.run().status == "finished" and wandb.run is None


def test_online_resumes_under_one_id_and_falls_back_to_offline(cli, monkeypatch):
    asked, init = [], wandb.init

    def unreachable_service(**options):
        if options["mode"] == "online":
            asked.append((options["id"], options["resume"]))
            raise wandb.errors.CommError("no route")
        return init(**options)

    monkeypatch.setattr(wandb, "init", unreachable_service)
    assert "Logging offline" in cli.train(f"{SHORT} logger.mode=online").err
    cli.run().folder.write_summary({**cli.run().summary, "status": "interrupted"})
    cli.train(f"{SHORT} logger.mode=online")
    run_id = cli.run().summary["wandb_id"]
    assert asked == [(run_id, "allow")] * 2
    assert {head.run_id for head, *_ in wandb_files.read(cli.run())} == {run_id}


def test_the_command_line_of_the_agents_sweep_file(cli, monkeypatch):
    sweep = yaml.safe_load((ROOT / "examples/wandb_sweep.yaml").read_text())
    chosen = {"optimizer": {"value": "pgd"}, "optimizer.radius": {"value": 5e-05}}
    assert chosen.keys() == sweep["parameters"].keys()
    macros = sweeps.create_sweep_command_args({"args": chosen})
    macros |= {"env": [], "interpreter": [sys.executable], "program": [ROOT / sweep["program"]]}
    words = sweeps.create_sweep_command(sweep["command"])
    command = [w for word in words for w in (macros[word[2:-1]] if word[0] == "$" else [word])]
    monkeypatch.setenv("WANDB_SWEEP_ID", "sweep1")
    monkeypatch.setenv("WANDB_RUN_ID", "trial1")
    subprocess.run([*command, "logger.mode=offline", "steps=20"], check=True, capture_output=True)
    [(head, config, history, _)] = wandb_files.read(cli.run())
    assert (head.run_id, config["optimizer_name"]) == ("trial1", "pgd")
    assert (
        cli.run().settings["optimizer.radius"] == 5e-05 and sweep["metric"]["name"] in history[-1]
    )
