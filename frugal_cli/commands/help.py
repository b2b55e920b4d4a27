"""The layout of --help: commands by task, and options in titled groups.

It is plain text, because Rich alone would take longer to import than all the rest.
"""

import inspect
import re
from typing import Any, NamedTuple

from typer.core import TyperCommand, TyperGroup

TASKS = {
    "Find anomalies in single subjects": ("preprocess", "fit-reference", "detect", "evaluate"),
    "Try it on simulated data": ("demo", "simulate"),
    "Test groups": ("permtest", "online-stats"),
    "Tensors, directions and ODFs": ("embed", "shrink-fm", "ifme", "ipga"),
    "Landmarks and surfaces": ("landmark-average", "landmark-detect", "spharm"),
}

FILES, _SUBJECTS, _METHOD = "Input and output", "Subjects and groups", "Method"
_SAVED, _COMMON = "Building on saved results", "Common options"
# The options that commands share. Any other goes under its `rich_help_panel`, or else under Method.
_SHARED = {
    FILES: "out feature features participants mask kind sh_basis frame tensor_format resolution",
    _SUBJECTS: "participant_label group groups group_by control exclude",
    _SAVED: "update adapt merge partial",
    _COMMON: "scheduler seed jobs force no_html as_json quiet verbose help",
}

Rows = list[tuple[str, str]]


class HelpText(NamedTuple):
    paragraphs: list[str]
    examples: list[str]
    references: list[str]

    @classmethod
    def of(cls, docstring: str | None) -> "HelpText":
        r"""A command's docstring is its description, then examples after a \b, then references."""
        description, _, rest = inspect.cleandoc(docstring or "").partition("\b")
        examples, _, references = rest.strip().partition("\n\n")
        return cls(
            _paragraphs(description),
            [" ".join(line.split()) for line in re.findall(r"^\s*(frugal .*)", examples, re.MULTILINE)],
            _paragraphs(re.sub(r"^References?:", "", references)),
        )


def _paragraphs(text: str) -> list[str]:
    return [" ".join(part.split()) for part in text.split("\n\n") if part.strip()]


def _title(parameter: Any) -> str:
    if parameter.param_type_name == "argument":
        return FILES
    shared = (title for title, names in _SHARED.items() if parameter.name in names.split())
    own = getattr(parameter, "rich_help_panel", None)
    return own if isinstance(own, str) else next(shared, _METHOD)


def option_groups(command: Any, context: Any) -> dict[str, Rows]:
    """Each title's flags and their descriptions, in the order that they are shown."""
    groups: dict[str, Rows] = {FILES: [], _SUBJECTS: []}
    for parameter in command.get_params(context):
        if row := parameter.get_help_record(context):
            groups.setdefault(_title(parameter), []).append(row)
    titles = sorted(groups, key=lambda title: (title == _COMMON, title == _SAVED))
    return {title: groups[title] for title in titles if groups[title]}


def shell_lines(example: str, width: int) -> list[str]:
    """A command broken before its flags, so that it fits and can still be pasted into a shell."""
    first, *options = re.split(r" (?=-)", example)
    lines = [first]
    for option in options:
        if len(f"{lines[-1]} {option} \\") > width:
            lines[-1] += " \\"
            lines.append("   ")
        lines[-1] += f" {option}"
    return lines


def _write_paragraphs(formatter: Any, paragraphs: list[str]) -> None:
    formatter.write_text("\n\n".join(paragraphs))


class CommandHelp(TyperCommand):
    def format_help(self, ctx: Any, formatter: Any) -> None:
        text = HelpText.of(self.help)
        self.format_usage(ctx, formatter)
        formatter.write_paragraph()
        with formatter.indentation():
            _write_paragraphs(formatter, text.paragraphs)
        with formatter.section("Examples"):
            for example in text.examples:
                formatter.write("".join(f"  {line}\n" for line in shell_lines(example, formatter.width - 2)))
        for title, rows in option_groups(self, ctx).items():
            with formatter.section(title):
                formatter.write_dl(rows, col_max=24)
        if text.references:
            with formatter.section("References"):
                _write_paragraphs(formatter, text.references)


class TaskHelp(TyperGroup):
    def format_options(self, ctx: Any, formatter: Any) -> None:
        width = max(map(len, self.commands))
        for task, names in TASKS.items():
            commands = [(name, self.commands[name]) for name in names if name in self.commands]
            rows = [(name.ljust(width), HelpText.of(one.help).paragraphs[0]) for name, one in commands]
            if rows:
                with formatter.section(task):
                    formatter.write_dl(rows)
        with formatter.section("Options"):
            formatter.write_dl([row for one in self.get_params(ctx) if (row := one.get_help_record(ctx))])
