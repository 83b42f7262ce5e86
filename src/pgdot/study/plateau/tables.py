"""The scores as a reader wants them."""

from collections.abc import Callable
from typing import Any

import pandas as pd

from pgdot.study.plateau import scores
from pgdot.study.plateau.design import ABLATIONS, BASE, HARMED, OURS, RIVALS, ROUNDING, Method

MAIN = (BASE, OURS, *RIVALS)


def _short(setting: str) -> str:
    options = (word.rpartition("=") for word in setting.split())
    return ", ".join(f"{k.rpartition('.')[2]}={v}" for k, _, v in options if "." in k)


def summary(frame: pd.DataFrame) -> pd.DataFrame:
    rows = []
    for method in (OURS, *RIVALS):
        if (own := frame[frame.method == method.label]).empty:
            continue
        stuck, healthy = own[own.kind == "stuck"], own[own.kind == "healthy"]
        held_out = stuck[stuck.held_out]
        rows.append(
            {
                "method": method.label,
                "its one setting": _short(own.setting.iloc[0]) or "the defaults",
                "stuck problems freed": f"{scores.is_freed(stuck).sum()} of {len(stuck)}",
                "of the held-out ones": f"{scores.is_freed(held_out).sum()} of {len(held_out)}",
                "healthy problems harmed": f"{scores.is_harmed(healthy).sum()} of {len(healthy)}",
            }
        )
    return pd.DataFrame(rows)


def _grid(
    frame: pd.DataFrame, methods: tuple[Method, ...], cell: Callable[[Any], str]
) -> pd.DataFrame:
    rows: dict[str, dict[str, str]] = {}
    for method in methods:
        for row in frame[frame.method == method.label].itertuples():
            name = row.problem + " †" * row.held_out
            rows.setdefault(name, {"problem": name})[method.label] = (
                cell(row) if row.applies else "n/a"
            )
    return pd.DataFrame(rows.values()).fillna("")


def _freed(row: Any) -> str:
    return f"{row.freed:.0f}/{row.seeds} ({row.final_loss:.2g})"


def stuck(frame: pd.DataFrame) -> pd.DataFrame:
    """Seeds freed, and the median final loss."""
    return _grid(frame[frame.kind != "healthy"], MAIN, _freed)


def ablations(frame: pd.DataFrame) -> pd.DataFrame:
    return _grid(frame[(frame.kind == "stuck") & ~frame.held_out], (OURS, *ABLATIONS), _freed)


def healthy(frame: pd.DataFrame) -> pd.DataFrame:
    """The base's median final loss; for the others, the change in the worse of the two losses."""

    def cell(row: Any) -> str:
        if row.method == BASE.label:
            return f"{row.final_loss:.3g}" if row.final_loss > ROUNDING else f"< {ROUNDING:g}"
        ratio = row.worst_ratio
        text = f"{ratio - 1:+.1%}" if ratio < 2 else f"×{ratio:.2g}".replace("×inf", "diverged")
        return "0" if abs(ratio - 1) < 5e-4 else text + " ✗" * (ratio > HARMED)

    return _grid(frame[frame.kind == "healthy"], MAIN, cell)


VIEWS = {"summary": summary, "stuck": stuck, "healthy": healthy, "ablations": ablations}
