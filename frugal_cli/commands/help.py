"""The layout of --help: commands by task, and options in titled groups.

It is plain text, because Rich alone would take longer to import than all the rest.
"""

from typing import Any

from typer.core import TyperCommand, TyperGroup

from frugal_cli import COMMANDS
from frugal_cli.options.declaration import COMMON, FILES, SAVED, SUBJECTS, declaration_of, paragraphs

TASKS = {
    "Find anomalies in single subjects": ("examine", "preprocess", "fit-reference", "detect", "evaluate"),
    "Try it on simulated data": ("demo", "simulate"),
    "Test groups": ("permtest", "online-stats"),
    "Tensors, directions and ODFs": ("embed", "shrink-fm", "ifme", "ipga"),
    "Landmarks and surfaces": ("landmark-average", "landmark-detect", "spharm"),
}

Rows = list[tuple[str, str]]


def option_groups(command: Any, context: Any) -> dict[str, Rows]:
    """Each title's flags and their descriptions, in the order that they are shown."""
    groups: dict[str, Rows] = {FILES: [], SUBJECTS: []}
    for parameter in command.get_params(context):
        if row := parameter.get_help_record(context):
            title = getattr(parameter, "rich_help_panel", None) or COMMON
            groups.setdefault(title, []).append(row)
    titles = sorted(groups, key=lambda title: (title == COMMON, title == SAVED))
    return {title: groups[title] for title in titles if groups[title]}


def shell_lines(example: str, width: int) -> list[str]:
    """A command broken before its flags, so that it fits and can still be pasted into a shell."""
    first, *options = example.split(" -")
    lines = [first]
    for option in options:
        if len(f"{lines[-1]} -{option} \\") > width:
            lines[-1] += " \\"
            lines.append("   ")
        lines[-1] += f" -{option}"
    return lines


class CommandHelp(TyperCommand):
    def format_help(self, ctx: Any, formatter: Any) -> None:
        declaration = declaration_of(str(self.name))
        self.format_usage(ctx, formatter)
        formatter.write_paragraph()
        with formatter.indentation():
            formatter.write_text("\n\n".join(paragraphs(self.help)))
        with formatter.section("Examples"):
            for example in declaration.EXAMPLES:
                formatter.write("".join(f"  {line}\n" for line in shell_lines(example, formatter.width - 2)))
        for title, rows in option_groups(self, ctx).items():
            with formatter.section(title):
                formatter.write_dl(rows, col_max=24)
        if declaration.REFERENCES:
            with formatter.section("References"):
                formatter.write_text("\n\n".join(paragraphs(declaration.REFERENCES)))


class TaskHelp(TyperGroup):
    def format_options(self, ctx: Any, formatter: Any) -> None:
        width = max(map(len, COMMANDS))
        for task, names in TASKS.items():
            rows = [(name.ljust(width), paragraphs(declaration_of(name).__doc__)[0]) for name in names]
            with formatter.section(task):
                formatter.write_dl(rows)
        with formatter.section("Options"):
            formatter.write_dl([row for one in self.get_params(ctx) if (row := one.get_help_record(ctx))])
