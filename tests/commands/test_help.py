"""--help on a terminal of 80 columns."""

import re
import shlex

import pytest
import typer
from typer.testing import CliRunner

from frugal_cli.commands.app import COMMANDS, build_app
from frugal_cli.commands.help import TASKS
from frugal_cli.options.declaration import declaration_of


def shown(*command):
    result = CliRunner().invoke(build_app(command), [*command, "--help"], terminal_width=80)
    assert result.exit_code == 0
    assert max(map(len, result.output.splitlines())) <= 80
    return result.output


def command_named(name):
    return typer.main.get_command(build_app([name])).commands[name]


def test_each_command_is_under_one_task_with_its_whole_summary():
    assert sorted(name for names in TASKS.values() for name in names) == sorted(COMMANDS)
    sections = [" ".join(section.split()) for section in shown().split("\n\n")]
    for task, names in TASKS.items():
        rows = [f"{name} {command_named(name).help.splitlines()[0]}" for name in names]
        assert " ".join([f"{task}:", *rows]) in sections


@pytest.mark.parametrize("name", COMMANDS)
def test_each_option_is_described_once_and_the_common_ones_come_last(name):
    text = shown(name).partition("\nInput and output:\n")[2]
    flags = re.findall(r"^  (?:-\w, )?(--[\w-]+)", text, re.MULTILINE)
    parameters = command_named(name).params
    assert sorted(flags) == sorted(["--help", *(one.opts[0] for one in parameters if one.opts[0][0] == "-")])
    assert [one.name for one in parameters if not one.help] == []
    common = text.partition("\nCommon options:\n")[2]
    assert "--seed" in common and flags[-1] == "--help"


@pytest.mark.parametrize("name", COMMANDS)
def test_the_examples_can_be_pasted_and_their_options_exist(name):
    lines = shown(name).partition("\nExamples:\n")[2].partition("\n\n")[0].replace("\\\n", "").splitlines()
    examples = [shlex.split(line) for line in lines]
    assert examples == [shlex.split(line) for line in declaration_of(name).EXAMPLES]
    assert any(words[:2] == ["frugal", name] for words in examples)
    for _, command, *words in examples:
        command_named(command).make_context(command, words)
