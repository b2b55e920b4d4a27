"""A report as a notebook shows it: warnings, metrics and outputs, and report.html if there is one."""

from collections.abc import Iterator, Mapping
from html import escape
from itertools import islice
from pathlib import Path
from typing import Any

from frugal_cli.runtime.errors import listing

_MAX_ROWS = 40
# A larger page would be saved in the notebook, and slow it down.
_MAX_PAGE_CHARACTERS = 5_000_000
_LEFT = 'style="text-align: left"'


def _text(value: Any) -> str:
    if isinstance(value, list):
        return listing(map(_text, value), 8)
    if isinstance(value, Mapping):
        return "(" + listing((f"{name} {_text(item)}" for name, item in value.items()), 8) + ")"
    return "n/a" if value is None else f"{value:.4g}" if isinstance(value, float) else str(value)


def _rows(metrics: Mapping[str, Any]) -> Iterator[str]:
    for name, value in metrics.items():
        text = _text(value)[1:-1] if isinstance(value, Mapping) else _text(value)
        yield f"<tr><th {_LEFT}>{escape(name)}</th><td {_LEFT}>{escape(text)}</td></tr>"


def _folded(title: str, content: str, *, shown: bool) -> str:
    return f"<details{' open' * shown}><summary>{title}</summary>{content}</details>"


def notebook_html(report: Mapping[str, Any], folder: Path, page: str | None) -> str:
    """`report` is the content of report.json, and `page` that of report.html."""
    texts, outputs = report["warnings"], report["outputs"]
    framed = page is not None and len(page) <= _MAX_PAGE_CHARACTERS
    # Release 0.1.0 saved no codes.
    codes = [f"<code>{escape(code)}</code> " for code in report["warning_codes"]] or [""] * len(texts)
    warnings = [f"<li>{code}{escape(text)}</li>" for code, text in zip(codes, texts, strict=True)]
    metrics = "".join(islice(_rows(report["metrics"]), _MAX_ROWS))
    parts = [
        f"<p><b>frugal {escape(report['command'])}</b>, in <code>{escape(str(folder))}</code></p>",
        _folded("Warnings", f"<ul>{''.join(warnings)}</ul>", shown=not framed) if warnings else "",
        _folded("Metrics", f"<table>{metrics}</table>", shown=not framed),
        _folded(f"Outputs ({len(outputs)})", escape(listing(outputs, _MAX_ROWS)), shown=False),
    ]
    if page is not None and framed:
        # In a frame, the page's styles leave the notebook's alone.
        style = "width: 100%; height: 40rem; border: 1px solid #d8dde4; resize: vertical"
        parts.append(f'<iframe title="report.html" sandbox style="{style}" srcdoc="{escape(page)}"></iframe>')
    elif page is not None:
        parts.append("<p>The figures are in report.html, which is too large to show here.</p>")
    return f"<div>{''.join(parts)}</div>"
