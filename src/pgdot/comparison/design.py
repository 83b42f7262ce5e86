"""From a command to its entries, one for each problem and optimizer, all checked."""

import logging
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from omegaconf import DictConfig

from pgdot.comparison import search
from pgdot.comparison.keys import Keys, short
from pgdot.comparison.protocol import Protocol, is_of_the_test
from pgdot.comparison.record import Entry, Study
from pgdot.comparison.rerun import without_folders
from pgdot.comparison.search import Range, Value
from pgdot.config import schema, spelling
from pgdot.config.composer import MOST_RUNS, Composer, JobConfigs
from pgdot.config.resolve import OWN_SCHEDULE_KEY, SKIP_KEY, to_settings
from pgdot.config.trainer_options import VAL_SHARE
from pgdot.errors import InputError
from pgdot.planning import load_data
from pgdot.planning.identify import has_users_code, identify, targets_in
from pgdot.planning.logged import check_logged
from pgdot.planning.plan import Plan, make_plan
from pgdot.planning.resources import Allocation
from pgdot.results.labels import is_about_optimizer, short_name
from pgdot.sweep import placement

log = logging.getLogger(__name__)

_ROWS = 50  # of a short final run with data, for its curves and its time to a target
_MOST_WEIGHTS_FOR_ONE_CORE = 10**6  # a larger model keeps torch's threads busy
_ONLY_THE_END = 10**9
_FINEST = 0.1  # of an epoch, or of a shorter run, between two rows


@dataclass
class Jobs:
    """An entry's runs, as overrides."""

    entry: Entry
    overrides: list[str]
    settings: schema.Settings  #: without any drawn value
    keys: Keys
    protocol: Protocol
    configs: JobConfigs
    where: Allocation
    is_stock: bool  #: whether its optimizer, schedule and searched keys are all pgdot's own
    # Known once it is checked:
    epochs: float = _ROWS
    suits_one_core: bool = False

    @property
    def has_data(self) -> bool:
        return _has_data(self.settings)

    def _with(self, values: Mapping[str, Value]) -> list[str]:
        by_path = {self.entry.paths[key]: value for key, value in values.items()}
        job = [o for o in self.overrides if _key(o) not in by_path.keys() & spelling.GROUPS]
        if self.has_data and self.settings.val_share is None:
            job.append(f"val_share={VAL_SHARE}")
        for whole, items in self.keys.lists.items():
            if any(path.startswith(f"{whole}.") for path in by_path):
                job.append(f"++{whole}={items}")
        for path, value in by_path.items():
            job.append(f"{path}={value}" if path in spelling.GROUPS else f"++{path}={value}")
        return job

    def tuning(self, values: Mapping[str, Value], study: int) -> list[str]:
        seeds = f"seed={self.protocol.seed_of(study)}", f"num_seeds={self.protocol.tuning_seeds}"
        job = [*self._with(values), *seeds, *(["skip_test=true"] if self.has_data else [])]
        if self.protocol.suite:  # only the last row counts, and scoring takes as long as training
            job.append(f"log_every={_ONLY_THE_END}")
        return self.unlogged(job)

    def unlogged(self, job: list[str]) -> list[str]:
        """Nobody looks through a thousand curves: several studies log one run of each winner."""
        return [*job, f"++logger.{SKIP_KEY}=true"] if self.protocol.studies > 1 else job

    def final(self, values: Mapping[str, Value], study: int) -> list[list[str]]:
        """With data each seed is a run, so that it has its own time, and its own core or node."""
        job, seeds = self._with(values), self.protocol.fresh_seeds(study)
        if not self.has_data:
            return [[*job, f"seed={seeds[0]}", f"num_seeds={len(seeds)}"]]
        has_own_rows = self.protocol.suite or "log_every" in map(_key, job)
        if self.epochs < _ROWS and not has_own_rows:
            spacing = max(_FINEST * min(1, self.epochs), 1 / math.ceil(_ROWS / self.epochs))
            job.append(f"log_every={spacing:.3g}")
        first, *rest = ([*job, f"seed={seed}", "num_seeds=1"] for seed in seeds)
        return [first, *map(self.unlogged, rest)]

    def settings_of(self, job: list[str]) -> schema.Settings:
        return to_settings(*self.configs.task(job))

    def plan(self, job: list[str]) -> Plan:
        return make_plan(self.settings_of(job), self.where)

    @property
    def draws(self) -> int:
        return self.protocol.tuning_runs if self.entry.space else 1

    @property
    def final_runs(self) -> int:
        """Of one study, with those of ``vary.``."""
        arms = 1 + sum(map(len, self.entry.varies.values()))
        return arms * (self.protocol.final_seeds if self.has_data else 1)


