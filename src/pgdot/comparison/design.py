"""From a command to its entries, one for each problem and optimizer, all checked."""

import inspect
import math
from dataclasses import dataclass
from typing import Any

from omegaconf import DictConfig, OmegaConf

from pgdot.comparison import search
from pgdot.comparison.protocol import Protocol, is_of_the_test
from pgdot.comparison.record import Entry
from pgdot.comparison.rerun import without_folders
from pgdot.comparison.search import Range, Value
from pgdot.config import schema, spelling
from pgdot.config.composer import Composer, JobConfigs
from pgdot.config.resolve import OWN_SCHEDULE_KEY, SEARCH_KEY, to_settings
from pgdot.config.trainer_options import VAL_SHARE
from pgdot.errors import InputError
from pgdot.planning import load_data, plugins
from pgdot.planning.logged import check_logged
from pgdot.planning.plan import Plan, make_plan
from pgdot.results.labels import is_about_optimizer, short_name
from pgdot.sweep import placement

_ROWS = 50  # of a short final run with data, for its curves and its time to a target
_FINEST = 0.1  # of an epoch, or of a shorter run, between two rows


@dataclass
class Jobs:
    """An entry's runs, as overrides."""

    entry: Entry
    overrides: list[str]
    settings: schema.Settings  #: without any drawn value
    epochs: float = _ROWS  #: known once it is checked

    @property
    def has_data(self) -> bool:
        return isinstance(self.settings.problem, schema.WithData | schema.Lightning)

    def _with(self, values: dict[str, Value]) -> list[str]:
        needs_split = self.has_data and self.settings.val_share is None
        split = [f"val_share={VAL_SHARE}"] * needs_split
        return [*self.overrides, *split, *(f"++optimizer.{k}={v}" for k, v in values.items())]

    def tuning(self, values: dict[str, Value], protocol: Protocol) -> list[str]:
        seeds = f"seed={protocol.seed}", f"num_seeds={protocol.tuning_seeds}"
        return [*self._with(values), *seeds, *["skip_test=true"] * self.has_data]

    def final(self, values: dict[str, Value], protocol: Protocol) -> list[list[str]]:
        """With data each seed is a run, so that it has its own time, and its own core or node."""
        job, seeds = self._with(values), protocol.fresh_seeds
        if not self.has_data:
            return [[*job, f"seed={seeds[0]}", f"num_seeds={len(seeds)}"]]
        if self.epochs < _ROWS and "log_every" not in map(_key, self.overrides):
            spacing = max(_FINEST * min(1, self.epochs), 1 / math.ceil(_ROWS / self.epochs))
            job.append(f"log_every={spacing:.3g}")
        return [[*job, f"seed={seed}", "num_seeds=1"] for seed in seeds]


def _key(override: str) -> str:
    return override.lstrip("+").partition("=")[0]


def design(composer: Composer, master: DictConfig, protocol: Protocol) -> list[Jobs]:
    grid = composer.grid(master)
    if grid is None:
        raise InputError("a benchmark makes its own search: leave hydra/sweeper out")
    configs = JobConfigs(composer, master)
    found: list[Jobs] = []
    composed = [configs.task(job) for job in grid]
    every = [to_settings(*one) for one in composed]
    names = {settings.optimizer.name for settings in every}
    for job, (config, _), settings in zip(grid, composed, every, strict=True):
        swept = [o for o in job if any(o not in other for other in grid)]
        if config.optimizer.get(OWN_SCHEDULE_KEY):
            job, swept = _without_scheduler(job, configs), _not_of_the_scheduler(swept)
            if any(job == jobs.overrides for jobs in found):
                continue  # the schedulers are swept
            settings = to_settings(*configs.task(job))
        space = _space(config, settings, protocol, job, names)
        entry = Entry(
            problem=_label(settings.problem.name, swept, of_optimizer=False),
            optimizer=_label(settings.optimizer.name, swept, of_optimizer=True),
            space=space,
            draws=search.draws(space, protocol.tuning_runs if space else 1, protocol.seed),
        )
        found.append(jobs := Jobs(entry, job, settings))
        entry.select = protocol.select or ("val_loss" if jobs.has_data else "loss")
    _check_names([jobs.entry for jobs in found], protocol)
    load_data.begin_command(object())
    for jobs in found:
        try:
            _check(jobs, protocol, configs, master)
        except InputError as error:
            raise InputError(f"{jobs.entry.optimizer} on {jobs.entry.problem}: {error}") from None
    return found


def _not_of_the_scheduler(overrides: list[str]) -> list[str]:
    return [o for o in overrides if _key(o).partition(".")[0] != "scheduler"]


def _without_scheduler(job: list[str], configs: JobConfigs) -> list[str]:
    """An experiment may have set one too."""
    job = _not_of_the_scheduler(job)
    node = configs.task(job)[0].get("scheduler") or {}
    return [*job, *(f"scheduler.{key}=null" for key in node if node[key] is not None)]


