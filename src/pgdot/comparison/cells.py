"""A benchmark's tables as text, for the terminal and the page."""

import math
from collections import Counter
from collections.abc import Iterable

import pandas as pd

from pgdot.comparison.protocol import Protocol
from pgdot.comparison.scores import Contest, Finalist
from pgdot.comparison.tables import Row
from pgdot.results.columns import column
from pgdot.results.labels import PRINTED_NAMES


def name_of(name: str) -> str:
    """Beside a test loss, "final loss" would not say which one it is."""
    return column("loss" if name == "final_loss" else name).label


def printed(label: str) -> str:
    """An optimizer or a problem as a paper names it."""
    first, *details = label.split(" ")
    return " ".join([PRINTED_NAMES.get(first, first), *details])


def listed(words: Iterable[str]) -> str:
    *first, last = words
    return f"{', '.join(first)} and {last}" if first else last


def many(count: int, noun: str) -> str:
    return f"{count:,} {noun if count == 1 else noun + 's'}"


def target(contest: Contest) -> str:
    name, level = contest.target
    return f"{name_of(name)} {number(level, name)}".strip()


def number(value: float, name: str) -> str:
    if math.isnan(value):
        return ""
    if math.isinf(value):
        return "never" if name == "escape_step" else "failed"
    return format(value, column(name).format(percent_decimals=2))


def count(value: float) -> str:
    return f"{value:,.0f}" if math.isfinite(value) else "not reached"


def duration(seconds: float) -> str:
    if not math.isfinite(seconds):
        return "not reached" if seconds > 0 else ""
    return _with_unit(1e6 * seconds, ["µs", "ms", "s"])


def size(count_of_bytes: float) -> str:
    if math.isnan(count_of_bytes):
        return "not measured"
    return _with_unit(count_of_bytes, ["B", "kB", "MB", "GB"])


def _with_unit(value: float, units: list[str]) -> str:
    """To three digits. Each unit is a thousand times the one before."""
    rounded = float(f"{value:.3g}")
    power = min(len(units) - 1, math.floor(math.log10(max(1, rounded)) / 3))
    return f"{rounded / 1000**power:g} {units[power]}"


def _interval(row: Row, name: str, *keys: str) -> str:
    median, low, high = (number(row[key], name) for key in keys)
    return median if low == high else f"{median} [{low}, {high}]"


def percent(share: float) -> str:
    if share == 0:
        return "0"
    return f"{100 * share:+.2g}" if abs(share) < 0.1 else f"{100 * share:+,.0f}"


def factor(ratio: float) -> str:
    return f"{float(f'{ratio:.2g}'):,g}"


def gain_text(row: Row, protocol: Protocol) -> str:
    if math.isnan(row["gain"]):
        return ""
    gains = [row["gain"], row["gain_low"], row["gain_high"]]
    if protocol.pairs <= 5 or row["gain_low"] == row["gain_high"]:
        gains = gains[:1]
    ratios = [1 - protocol.sign(row["metric"]) * gain for gain in gains]

    def has_failed(gain: float, ratio: float) -> bool:
        return math.isinf(gain) or (row["gain_is_relative"] and ratio == 0)

    if has_failed(gains[0], ratios[0]):
        return ""
    # Percentages near 100, and far beyond, are hard to read.
    suit_percentages = all(0.1 <= ratio <= 2 for ratio in ratios if 0 < ratio < math.inf)

    def text(gain: float, ratio: float) -> str:
        if has_failed(gain, ratio):
            return "+∞" if gain > 0 else "-∞"
        if not row["gain_is_relative"]:
            return _difference(gain, row["metric"])
        return f"{percent(gain)}%" if suit_percentages else _times(ratio)

    middle, *ends = map(text, gains, ratios)
    return f"{middle} [{', '.join(ends)}]" if ends else middle


def _difference(gain: float, name: str) -> str:
    if column(name).is_share:
        return f"{percent(gain)} pp"
    return "0" if gain == 0 else f"{gain:+.3g}"


def _times(ratio: float) -> str:
    times = factor(max(ratio, 1 / ratio))
    if times == "1":
        return "equal" if ratio == 1 else "about equal"
    return f"{times}× {'higher' if ratio > 1 else 'lower'}"


def verdict(row: Row, protocol: Protocol) -> str:
    words: str = row["verdict"].replace("seeds", protocol.units)
    return words if math.isnan(row["p_adjusted"]) else f"{words} (p = {row['p_adjusted']:.2g})"


def rows_of(contest: Contest, table: pd.DataFrame) -> list[Row]:
    return table[table["problem"] == contest.problem].to_dict("records") if len(table) else []


def _scores(contest: Contest, row: Row, of_verdict: str) -> dict[str, str]:
    cells = {of_verdict: verdict(row, contest.protocol)}
    cells[name_of(contest.judged)] = _interval(row, contest.judged, "median", "low", "high")
    if name := contest.accuracy:
        cells[name_of(name)] = _interval(row, name, name, f"{name}_low", f"{name}_high")
    cells["gain"] = gain_text(row, contest.protocol)
    counts = [
        (row[key], word) for key, word in (("wins", "won"), ("ties", "tied"), ("losses", "lost"))
    ]
    cells[contest.protocol.units] = ", ".join(
        f"{times:.0f} {word}" for times, word in counts if times > 0
    )
    return cells


def results(contest: Contest, table: pd.DataFrame) -> pd.DataFrame:
    heading = "verdict" if contest.protocol.studies > 1 else "verdict on settings"
    rows = rows_of(contest, table)
    return pd.DataFrame({"optimizer": r["optimizer"]} | _scores(contest, r, heading) for r in rows)


def ablation(contest: Contest, varied: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame(
        {"optimizer": row["optimizer"], "changed": f"{row['key']}={row['value']}"}
        | _scores(contest, row, "verdict against the winner")
        for row in rows_of(contest, varied)
    )


def costs(contest: Contest) -> pd.DataFrame:
    rows = []
    for one in (one for one in contest.finalists if one.runs):
        per_step = contest.costs[one.entry.optimizer]["seconds_per_step"].dropna().median()
        rows.append(
            {
                "optimizer": one.entry.optimizer,
                "steps to target": count(contest.to_target(one, "step")),
                "gradients to target": count(contest.to_target(one, "grad_evals")),
                "seconds to target": duration(contest.to_target(one, "seconds")),
                "time per step": duration(per_step) + (" (compiled)" if one.is_compiled else ""),
                "optimizer state": size(one.typical("state_bytes")),
            }
        )
    return pd.DataFrame(rows)


def chosen(one: Finalist, key: str) -> str:
    """With how much it varies between the studies."""
    values = one.chosen(key)
    if len(set(values)) == 1:
        return str(values[0])
    if one.entry.space[key].choices:
        return ", ".join(f"{value} ({times}×)" for value, times in Counter(values).most_common())
    return f"{one.settings[key]} ({min(values)} to {max(values)})"


def settings(contest: Contest) -> pd.DataFrame:
    heading = "chosen: median (lowest to highest)" if contest.protocol.studies > 1 else "chosen"
    return pd.DataFrame(
        {
            "optimizer": one.entry.optimizer,
            "key": key,
            heading: chosen(one, key) if key in one.tuned else "no effect" if one.runs else "",
            "searched": str(own),
        }
        for one in contest.finalists
        for key, own in one.entry.space.items()
    )