def _key(override: str) -> str:
    return override.lstrip("+").partition("=")[0]


def _has_data(settings: schema.Settings) -> bool:
    return isinstance(settings.problem, schema.WithData | schema.Lightning)


def design(
    composer: Composer, master: DictConfig, protocol: Protocol, stored: list[dict[str, Any]]
) -> list[Jobs]:
    """``stored`` are the entries of the benchmark that is in the folder already."""
    found = compose(composer, master, protocol, stored)
    check_names([jobs.entry for jobs in found], protocol)
    load_data.begin_command(object())
    for jobs in found:
        check(jobs)
    return found


def compose(
    composer: Composer, master: DictConfig, protocol: Protocol, stored: list[dict[str, Any]]
) -> list[Jobs]:
    grid = composer.grid(master)
    if grid is None:
        raise InputError("a benchmark makes its own search: leave hydra/sweeper out")
    configs, where = JobConfigs(composer, master), placement.of_a_benchmark(master)
    found: list[Jobs] = []
    composed = [configs.task(job) for job in grid]
    every = [to_settings(*one) for one in composed]
    names = {settings.optimizer.name for settings in every}
    others = set(composer.options("optimizer")) - names
    inherited = {(own["problem"], own["optimizer"]): own.get("inherited", {}) for own in stored}
    for job, (config, _), settings in zip(grid, composed, every, strict=True):
        swept = [o for o in job if any(o not in other for other in grid)]
        if config.optimizer.get(OWN_SCHEDULE_KEY):
            job, swept = _without_scheduler(job, configs), _not_of_the_scheduler(swept)
            if any(job == jobs.overrides for jobs in found):
                continue  # the schedulers are swept
            settings = to_settings(*configs.task(job))
        keys = Keys(config, settings.optimizer.name, names, others)
        labels = (
            _label(settings.problem.name, swept, of_optimizer=False),
            _label(settings.optimizer.name, swept, of_optimizer=True),
        )
        entry = _entry(labels, keys, job, protocol, inherited.get(labels, {}))
        entry.select = protocol.select or ("val_loss" if _has_data(settings) else "loss")
        is_stock = not composer.config_dir and _is_stock(entry, keys, job, settings)
        found.append(Jobs(entry, job, settings, keys, protocol, configs, where, is_stock))
    _check_size(found, protocol)
    problems = [jobs.entry.problem for jobs in found]
    seeds = list(map(protocol.seed_of, range(protocol.studies)))
    for jobs in found:
        entry = jobs.entry
        entry.target = target_of(entry.problem, problems, protocol)
        entry.studies = [Study(search.draws(entry.space, jobs.draws, seed)) for seed in seeds]
    return found


def check(jobs: Jobs) -> None:
    try:
        _check(jobs)
    except InputError as error:
        raise InputError(f"{jobs.entry.optimizer} on {jobs.entry.problem}: {error}") from None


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


def _entry(
    labels: tuple[str, str],
    keys: Keys,
    job: list[str],
    protocol: Protocol,
    inherited: dict[str, str],
) -> Entry:
    ranges = keys.by_default()
    for key in map(_key, job):  # a value that is given to all is not searched
        ranges.pop(key.replace("problem.hyper.", "optimizer."), None)
    # 0.3.0 had this range for all. With today's, its tuning runs would all be trained again.
    narrow, present = Range.parse("lr", search.LEARNING_RATES), ranges.get("optimizer.lr")
    if inherited.get("lr") == narrow.text and present and present.text == search.SGD_RATES:
        ranges["optimizer.lr"] = narrow
    ranges = keys.typed("search", protocol.search, ranges)
    if present != narrow and ranges.get("optimizer.lr") is narrow:
        log.info("%s keeps the range of lr that this benchmark began with: %s.", labels[1], narrow)
    varied = keys.typed("vary", protocol.vary, {})
    for path in (path for path, own in varied.items() if not own.choices):
        raise InputError(f"vary.{short(path)} takes values, and no interval: write A,B,C")
    return Entry(
        *labels,
        space={short(path): own for path, own in ranges.items()},
        paths={short(path): path for path in (*ranges, *varied)},
        select="",
        varies={short(path): list(dict.fromkeys(own.choices)) for path, own in varied.items()},
        inherited=inherited,
    )


