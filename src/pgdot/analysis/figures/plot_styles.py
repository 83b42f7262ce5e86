"""The look of every matplotlib figure: one palette for colour-blind readers, lines and layout."""

import math
import warnings
import zlib
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps, rc_context
from matplotlib.axes import Axes
from matplotlib.colors import to_hex, to_rgb
from matplotlib.figure import Figure

from pgdot import atomic
from pgdot.analysis.stats.series import Series, Sweep

#: Okabe and Ito's palette, then two colours from Paul Tol's.
PALETTE = (
    *("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00"),
    *("#000000", "#882255", "#56B4E9", "#999933"),
)
BLUE, ORANGE, GREEN, PINK, YELLOW, BLACK, WINE, SKY, OLIVE = PALETTE
# The rarer optimizers have more of Paul Tol's colours. Line styles tell close colours apart.
_OF_OPTIMIZERS = {
    "gd": (BLACK, ":"),
    "sgd": (BLACK, ":"),
    "agd": ("#888888", ":"),
    "pgd": (PINK, "--"),
    "pagd": (YELLOW, "--"),
    "pgdot": (BLUE, "-"),
    "pagdot": (ORANGE, "-"),
    "adam": (GREEN, "-."),
    "adam_ot": (WINE, "-"),
    "amsgrad": (OLIVE, (0, (5, 2, 1, 2, 1, 2))),
    "rmsprop": (SKY, (0, (1, 3))),
    "pgd_theory": ("#EE99AA", "-."),
    "pagd_theory": ("#DDCC77", "-."),
    "pgdot_theory": ("#332288", "-"),
    "pagdot_theory": ("#661100", "-"),
}
_SPARE_COLOURS = ("#AA4499", "#44AA99", "#117733", "#CC6677", "#6699CC", "#555555", "#997700")
_SPARE_DASHES = ("-", "--", "-.", (0, (3, 1, 1, 1)), (0, (6, 1)))
_VARIANT_MARKERS = ("", "o", "s", "^", "D", "v", "P", "X", "*", "<", ">", "h")
_GOLDEN = 0.618034  # its multiples spread most evenly over [0, 1)
#: For matplotlib, for Plotly, and as text.
MARKERS = (
    *(("o", "circle", "●"), ("s", "square", "■"), ("^", "triangle-up", "▲")),
    *(("D", "diamond", "◆"), ("v", "triangle-down", "▼"), ("P", "cross", "✚")),
    *(("X", "x", "✖"), ("<", "triangle-left", "◄"), (">", "triangle-right", "►")),
    *(("h", "hexagon", "⬢"), ("d", "diamond-tall", "⧫"), ("p", "pentagon", "⬟")),
)
#: Lengths of dashes and gaps, in line widths.
DASHES = ((), (4, 2), (1, 1.5), (5, 1.5, 1, 1.5), (8, 3), (5, 1.5, 1, 1.5, 1, 1.5))


_BY_MARKER = ("pgdot", "adam", "pgd", "pagdot", "sgd", "gd", "pagd", "adamw", "adam_ot")
_USUAL_DASHES: dict[Any, int] = {"-": 0, "--": 1, ":": 2, "-.": 3}


def optimizer_line(optimizer: str, variant: int = 0) -> dict[str, Any]:
    """As the study draws it. Variants of one optimizer keep its colour, and differ in markers."""
    code = zlib.crc32(optimizer.encode())
    spare = _SPARE_COLOURS[code % len(_SPARE_COLOURS)], _SPARE_DASHES[code % len(_SPARE_DASHES)]
    colour, dashes = _OF_OPTIMIZERS.get(optimizer, spare)
    return _line(colour, dashes, _VARIANT_MARKERS[variant % len(_VARIANT_MARKERS)])


def _line(colour: str, dashes: Any, marker: str) -> dict[str, Any]:
    marks = {"marker": marker, "markevery": 0.12, "markersize": 4.5}
    layer = 2 if dashes == "-" else 3  # where curves coincide, a solid one would hide the rest
    return {"color": colour, "linestyle": dashes, "linewidth": 1.7, "zorder": layer, **marks}


def literal(text: str) -> str:
    """A user's text, which matplotlib must not read as mathematics or as a hidden label."""
    return (" " if text.startswith("_") else "") + text.replace("$", r"\$")


