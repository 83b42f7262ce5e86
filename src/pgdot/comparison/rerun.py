"""The folder ``rerun``: what a co-author needs to run a benchmark again elsewhere."""

import json
import logging
import platform
import re
import shlex
import sys
from importlib.metadata import packages_distributions, version
from pathlib import Path

from pgdot import atomic
from pgdot.comparison.record import Comparison
from pgdot.comparison.sources import Sources
from pgdot.config.composer import Composer
from pgdot.version import git_commit

log = logging.getLogger(__name__)

_OF_THIS_MACHINE = re.compile(r"\+*(output_dir|data_dir|fresh|launcher|hydra[./][^=]*)=")
_FOLDER_IN_A_VALUE = re.compile(
    r"""(?<=[=,\['"])(~|[A-Za-z]:)?[/\\]([^,'"\]]*[/\\])?(?=[^/\\,'"\]])"""
)


def without_folders(override: str, instead: str = "") -> str:
    """With only the last name of each absolute path."""
    return _FOLDER_IN_A_VALUE.sub(instead, override)


def portable(words: list[str]) -> list[str]:
    """Those that say what is compared, and not where."""
    return [without_folders(word) for word in words if not _OF_THIS_MACHINE.match(word)]


def write(comparison: Comparison, composer: Composer, words: list[str], sources: Sources) -> None:
    folder = comparison.root / "rerun"
    for name, (_, text) in sources.files.items():
        with atomic.replacing(folder / "plugins" / name) as file:
            file.write(text)
        if name.suffix != ".gz" and re.search(rb"""[\s'"=]/[\w.-]+/\w""", text):
            log.warning("%s has an absolute path in it, which a co-author must change.", name)
    command = ["pgdot", "benchmark", *portable(words), *_inherited_ranges(comparison)]
    if sources.files:
        command.append("--config-dir=plugins")
    atomic.write_text(folder / "run.sh", f'cd "$(dirname "$0")"\n{shlex.join(command)} "$@"\n')
    finals = {
        entry.problem: study.final[0]
        for entry in comparison.entries
        for study in entry.studies
        if study.final
    }
    of_runs = next((run.summary for run in comparison.runs if run.complete), {})
    typed = [without_folders(w) for w in words if w not in portable([w]) and portable([w])]
    named = (
        without_folders(f"={path}")[1:] for path in sources.data(r.config for r in comparison.runs)
    )
    about = {
        "python": platform.python_version(),
        "pgdot_commit": of_runs.get("git_commit"),
        "your_commit": git_commit(Path(composer.import_folders[0])),
        "data_fingerprints": {
            name: found
            for name, run in finals.items()
            if (found := run.settings.get("fingerprints.data"))
        },
        "paths_to_supply": [*typed, *(p for p in named if not any(p in word for word in typed))],
    }
    atomic.write_text(folder / "provenance.json", json.dumps(about, indent=1) + "\n")
    versions = loaded_packages() | of_runs.get("versions", {})
    lines = sorted(f"{name}=={number}\n" for name, number in versions.items() if name != "python")
    atomic.write_text(folder / "versions.txt", "".join(lines))


def _inherited_ranges(comparison: Comparison) -> list[str]:
    """A new folder would have today's default."""
    words = (
        f"search.{entry.studies[0].tuning[0].summary['optimizer']}.lr={entry.space['lr'].text}"
        for entry in comparison.entries
        if "lr" in entry.inherited and "lr" in entry.space
    )
    return list(dict.fromkeys(words))


def loaded_packages() -> dict[str, str]:
    providers = packages_distributions()
    return {one: version(one) for name in providers.keys() & sys.modules for one in providers[name]}
