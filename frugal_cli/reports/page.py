"""report.html: one self-contained page of figures, tables, a methods paragraph and citations."""

import base64
import functools
import io
import math
import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jinja2

from frugal_cli.reports.citations import bibliography, look_up
from frugal_cli.reports.report import Report
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.files import to_plain

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_ROWS = 60
# A letter that the font lacks shows as a box, and the tables have the name. Figures are drawn on several
# threads, so a filter for the while would not do.
warnings.filterwarnings(
    "ignore", r"Glyph \d+ .*missing from|Matplotlib currently does not support", module="frugal_cli"
)


def png_bytes(figure: "Figure") -> bytes:
    picture = io.BytesIO()
    figure.savefig(picture, format="png", metadata={"Software": None})
    return picture.getvalue()


def _show(value: Any) -> str:
    if value is None:
        return "n/a"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:,.0f}" if 1e4 <= math.fabs(value) < 1e9 else f"{value:.4g}"
    if isinstance(value, list):
        return ", ".join(map(_show, value))
    return str(value)


@functools.cache
def _environment() -> jinja2.Environment:
    loader = jinja2.PackageLoader("frugal_cli.reports", "templates")
    environment = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters["show"] = _show
    return environment


def render_template(name: str, **content: Any) -> str:
    return _environment().get_template(name).render(content)


class Page:
    """Blocks appear in the order added. Warnings, options and resources come from the report.

    A reference that starts with an author and a year in `citations.py` is shown as it stands there.
    `answer` is the result in a few sentences, shown before anything else.
    """

    def __init__(self, title: str, *, methods: str, references: Sequence[str]) -> None:
        self.title = title
        self.methods = methods
        self.references = [look_up(reference) for reference in references]
        self.answer: list[str] = []
        self._blocks: list[dict[str, Any]] = []

    def heading(self, text: str) -> None:
        self._blocks.append({"heading": text})

    def text(self, text: str) -> None:
        self._blocks.append({"text": text})

    def links(self, links: Mapping[str, str]) -> None:
        """The text of each link to another page, by its relative path."""
        self._blocks.append({"links": links})

    def facts(self, facts: Mapping[str, Any]) -> None:
        """A row of headline metrics."""
        self._blocks.append({"facts": to_plain(facts)})

    def figure(self, figure: "Figure | bytes", caption: str) -> None:
        """A figure, or one already drawn as PNG."""
        png = figure if isinstance(figure, bytes) else png_bytes(figure)
        self._blocks.append({"png": base64.b64encode(png).decode(), "caption": caption})

    def table(self, columns: Mapping[str, Sequence[Any] | Array], caption: str = "") -> None:
        total = len(next(iter(columns.values())))
        rows = list(zip(*(to_plain(values[:MAX_ROWS]) for values in columns.values()), strict=True))
        note = f" The first {MAX_ROWS} of {total:,} rows." if total > MAX_ROWS else ""
        self._blocks.append({"columns": list(columns), "rows": rows, "caption": caption + note})

    def sortable_table(
        self, columns: Mapping[str, Sequence[Any]], links: Sequence[str], caption: str
    ) -> None:
        """Every row, with its first cell as a link."""
        cells = to_plain(list(columns.values()))
        numeric = [any(isinstance(cell, int | float) for cell in column) for column in cells]
        rows = list(zip(links, zip(*cells, strict=True), strict=True))
        self._blocks.append({"sortable": list(columns), "numeric": numeric, "rows": rows, "caption": caption})

    def bibliography(self) -> str:
        return bibliography(self.references)

    def render(self, report: Report) -> str:
        return render_template("page.html", page=self, blocks=self._blocks, report=report)
