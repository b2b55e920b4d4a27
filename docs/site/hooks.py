"""MkDocs hooks: the README is the site's front page, and the reference is written from the code."""

import html
import inspect
import re
from pathlib import Path

import typer
from mkdocs.structure.files import File

import frugal_cli
from frugal_cli.commands.app import build_app
from frugal_cli.commands.help import TASKS, option_groups, shell_lines
from frugal_cli.options.declaration import declaration_of, paragraphs

ROOT = Path(__file__).parents[2]
MARKER = "<!-- The site adds the generated reference here. -->"
LINK = re.compile(r"\[([^\]]*)\]\((?!https?:|#)([^)#]*)(#[^)]*)?\)")


def escaped(text):
    """Help text as Markdown, in which only `code` has a meaning and flags keep their dashes."""
    parts = text.split("`")
    parts[::2] = [re.sub(r"([|*_\[\]])", r"\\\1", html.escape(part, quote=False)) for part in parts[::2]]
    return "`".join(parts)


def command_section(name, command):
    context = typer.Context(command, info_name=name, help_option_names=[])
    declaration = declaration_of(name)
    usage = " ".join(["frugal", name, *command.collect_usage_pieces(context)])
    examples = "\n".join(line for example in declaration.EXAMPLES for line in shell_lines(example, 90))
    yield from [f"### frugal {name}", f"`{usage}`", *map(escaped, paragraphs(command.help))]
    yield f"```text\n{examples}\n```"
    for title, rows in option_groups(command, context).items():
        lines = [f"| `{flags.replace('|', '/')}` | {escaped(meaning)} |" for flags, meaning in rows]
        yield "\n".join([f"| {title} | Meaning |", "|---|---|", *lines])
    yield from map(escaped, paragraphs(declaration.REFERENCES))


def signature(function):
    full = inspect.signature(function)
    own = [one.replace(annotation=one.empty) for one in full.parameters.values() if one.name != "self"]
    return full.replace(parameters=own, return_annotation=full.empty)


def python_section(name):
    member = getattr(frugal_cli, name)
    is_error = inspect.isclass(member) and issubclass(member, Exception)
    yield from [f"### frugal_cli.{name}", f"`{name}{'' if is_error else signature(member)}`"]
    yield f"```text\n{inspect.getdoc(member)}\n```"
    for attribute in vars(member) if inspect.isclass(member) else ():
        value = getattr(member, attribute, None)
        is_callable = inspect.isroutine(value)
        if attribute[0] != "_" and (is_callable or isinstance(value, property)) and value.__doc__:
            yield f"`{name}.{attribute}{signature(value) if is_callable else ''}`"
            yield f"```text\n{inspect.getdoc(value)}\n```"


def reference():
    commands = typer.main.get_command(build_app()).commands
    for task, names in TASKS.items():
        yield f"## {task}"
        for name in names:
            yield from command_section(name, commands[name])
    for title, wanted in (("Python functions", str.islower), ("Python classes", str.isupper)):
        yield f"## {title}"
        for name in frugal_cli.__all__:
            yield from python_section(name) if wanted(name[0]) else ()


def on_files(files, config):
    files.append(File.generated(config, "index.md", content=(ROOT / "README.md").read_text("utf-8")))
    return files


def on_page_markdown(markdown, page, **_):
    folder = ROOT if page.file.src_uri == "index.md" else ROOT / "docs"

    def within_site(link):
        label, target, anchor = link[1], (folder / link[2]).resolve(), link[3] or ""
        if target == ROOT / "README.md":
            return f"[{label}](index.md{anchor})"
        if target.is_relative_to(ROOT / "docs"):
            return f"[{label}]({target.relative_to(ROOT / 'docs').as_posix()}{anchor})"
        # The site has no copy of the repository's other files. A broken link stays, for MkDocs to report.
        return label if target.exists() else link[0]

    markdown = LINK.sub(within_site, markdown)
    return markdown.replace(MARKER, "\n\n".join(reference())) if MARKER in markdown else markdown
