"""report.html: one self-contained page of figures, tables, a methods paragraph and citations."""

import base64
import functools
import io
import math
import re
import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any
from urllib.parse import quote

import jinja2
from markupsafe import Markup, escape

from frugal_cli.reports.citations import bibliography, look_up
from frugal_cli.reports.pages.words import heading_in_words
from frugal_cli.reports.report import Report
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.files import to_plain

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_ROWS = 60
_CODE, _FILE_NAME = re.compile(r"`([^`]+)`"), re.compile(r"(?<![\w/.-])[\w-]+(\.[a-z]+)+")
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
        if 1e-6 <= math.fabs(value) < 1e-4:
            return f"{float(f'{value:.2g}'):.7f}".rstrip("0")
        return f"{value:,.0f}" if 1e4 <= math.fabs(value) < 1e9 else f"{value:.4g}"
    if isinstance(value, list):
        return ", ".join(map(_show, value))
    return str(value)


@jinja2.pass_context
def _marked(context: jinja2.runtime.Context, text: str) -> Markup:
    """Backticks become code, and the name of one of the page's `files` a link."""

    def link(name: re.Match[str]) -> str:
        target = context["files"].get(name[0])
        return f'<a href="./{escape(target)}">{name[0]}</a>' if target else name[0]

    return Markup(_FILE_NAME.sub(link, _CODE.sub(r"<code>\1</code>", str(escape(text)))))


@functools.cache
def _environment() -> jinja2.Environment:
    loader = jinja2.PackageLoader("frugal_cli.reports", "templates")
    environment = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters |= {"show": _show, "marked": _marked}
    return environment


def render_template(name: str, **content: Any) -> str:
    return _environment().get_template(name).render(content)


class Page:
    """Blocks appear in the order added. Warnings, options and resources come from the report.

    A reference that starts with an author and a year in `citations.py` is shown as it stands there.
    `answer` is the result in a few sentences, shown before anything else. Failed subjects follow it, and
    then the `qc_flags`.
    """

    def __init__(self, title: str, *, methods: str, references: Sequence[str]) -> None:
        self.title = title
        self.methods = methods
        self.references = [look_up(reference) for reference in references]
        self.answer: list[str] = []
        self.qc_flags: list[str] = []
        self._blocks: list[dict[str, Any]] = []

    def heading(self, text: str, anchor: str = "") -> None:
        self._blocks.append({"heading": text, "anchor": anchor})

    def text(self, text: str) -> None:
        self._blocks.append({"text": text})

    def flag(self, text: str) -> None:
        """A caution about the block that follows."""
        self._blocks.append({"flag": text})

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
        self._blocks.append(
            {"columns": list(map(heading_in_words, columns)), "rows": rows, "caption": caption + note}
        )

    def sortable_table(
        self, columns: Mapping[str, Sequence[Any]], links: Sequence[str], caption: str
    ) -> None:
        """Every row, with its first cell as a link."""
        cells = to_plain(list(columns.values()))
        numeric = [any(isinstance(cell, int | float) for cell in column) for column in cells]
        rows = list(zip(links, zip(*cells, strict=True), strict=True))
        self._blocks.append({"sortable": list(columns), "numeric": numeric, "rows": rows, "caption": caption})

    def z_grid(
        self, columns: Sequence[str], rows: Sequence[tuple[str, str, Sequence[Any]]], caption: str
    ) -> None:
        """Each row has a name, its link, and for each column None or a z and whether that is significant."""
        self._blocks.append({"grid": columns, "rows": rows, "caption": caption})

    def bibliography(self) -> str:
        return bibliography(self.references)

    def render(self, report: Report) -> str:
        files = {name: quote(name, errors="surrogateescape") for name in report.outputs}
        shown = zip(report.warning_codes, report.warnings, strict=True)
        warnings = [text for code, text in shown if code != "subject-failed" and text not in self.qc_flags]
        return render_template(
            "page.html", page=self, blocks=self._blocks, report=report, files=files, warnings=warnings
        )
