"""Each series' path in one plane, with the loss around them, for runs with ``record=[x]``."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from pgdot.analysis.stats.series import Panel, Series
from pgdot.errors import InputError
from pgdot.results.metrics import read_rows
from pgdot.results.trajectory import Landscape, Plane, Trajectories, drawable

_BANDS = 16


class SeedPath(NamedTuple):
    """The logged steps of a series' first seed."""

    series: Series
    steps: np.ndarray
    points: np.ndarray  #: ``[steps, d]``, or on a map ``[steps, 2]``
    loss: np.ndarray
    perturbations: np.ndarray  #: how many follow before the next logged step


class PathMap(NamedTuple):
    title: str
    caption: str
    axes: tuple[str, str]  #: their names
    bounds: np.ndarray  #: the lowest and the highest point to show
    paths: list[SeedPath]
    landscape: Landscape | None
    is_graph: bool  #: in one dimension, the second axis is the loss

    def levels(self) -> np.ndarray:
        """The contours' losses. Bands have equal areas, or steep walls would take them all."""
        if self.landscape is None or not np.isfinite(self.landscape.loss).any():
            return np.empty(0)
        loss = self.landscape.loss[np.isfinite(self.landscape.loss)]
        return np.unique(np.quantile(loss, np.linspace(0, 1, _BANDS + 1)))


def path_map(panel: Panel) -> PathMap | None:
    """None if no run of the panel has stored its iterates."""
    if not (paths := [path for one in panel.series if (path := _read_path(one))]):
        return None
    shown, landscape = drawable([path.points for path in paths]), _widest_landscape(paths)
    plane = landscape.plane if landscape else Plane.through(shown)
    bounds, d = plane.bounds(shown), paths[0].points.shape[1]
    caption = "Each optimizer's first seed"
    if d == 1:
        paths = [one._replace(points=np.stack([one.points[:, 0], one.loss], 1)) for one in paths]
        bounds[:, 1] = _span(landscape.loss[0] if landscape else paths[0].loss)
        caption += ", on the graph of the loss."
        return PathMap(panel.title, caption, ("x", "f(x)"), bounds, paths, landscape, True)
    with np.errstate(invalid="ignore", over="ignore"):
        paths = [path._replace(points=plane.coordinates(path.points)) for path in paths]
    if d == 2:
        axes = "x₁", "x₂"
        caption += ", over the contours of the loss. Darker is lower." if landscape else "."
    else:
        axes = "main direction of the paths", "second direction"
        caption += (
            f", projected from {d:,} dimensions onto the plane through the start that fits the "
            f"paths best. It holds {np.floor(100 * plane.share_of(shown)):.0f}% of their squared "
            "distance from there."
        )
        if landscape:
            caption += " The contours are the loss in that plane, not along the paths."
    return PathMap(panel.title, caption, axes, bounds, paths, landscape, False)


def _read_path(one: Series) -> SeedPath | None:
    seed = one.seeds[0]
    folder = next(run.folder for run in one.runs if seed in run.summary["seeds"])
    assert folder is not None
    with suppress(InputError, KeyError):  # it has none, or a damaged one
        iterates = Trajectories.read(folder.trajectory).by_seed[seed]
        rows = read_rows(folder.metrics, seed)
        loss = np.array([rows[step]["loss"] for step in iterates])
        so_far = np.array([rows[step]["perturbations"] for step in iterates])
        following = np.nan_to_num(np.diff(so_far, append=so_far[-1]))
        return SeedPath(
            one, np.array(list(iterates)), np.stack([*iterates.values()]), loss, following
        )
    return None


def _widest_landscape(paths: list[SeedPath]) -> Landscape | None:
    found = []
    for folder in (run.folder for path in paths for run in path.series.runs if run.folder):
        with suppress(InputError):
            found.append(Landscape.read(folder.landscape))
    return max(found, key=lambda landscape: landscape.runs, default=None)


def _span(values: np.ndarray) -> tuple[float, float]:
    finite = values[np.abs(values) < 1e100]
    low, high = (finite.min(), finite.max()) if len(finite) else (0, 0)
    margin = 0.05 * (high - low) or 1
    return low - margin, high + margin
