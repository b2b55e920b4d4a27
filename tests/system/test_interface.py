"""What a release promises.

interface.json is today's interface: `python -m tests.system.test_interface` writes it again.
A release's own file, such as interface-0.1.0.json, never changes, and all its entries must still be there.
"""

import ast
import dataclasses
import importlib
import inspect
import json
import re
import subprocess
import sys
import tempfile
import typing
from pathlib import Path

import pytest
import typer

import frugal_cli
from frugal_cli import workflows
from frugal_cli.commands.app import COMMANDS, build_app
from tests.conftest import run_frugal
from tests.system.examples import EXAMPLES
from tests.system.processes import ROOT, environment

PINNED = Path(__file__).with_name("interface.json")
RELEASES = sorted(PINNED.parent.glob("interface-*.json"))
WITHOUT_INPUT = {"demo": [], "simulate": ["--controls", 2, "--patients", 1, "--resolution", 4]}
# Times, by whatever stages there are.
UNPINNED_METRICS = ("stage_cpu_s",)


def workflow_of(command):
    name = command.replace("-", "_")
    return getattr(importlib.import_module(f"frugal_cli.workflows.{name}"), name)


def choices(hint):
    if typing.get_origin(hint) is typing.Literal:
        return typing.get_args(hint)
    return [choice for part in typing.get_args(hint) for choice in choices(part)]


def describe(command):
    """A line for each flag, choice and Python parameter, with its default."""
    app = build_app([command])
    lines, hints = [], app.registered_commands[0].callback.__annotations__
    for position, parameter in enumerate(typer.main.get_command(app).commands[command].params):
        names = (
            [*parameter.opts, *parameter.secondary_opts]
            if parameter.opts[0].startswith("-")
            else [f"argument {position}"]
        )
        default = "required" if parameter.required else f"= {parameter.default}"
        lines += [f"{name} {default}" for name in names]
        lines += [f"{names[0]} may be {choice}" for choice in choices(hints[parameter.name])]
    for position, parameter in enumerate(inspect.signature(workflow_of(command)).parameters.values()):
        place = "" if parameter.kind is parameter.KEYWORD_ONLY else f" at {position}"
        default = (
            ""
            if parameter.default is parameter.empty or parameter.name == "settings"
            else f" = {parameter.default!r}"
        )
        lines.append(f"python {parameter.name}{place}{default}")
    return lines


def metric_keys(value, prefix=""):
    for record in value if isinstance(value, list) else [value]:
        for key, item in record.items() if isinstance(record, dict) else ():
            yield prefix + key
            yield from metric_keys(None if key in UNPINNED_METRICS else item, f"{prefix}{key}.")


def describe_results(out):
    """A line for each key of the metrics, each output and each column of a table, whoever the subject."""
    report = json.loads((out / "report.json").read_text())
    lines = [f"metric {key}" for key in metric_keys(report["metrics"])]
    for name in report["outputs"]:
        lines.append(f"output {re.sub('-[0-9a-f]{8}.npz', '-*.npz', name)}")
        if name.endswith(".tsv"):
            header = (out / name).read_text().partition("\n")[0]
            lines += [f"column {column} of {name}" for column in header.split("\t")]
    return sorted({re.sub(r"(sub|control|patient)-\d+", "ID", line) for line in lines})


def warning_codes():
    trees = (ast.parse(path.read_text()) for path in (ROOT / "frugal_cli").rglob("*.py"))
    calls = (node for tree in trees for node in ast.walk(tree) if isinstance(node, ast.Call))
    codes = (call.args[0] for call in calls if getattr(call.func, "id", None) == "warn")
    return sorted({code.value for code in codes if isinstance(code, ast.Constant)})


def interface():
    return {command: describe(command) for command in COMMANDS} | {
        "package": frugal_cli.__all__,
        "warning codes": warning_codes(),
        "names": workflows.__all__,
        "report": [field.name for field in dataclasses.fields(workflows.Report)],
        "settings": [f"{field.name} = {field.default}" for field in dataclasses.fields(workflows.Settings)],
    }


def pinned(file, *, results):
    parts = json.loads(file.read_text())
    return {name: lines for name, lines in parts.items() if name.startswith("results of") == results}


def lost(now, released):
    return [f"{name}: {line}" for name in now for line in released.get(name, []) if line not in now[name]]


def test_the_interface_is_the_pinned_one():
    assert interface() == pinned(PINNED, results=False)


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_all_that_was_released_is_still_there(release):
    now, released = interface() | pinned(PINNED, results=True), json.loads(release.read_text())
    assert released.keys() <= now.keys() and lost(now, released) == []


@pytest.mark.slow
@pytest.mark.parametrize("command", COMMANDS)
def test_metrics_outputs_and_columns_are_the_pinned_ones(undisturbed, tmp_path, command):
    if command in WITHOUT_INPUT:
        result = run_frugal(command, *WITHOUT_INPUT[command], "-j", 1, "-o", tmp_path)
    else:
        result = undisturbed(command)[1]
    assert describe_results(result.out) == pinned(PINNED, results=True)[f"results of {command}"]


def test_warning_codes_are_plain_words():
    assert [code for code in warning_codes() if not re.fullmatch(r"[a-z0-9]+(-[a-z0-9]+)*", code)] == []


@pytest.mark.parametrize("command", COMMANDS)
def test_a_workflow_module_has_one_public_function(command):
    workflow = workflow_of(command)
    members = inspect.getmembers(sys.modules[workflow.__module__], inspect.isfunction)
    assert [name for name, one in members if one.__module__ == workflow.__module__ and name[0] != "_"] == [
        workflow.__name__
    ]


def test_help_imports_nothing_heavy():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "frugal_cli", "--help"], capture_output=True, text=True
    )
    imported = {line.split("|")[-1].strip().split(".")[0] for line in done.stderr.splitlines()}
    assert all(command in done.stdout for command in COMMANDS)
    assert not imported & {"numpy", "scipy", "nibabel", "numba", "dipy", "nilearn", "matplotlib", "rich"}


def test_shell_completion():
    asking = {
        "_FRUGAL_COMPLETE": "complete_bash",
        "COMP_WORDS": "frugal fit-reference --spa",
        "COMP_CWORD": "2",
    }
    assert subprocess.run(
        ["frugal"], env=environment(**asking), capture_output=True, text=True
    ).stdout.split() == ["--spatial"]


def pin(folder):
    parts = interface()
    for command, words in (EXAMPLES | WITHOUT_INPUT).items():
        words = [folder / "fit-reference" if word == "MODEL" else word for word in words]
        result = run_frugal(command, *words, "-j", 1, "-o", folder / command)
        parts[f"results of {command}"] = describe_results(result.out)
    PINNED.write_text(json.dumps(parts, indent=1, ensure_ascii=False) + "\n")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        pin(Path(scratch))
