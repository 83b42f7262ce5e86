"""Write a report: one self-contained page, with its figures and tables as files beside it."""

import base64
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import pandas as pd
from matplotlib.figure import Figure

from pgdot import __version__, atomic
from pgdot.analysis import style

PAGE, FILES = "report.html", "report_files"


class Table(NamedTuple):
    name: str | None  #: of the CSV file, if it has one
    data: pd.DataFrame
    shown: pd.DataFrame | None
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


def write(
    root: Path,
    title: str,
    lead: str,
    sections: Iterable[Section],
    csv_only: Mapping[str, pd.DataFrame] | None = None,
) -> Path:
    """``csv_only`` are tables that belong to no section, by the names of their files."""
    folder, written, rendered = root / FILES, set(), []
    for name, frame in (csv_only or {}).items():
        write_csv(frame, folder / f"{name}.csv")
        written.add(f"{name}.csv")
    for section in sections:
        images = []
        for name, figure, caption in section.pictures:
            for suffix in ("png", "pdf"):
                style.save(figure, folder / f"{name}.{suffix}")
                written.add(f"{name}.{suffix}")
            encoded = base64.b64encode((folder / f"{name}.png").read_bytes()).decode()
            images.append({"data": encoded, "caption": caption, "name": name})
        for table in section.tables:
            if table.name:
                write_csv(table.data, folder / f"{table.name}.csv")
                written.add(f"{table.name}.csv")
        tables = [table for table in section.tables if table.shown is not None]
        rendered.append(
            {"title": section.title, "text": section.text, "images": images, "tables": tables}
        )
    loader = jinja2.FileSystemLoader(Path(__file__).parent)
    template = jinja2.Environment(loader=loader, autoescape=True).get_template("page.html")
    page = template.render(
        title=title, lead=lead, sections=rendered, files=FILES, version=__version__
    )
    atomic.write_text(root / PAGE, page)
    _remove_outdated(folder, written)
    return root / PAGE


def write_csv(frame: pd.DataFrame, path: Path) -> None:
    atomic.write_text(
        path, frame.map(_inert).to_csv(index=False, float_format="%.8g", lineterminator="\n")
    )


def _inert(value: Any) -> Any:
    """Text that a spreadsheet will not run as a formula."""
    is_formula = isinstance(value, str) and value.lstrip(" ").startswith(tuple("=+-@\t\r\n"))
    return f"'{value}" if is_formula else value


def _remove_outdated(folder: Path, written: set[str]) -> None:
    """Delete what an earlier report wrote and this one did not. Users' files stay."""
    index = folder / ".index"
    outdated = set(index.read_text().split()) - written if index.exists() else set()
    for path in folder.glob("*"):
        if path.name in outdated:
            path.unlink()
    atomic.write_text(index, "\n".join(sorted(written)))