def _is_stock(entry: Entry, keys: Keys, job: list[str], settings: schema.Settings) -> bool:
    """Then nothing can override a searched key."""
    is_changed = any(
        _key(override).startswith(("optimizer.", "scheduler.", "experiment")) for override in job
    )
    searched = {entry.paths[key] for key in entry.space}
    is_default = searched <= keys.by_default().keys()
    return is_default and not is_changed and not has_users_code(settings.plain())


def check_names(entries: list[Entry], protocol: Protocol) -> None:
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


def target_of(problem: str, problems: list[str], protocol: Protocol) -> tuple[str, float] | None:
    """The last one given for that problem, or else for all."""
    prefixes, mine = tuple(f"{name}." for name in problems), f"{problem}."
    general = [item for item in protocol.target.items() if not item[0].startswith(prefixes)]
    own = [(k.removeprefix(mine), v) for k, v in protocol.target.items() if k.startswith(mine)]
    return next(reversed(own or general), None)


def _check_size(everything: list[Jobs], protocol: Protocol) -> None:
    count = protocol.studies * sum(jobs.draws + jobs.final_runs for jobs in everything)
    if count > MOST_RUNS:
        raise InputError(
            f"this benchmark has {count:,} runs, and the limit is {MOST_RUNS:,}: lower "
            "studies, tuning_runs or final_seeds, or give fewer values"
        )


def _check(jobs: Jobs) -> None:
    """Plan a tuning run at the lower ends of the ranges, and a final run at the upper ends."""
    entry, protocol = jobs.entry, jobs.protocol
    for name, node in (jobs.settings.callbacks or {}).items():
        if is_of_the_test(str(node.get("monitor"))):
            raise InputError(f"callbacks.{name} would choose on the test set: monitor val_loss")
    low, high = ({key: own.at(share) for key, own in entry.space.items()} for share in (0, 1))
    for key in entry.space:
        _check_effect(jobs, "search", key, [low, low | {key: high[key]}])
    for key, values in entry.varies.items():
        _check_effect(jobs, "vary", key, [low | {key: value} for value in values])
    plan = jobs.plan(jobs.tuning(low, 0))
    _check_columns(plan, protocol, select=entry.select)
    built = plan.recipe.classes(plan.problem, plan.device) if plan.recipe else []
    for key, path in entry.paths.items():
        jobs.keys.check_is_read("search" if key in entry.space else "vary", path, built)
    if plan.settings.epochs:
        jobs.epochs = plan.settings.epochs
    elif plan.problem.steps_per_epoch:
        jobs.epochs = plan.total_steps / plan.problem.steps_per_epoch
    plan = jobs.plan(jobs.final(high, 0)[0])
    target = entry.target[0] if entry.target else None
    _check_columns(plan, protocol, judge=protocol.judge, target=target)
    for key, values in entry.varies.items():
        for value in values:
            jobs.plan(jobs.final(low | {key: value}, 0)[0])
    jobs.suits_one_core = _suits_one_core(plan)
    entry.perturbs = bool(plan.recipe and plan.recipe.perturbs)
    if jobs.keys.has_own_schedule:
        entry.schedule = "own"
    elif plan.recipe and not plan.settings.scheduler and "scheduler" not in entry.space:
        entry.schedule = "constant"


def _suits_one_core(plan: Plan) -> bool:
    """Whether its runs are best spread over processes, and can be."""
    settings = plan.settings
    has_processes = settings.num_workers or (plan.trainer and plan.trainer.is_distributed)
    is_from_a_script = any(one.startswith("__main__.") for one in targets_in(plan.config))
    is_small = plan.problem.d <= _MOST_WEIGHTS_FOR_ONE_CORE
    return plan.device == "cpu" and is_small and not (has_processes or is_from_a_script)


def _check_effect(jobs: Jobs, head: str, key: str, draws: list[dict[str, Value]]) -> None:
    """The draws differ in that key alone. If they are one and the same run, it does nothing."""
    every = [jobs.settings_of(jobs.tuning(draw, 0)) for draw in draws]
    values = {repr(search.parsed(draw[key])) for draw in draws}
    if len(values) > 1 and len({identify(settings).folder for settings in every}) == 1:
        raise InputError(
            f"{head}.{key} has no effect, since nothing takes it or another key overrides it: "
            f"remove it, or give it to one optimizer with {head}.NAME.{key}"
        )


def _check_columns(plan: Plan, protocol: Protocol, **columns: str | None) -> None:
    for key, column in columns.items():
        if column:
            check_logged(plan, key, column, needs_curve=key == "target")
            protocol.is_higher_better(column)
