"""report.html: one self-contained page of figures, tables, a methods paragraph and citations."""

import base64
import io
import math
from collections.abc import Mapping, Sequence
from importlib import resources
from typing import Any

import jinja2
from matplotlib.figure import Figure

from frugal_cli.reports.report import Report
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.files import to_plain

MAX_ROWS = 60


def png_bytes(figure: Figure) -> bytes:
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


class Page:
    """Blocks appear in the order added. Warnings, options and resources come from the report."""

    def __init__(self, title: str, *, methods: str, references: Sequence[str]) -> None:
        self.title = title
        self.methods = methods
        self.references = references
        self._blocks: list[dict[str, Any]] = []

    def heading(self, text: str) -> None:
        self._blocks.append({"heading": text})

    def text(self, text: str) -> None:
        self._blocks.append({"text": text})

    def facts(self, facts: Mapping[str, Any]) -> None:
        """A row of headline figures."""
        self._blocks.append({"facts": to_plain(facts)})

    def figure(self, figure: Figure | bytes, caption: str) -> None:
        """A figure, or one already drawn as PNG."""
        png = figure if isinstance(figure, bytes) else png_bytes(figure)
        self._blocks.append({"png": base64.b64encode(png).decode(), "caption": caption})

    def table(self, columns: Mapping[str, Sequence[Any] | Array], caption: str = "") -> None:
        total = len(next(iter(columns.values())))
        rows = list(zip(*(to_plain(values[:MAX_ROWS]) for values in columns.values()), strict=True))
        note = f" The first {MAX_ROWS} of {total:,} rows." if total > MAX_ROWS else ""
        self._blocks.append({"columns": list(columns), "rows": rows, "caption": caption + note})

    def render(self, report: Report) -> str:
        environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
        environment.filters["show"] = _show
        template = resources.files("frugal_cli.reports").joinpath("page.html").read_text("utf-8")
        return environment.from_string(template).render(page=self, blocks=self._blocks, report=report)