def _label(name: str, swept: list[str], of_optimizer: bool) -> str:
    """Whatever else is swept makes another optimizer, or another problem."""
    chosen = {_key(override): override.partition("=")[2] for override in swept}
    if not of_optimizer and "problem" not in chosen:
        name = chosen.pop("experiment", name)
    details = [
        f"{short_name(_key(o))}={without_folders(o).partition('=')[2].strip(chr(39))}"
        for o in swept
        if _key(o) in chosen.keys() - {"problem", "optimizer"}
        and is_about_optimizer(_key(o)) == of_optimizer
    ]
    return " ".join([name, *details])


def _space(
    config: DictConfig,
    settings: schema.Settings,
    protocol: Protocol,
    job: list[str],
    names: set[str],
) -> dict[str, Range]:
    node: Any = OmegaConf.to_container(config.optimizer, resolve=True)
    name, own = settings.optimizer.name, node.get(SEARCH_KEY) or {}
    if not isinstance(own, dict):
        raise InputError(f"{SEARCH_KEY} of {name} needs keys, as in lr: {search.LEARNING_RATES}")
    texts = {"lr": search.LEARNING_RATES} if _has_learning_rate(node) else {}
    texts |= {key: "null" if text is None else str(text) for key, text in own.items()}
    for key in map(_key, job):  # a value that is given to all is not searched
        texts.pop(key.removeprefix("optimizer.").removeprefix("problem.hyper."), None)
    given = protocol.search.items()
    texts |= {k: text for k, text in given if not any(k.startswith(f"{n}.") for n in names)}
    texts |= {k.removeprefix(f"{name}."): text for k, text in given if k.startswith(f"{name}.")}
    return {k: Range.parse(f"search.{k}", text) for k, text in texts.items() if text != "null"}


def _has_learning_rate(node: dict[str, Any]) -> bool:
    if "lr" in node or "_target_" not in node:
        return "lr" in node
    return "lr" in inspect.signature(plugins.locate("optimizer", node["_target_"])).parameters


def _check_names(entries: list[Entry], protocol: Protocol) -> None:
    pairs = [(entry.problem, entry.optimizer) for entry in entries]
    for problem, optimizer in (pair for pair in pairs if pairs.count(pair) > 1):
        raise InputError(
            f"{optimizer} on {problem} is there twice: name it once, or give each its own name"
        )
    optimizers = list(dict.fromkeys(entry.optimizer for entry in entries))
    protocol.baseline = protocol.baseline or optimizers[0]
    if protocol.baseline not in optimizers:
        guess = spelling.nearest(protocol.baseline, optimizers)
        advice = f"write baseline={guess}" if guess else f"choose from {', '.join(optimizers)}"
        raise InputError(f"baseline={protocol.baseline} is not in this benchmark: {advice}")
    problems = list(dict.fromkeys(entry.problem for entry in entries))
    for problem in (name for name in problems if (name, protocol.baseline) not in pairs):
        raise InputError(
            f"the baseline {protocol.baseline} does not run on {problem}: "
            "name the optimizers with optimizer=A,B, and not in an experiment"
        )
    for entry in entries:
        for key, value in sorted(protocol.target.items(), key=lambda item: len(item[0])):
            owner = next((name for name in problems if key.startswith(f"{name}.")), None)
            if owner in (None, entry.problem):
                entry.target = key.removeprefix(f"{owner}."), value


def _check(jobs: Jobs, protocol: Protocol, configs: JobConfigs, master: DictConfig) -> None:
    """Plan a tuning run at the lower ends of the ranges, and a final run at the upper ends."""
    entry, where = jobs.entry, placement.allocation(master, 1)
    for name, node in (jobs.settings.callbacks or {}).items():
        if is_of_the_test(str(node.get("monitor"))):
            raise InputError(f"callbacks.{name} would choose on the test set: monitor val_loss")
    low, high = ({key: own.at(share) for key, own in entry.space.items()} for share in (0, 1))
    plan = make_plan(to_settings(*configs.task(jobs.tuning(low, protocol))), where)
    _check_columns(plan, protocol, select=entry.select)
    if jobs.settings.epochs:
        jobs.epochs = jobs.settings.epochs
    elif plan.problem.steps_per_epoch:
        jobs.epochs = plan.total_steps / plan.problem.steps_per_epoch
    plan = make_plan(to_settings(*configs.task(jobs.final(high, protocol)[0])), where)
    target = entry.target[0] if entry.target else None
    _check_columns(plan, protocol, judge=protocol.judge, target=target)


def _check_columns(plan: Plan, protocol: Protocol, **columns: str | None) -> None:
    for key, column in columns.items():
        if column:
            check_logged(plan, key, column, needs_curve=key == "target")
            protocol.is_higher_better(column)