def grid(
    rows: int, columns: int, width: float = 4.6, height: float = 3.3
) -> tuple[Figure, np.ndarray]:
    figure = Figure(figsize=(width * columns, height * rows), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False)
    for ax in axes.flat:
        ax.spines[["top", "right"]].set_visible(False)
        ax.grid(alpha=0.2)
    return figure, axes


def save(figure: Figure, path: Path) -> None:
    with atomic.replacing(path) as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the page has the name as text
        with rc_context({"pdf.fonttype": 42}):  # many conferences refuse the default, Type 3
            figure.savefig(file, format=path.suffix[1:], dpi=max(110, figure.dpi))


def legend_below(figure: Figure, *axes: Axes) -> None:
    """One legend for the figure, outside the panels, where it can hide no curve."""
    entries = {
        label: line
        for ax in axes
        for line, label in zip(*ax.get_legend_handles_labels(), strict=True)
    }
    longest = max(len(line) for label in entries for line in label.splitlines())
    columns = max(1, min(len(entries), int(figure.get_figwidth() / (0.7 + 0.06 * longest))))
    figure.set_figheight(figure.get_figheight() + 0.25 * math.ceil(len(entries) / columns))
    figure.legend(
        entries.values(),
        entries,
        loc="outside lower center",
        ncols=columns,
        fontsize=9,
        frameon=False,
        handlelength=3,
    )


class LineStyle(NamedTuple):
    colour: str
    marker: int
    dash: int

    def line(self) -> dict[str, Any]:
        """As matplotlib's line properties."""
        dashes = DASHES[self.dash]
        return _line(self.colour, (0, dashes) if dashes else "-", MARKERS[self.marker][0])


def give_styles(sweep: Sweep) -> list[LineStyle]:
    """One for each series, which also gets it as its ``line``.

    They choose in the order of their runs, so that a new one changes no earlier one's look.
    """
    variants = {repr(sweep.variant(one)): one.optimizer for one in _in_order_of_arrival(sweep)}
    styles = _styles_in_turn(variants)
    found = [styles[repr(sweep.variant(one))] for one in sweep.series]
    for one, style in zip(sweep.series, found, strict=True):
        one.line = style.line()
    return found


def styles_of(labels: Iterable[str]) -> dict[str, LineStyle]:
    """The look that each has in a sweep. A label begins with its optimizer's name."""
    names = {label: label.partition(" ")[0] for label in labels}
    usual_first = sorted(names.items(), key=lambda item: item[1] not in _OF_OPTIMIZERS)
    return _styles_in_turn(dict(usual_first))


def _styles_in_turn(optimizers: dict[str, str]) -> dict[str, LineStyle]:
    """Takes each variant's optimizer. The marker stands for that, and no colour recurs."""
    styles: dict[str, LineStyle] = {}
    markers: dict[str, int] = {}
    earlier: Counter[str] = Counter()
    for variant, name in optimizers.items():
        used = [style.colour for style in styles.values()]
        usual = _BY_MARKER.index(name) if name in _BY_MARKER else len(markers)
        free = (m % len(MARKERS) for m in range(usual, usual + len(MARKERS)))
        marker = next((m for m in free if m not in markers.values()), usual % len(MARKERS))
        marker = markers.setdefault(name, marker)
        colour, pattern = _OF_OPTIMIZERS.get(name, (None, None))
        dash = (_USUAL_DASHES.get(pattern, marker) + earlier[name]) % len(DASHES)
        if colour is None or colour in used:
            colour = _unlike(used)
        styles[variant] = LineStyle(colour, marker, dash)
        earlier[name] += 1
    return styles


def _in_order_of_arrival(sweep: Sweep) -> list[Series]:
    """Within one command, pgdot's optimizers take their usual colours first."""
    seen: Counter[str] = Counter()
    places = []
    for one in sweep.series:
        started = min(str(run.summary.get("sweep", "~")) for run in one.runs)  # a time stamp
        places.append((started, seen[one.optimizer] > 0, one.optimizer not in _OF_OPTIMIZERS))
        seen[one.optimizer] += 1
    return [sweep.series[i] for i in sorted(range(len(places)), key=places.__getitem__)]


def _unlike(used: list[str]) -> str:
    """The free colour that is furthest from those, or one of viridis if none is left."""
    if not (free := [colour for colour in (*PALETTE, *_SPARE_COLOURS) if colour not in used]):
        return to_hex(colormaps["viridis"](0.9 * (len(used) * _GOLDEN % 1)))
    taken = list(map(to_rgb, used))
    return max(free, key=lambda c: min((math.dist(to_rgb(c), t) for t in taken), default=0))
