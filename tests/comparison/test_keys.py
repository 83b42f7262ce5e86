"""``search.`` and ``vary.`` reach any key, and one that does nothing is not reported as tuned."""

from pathlib import Path

import pandas as pd
import pytest
import yaml
from support.benchmarks import ROWS, TINY, benchmark, trained
from support.command import ROOT

import pgdot
from pgdot.comparison.search import SGD_RATES

pytestmark = pytest.mark.slow
LOOSE = """
import torch

class Drops(torch.optim.SGD):
    def __init__(self, params, lr, **others):
        super().__init__(params, lr)

class Stores(torch.optim.SGD):
    def __init__(self, params, lr, **others):
        super().__init__(params, lr)
        self.defaults.update(others)

class Sometimes(torch.optim.SGD):
    def __init__(self, params, lr, boost=1, idle_at=()):
        super().__init__(params, lr if lr in idle_at else boost * lr)
"""


def with_optimizer(text, line):
    Path("mine/optimizer").mkdir(parents=True, exist_ok=True)
    Path("mine/loose_ones.py").write_text(LOOSE)
    Path("mine/optimizer/mine.yaml").write_text(text)
    return benchmark(f"{TINY} optimizer=mine {line}", plugins="--config-dir=mine")


def test_the_schedule_the_batch_size_the_model_and_one_element_of_betas(cli):
    keys = {
        "scheduler.warmup": "interval(0,0.5)",
        "problem.batch_size": "8,32",
        "problem.n_hidden": "int(interval(2,9))",
        "betas.1": "interval(0.9,0.999)",
    }
    line = f"{ROWS} optimizer=adam scheduler=warmup_cosine tuning_runs=2 final_seeds=1"
    result = benchmark(line, *(f"search.{key}={text}" for key, text in keys.items()))
    row, tuning = result.table.iloc[0], result.tuning
    assert row.no_effect == ""
    for column in ("scheduler.warmup", "problem.batch_size", "problem.n_hidden", "optimizer.betas"):
        assert tuning[column].nunique() == 2
    assert list(tuning["optimizer.betas"]) == [(0.9, b) for b in tuning["optimizer.betas.1"]]
    assert result.final["scheduler.warmup"][0] == row["scheduler.warmup"]


def test_a_choice_of_files_which_an_optimizer_with_its_own_schedule_is_spared(cli):
    line = f"{TINY} optimizer=adam,schedule_free scheduler=step search.scheduler=cosine,one_cycle"
    schedulers = benchmark(line).tuning.groupby("optimizer").scheduler.agg(set)
    assert schedulers.to_dict() == {"adam": {"cosine", "one_cycle"}, "schedule_free": {"none"}}


def test_the_model_and_its_arguments(cli):
    line = "problem=mnist steps=1 optimizer=sgd tuning_runs=2 final_seeds=1 search.lr=0.1 model=cnn"
    result = benchmark(f"{line} search.model.width=1,2 val_share=0.01")
    assert set(result.tuning["model.width"]) == {1, 2}
    assert result.tuning.val_loss.nunique() == 2


def test_a_yaml_list_is_a_set_of_choices_unless_the_key_takes_a_list(cli):
    space = {"lr": [0.001, 0.1], "betas": [0.8, 0.9], "amsgrad": [True]}
    tuning = with_optimizer(
        yaml.dump({"_target_": "torch.optim.Adam", "_search_": space}), ""
    ).tuning
    assert set(tuning["optimizer.lr"]) == {0.001, 0.1}
    assert set(tuning["optimizer.betas"]) == {(0.8, 0.9)}
    assert set(tuning["optimizer.amsgrad"]) == {True}

    space = {"lr": 0.1, "betas": [[0.8, 0.9], [0.5, 0.6]], "scheduler": {"warmup": [0.5]}}
    text = yaml.dump({"_target_": "torch.optim.Adam", "_search_": space})
    tuning = with_optimizer(text, "scheduler=warmup_cosine").tuning
    assert set(tuning["optimizer.betas"]) == {(0.8, 0.9), (0.5, 0.6)}
    assert set(tuning["scheduler.warmup"]) == {0.5}


@pytest.mark.parametrize("target", ["loose_ones.Drops", "pytorch_optimizer.Lion"])
def test_a_keyword_that_the_optimizer_drops_is_refused(cli, target):
    with pytest.raises(pgdot.InputError, match=r"search\.nesterovs has no effect"):
        with_optimizer(f"_target_: {target}\nlr: 0.1\n", "search.nesterovs=1,2")
    assert not trained()


@pytest.mark.parametrize(
    ("text", "line", "idle"),
    [
        ("_target_: loose_ones.Stores", "search.beta=0.1,0.9", "beta"),
        ("_target_: torch.optim.SGD", "scheduler=one_cycle +scheduler.max_lr=0.1", "lr"),
        (
            "defaults: [adam_ot, _self_]\nbase_optimizer: {lr: 0.1}",
            "search.grad_threshold=99",
            "lr",
        ),
    ],
)
def test_a_key_that_is_never_used_or_is_overridden_is_not_reported_as_tuned(
    cli, capsys, text, line, idle
):
    row = with_optimizer(text, line).table.iloc[0]
    assert row.no_effect == idle
    assert f"{idle}=" not in row.settings
    assert f"{idle} has no effect" in capsys.readouterr().err


def test_a_key_that_acts_on_a_later_studys_winner_is_tuned(cli):
    def result(idle_at):
        text = yaml.dump({"_target_": "loose_ones.Sometimes", "idle_at": idle_at})
        line = "studies=3 final_seeds=1 search.boost=interval(1,2) search.lr=interval(0.01,0.1)"
        return with_optimizer(text, line)

    rates = result([]).tuning.sort_values("study")["optimizer.lr"].tolist()
    assert len(set(rates)) == 3 * 2
    assert result(rates[:4]).table.no_effect[0] == ""
    assert result(rates).table.no_effect[0] == "boost"


def test_a_winner_that_never_perturbed_is_a_warning(cli, capsys):
    line = f"{TINY} optimizer=pgdot,pgd,gd search.lr=0.001 search.pgd.grad_threshold=99"
    benchmark(f"{line} search.pgdot.grad_threshold=1e-12")
    (warning,) = (line for line in capsys.readouterr().err.splitlines() if "never pert" in line)
    assert "pgdot" in warning


def test_vary_changes_one_key_of_each_studys_winner(cli):
    line = f"{TINY} optimizer=momentum,adam studies=2"
    result = benchmark(line, "vary.momentum.momentum=0,0.3", "vary.adam.betas.0=0.5")
    assert set(result.final.columns) < set(result.varied.columns)
    both = result.varied.merge(
        result.final, on=["optimizer", "study", "seed"], suffixes=("", " won")
    )
    assert len(both) == len(result.varied) == 2 * 2 * 3
    assert both["optimizer.lr"].equals(both["optimizer.lr won"])
    assert set(both.query("varied == 'momentum'")["optimizer.momentum"]) == {0, 0.3}
    assert set(both.query("varied == 'betas.0'")["optimizer.betas"]) == {(0.5, 0.999)}
    table = pd.read_csv("benchmark/varied.csv").set_index("value")
    by_study = both[both["optimizer.momentum"] == 0.3].groupby("study").final_loss.median()
    assert table["median"][0.3] == pytest.approx(by_study.median())


def test_the_range_that_a_stored_benchmark_need_not_take_is_that_of_the_files():
    for name in ("gd", "pgd"):
        config = yaml.safe_load((ROOT / f"conf/optimizer/{name}.yaml").read_text())
        assert config["_search_"]["lr"] == SGD_RATES
