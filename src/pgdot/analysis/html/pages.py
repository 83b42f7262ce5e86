"""Fill in the HTML templates, and write a report's figures and tables to ``report_files``."""

import base64
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import pandas as pd
from matplotlib.figure import Figure
from plotly.offline import get_plotlyjs

from pgdot import atomic
from pgdot.analysis.figures import plot_styles
from pgdot.analysis.stats import outcomes
from pgdot.results.columns import COLUMNS
from pgdot.version import __version__

PAGE = "report.html"
FILES = "report_files"


class Table(NamedTuple):
    name: str | None  #: of the CSV file, if it has one
    data: pd.DataFrame
    shown: pd.DataFrame
    folded: str | None = None  #: a long table opens from this line


class Picture(NamedTuple):
    name: str
    figure: Figure
    caption: str


@dataclass
class Section:
    title: str
    text: str = ""
    pictures: list[Picture] = field(default_factory=list)
    tables: list[Table] = field(default_factory=list)
    points: list[tuple[str, str]] = field(default_factory=list)  #: each with a bold beginning


def _render(template: str, **values: Any) -> str:
    loader = jinja2.FileSystemLoader(Path(__file__).with_name("templates"))
    environment = jinja2.Environment(loader=loader, autoescape=True)
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    return environment.get_template(template).render(files=FILES, version=__version__, **values)


def _embedded(image: Path) -> str:
    return base64.b64encode(image.read_bytes()).decode()


def write_benchmark(
    root: Path,
    sections: Iterable[tuple[dict[str, Any], Iterable[Picture]]],
    **values: Any,
) -> Path:
    """Each section has what the template shows. A picture without a caption is only a file."""
    files, drawn = Files(root), []
    for section, pictures in sections:
        paths = [(files.add_figure(name, figure), caption) for name, figure, caption in pictures]
        drawn.append(section | {"images": [(_embedded(p), text) for p, text in paths if text]})
    looks = {
        "markers": [marker[1:] for marker in plot_styles.MARKERS],
        "dashes": plot_styles.DASHES,
    }
    page = _render("benchmark.html", sections=drawn, looks=looks, plotly=get_plotlyjs(), **values)
    atomic.write_text(root / PAGE, page)
    files.remove_outdated()
    return root / PAGE


def write_study(root: Path, title: str, lead: str, sections: Iterable[Section]) -> Path:
    files, drawn = Files(root), []
    for section in sections:
        images = [
            (_embedded(files.add_figure(name, figure)), caption)
            for name, figure, caption in section.pictures
        ]
        for table in section.tables:
            if table.name:
                files.add_table(table.name, table.data)
        drawn.append((section, images))
    atomic.write_text(root / PAGE, _render("study.html", title=title, lead=lead, sections=drawn))
    files.remove_outdated()
    return root / PAGE


def render_sweep(root: Path, data: dict[str, Any], *, live: bool = False) -> str:
    return _render(
        "sweep.html",
        title=f"pgdot report: {root.resolve().name}",
        note=outcomes.NOTE,
        columns=[{"name": name, **asdict(one)} for name, one in COLUMNS.items()],
        data=data,
        live=live,
        plotly=get_plotlyjs(),
    )


# Figures and tables as files, for papers


class Files:
    def __init__(self, root: Path) -> None:
        self._folder = root / FILES
        self._written: set[str] = set()

    def _claim(self, name: str) -> Path:
        self._written.add(name)
        return self._folder / name

    def add_figure(self, name: str, figure: Figure) -> Path:
        """As PDF and PNG. Returns the latter."""
        for suffix in ("pdf", "png"):
            plot_styles.save(figure, path := self._claim(f"{name}.{suffix}"))
            figure.set_layout_engine(None)  # it is laid out, which takes as long as drawing it
        return path

    def add_table(self, name: str, frame: pd.DataFrame) -> None:
        write_csv(frame, self._claim(f"{name}.csv"))

    def remove_outdated(self) -> None:
        """Delete what an earlier report wrote and this one did not. Users' files stay."""
        index = self._folder / ".index"
        outdated = set(index.read_text().split()) - self._written if index.exists() else set()
        for path in self._folder.glob("*"):
            if path.name in outdated:
                path.unlink()
        atomic.write_text(index, "\n".join(sorted(self._written)))


def write_csv(frame: pd.DataFrame, path: Path) -> None:
    frame = frame.map(_inert).rename(columns=_inert)
    # Only with this line end does pandas quote a cell that has a carriage return in it.
    parts = frame.to_csv(index=False, float_format="%.8g", lineterminator="\r\n").split('"')
    parts[::2] = [unquoted.replace("\r\n", "\n") for unquoted in parts[::2]]
    with atomic.replacing(path) as file:
        file.write('"'.join(parts).encode())


def _inert(value: Any) -> Any:
    """Text that a spreadsheet will not run as a formula."""
    is_formula = isinstance(value, str) and value.lstrip(" ").startswith(tuple("=+-@\t\r\n"))
    return f"'{value}" if is_formula else value
