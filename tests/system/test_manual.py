"""The examples of the README and manual run as written, links lead somewhere, and the site builds."""

import re
import subprocess
import sys

import pytest
import typer

from frugal_cli.commands.app import COMMANDS, build_app
from tests.system.processes import ROOT, environment

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


WITH_EXAMPLES = [page for page in PAGES if blocks(page, "sh") or blocks(page, "python")]


@pytest.mark.slow
@pytest.mark.parametrize("page", WITH_EXAMPLES, ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path):
    for name in ("sample_data", "pipelines"):
        (tmp_path / name).symlink_to(ROOT / name)
    # Installing needs the network, so .ci/run does that part of the README's first two commands.
    shell = [
        re.sub(r"python3 -m venv .* && \.venv/bin/", "", block)
        for block in blocks(page, "sh")
        if "pytest" not in block
    ]
    commands = [["bash", "-euo", "pipefail", "-c", block] for block in shell]
    # A page's Python blocks share one session, as a notebook's cells do.
    for command in [*commands, [sys.executable, "-c", "\n".join(blocks(page, "python"))]]:
        done = subprocess.run(
            command, cwd=tmp_path, env=environment(HOME=str(tmp_path)), capture_output=True, text=True
        )
        assert done.returncode == 0, f"{command[-1]}\n{done.stderr}"
    assert list(tmp_path.rglob("report.json")) and not list(tmp_path.rglob("report.failed.json"))


def test_every_command_has_an_example():
    examples = "".join(block for page in PAGES for block in blocks(page, "sh"))
    assert [name for name in COMMANDS if f"frugal {name} " not in examples] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings
            ]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_each_table_has_a_header_and_rows_of_its_width(page):
    for table in re.findall(r"(?:^\|.*\n)+", page.read_text(), re.MULTILINE):
        rows = table.replace("\\|", "").splitlines()
        assert len(rows) > 2 and set(rows[1]) <= set("|-: "), table
        assert len({row.count("|") for row in rows}) == 1, table


def flags(command):
    return {flag for one in command.params for flag in [*one.opts, *one.secondary_opts] if flag[0] == "-"}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_commands_in_the_text_take_the_flags_that_they_are_given(page):
    commands = typer.main.get_command(build_app()).commands
    text = page.read_text().replace("\\\n", " ")
    for name, words in re.findall(rf"(?:frugal |`)({'|'.join(COMMANDS)}) ([^`\n|&]*)", text):
        assert set(re.findall(r"--[\w-]+", words)) <= {"--help", *flags(commands[name])}, f"{name} {words}"


def test_the_navigation_lists_every_page():
    listed = re.findall(r": (\S+\.md)$", (ROOT / "mkdocs.yml").read_text(), re.MULTILINE)
    assert sorted(listed) == sorted(["index.md", *(page.name for page in PAGES[1:])])


@pytest.mark.slow
def test_the_site_builds_strictly_with_every_option_and_function(tmp_path):
    pytest.importorskip("mkdocs")
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    reference = (tmp_path / "reference.html").read_text("utf-8")
    sections = dict(re.findall(r'<h3 id="([^"]*)">(.*?)(?=<h3|\Z)', reference, re.DOTALL))
    for name, command in typer.main.get_command(build_app()).commands.items():
        assert [flag for flag in flags(command) if flag not in sections[f"frugal-{name}"]] == []
        assert "Parameters" in sections[f"frugal_cli{name.replace('-', '_')}"]
