import pytest
import typer

from frugal_cli.commands.app import build_app
from frugal_cli.commands.running import comma_list


@pytest.mark.parametrize(
    "line",
    [
        "m c -o out --participant-label 01 02 03",
        "m c --participant-label 01 02,03 -q -o out",
        "--participant-label 01 02 03 m c -o out",
        "-q m --participant-label=01 02 03 c --alpha 0.1 -o out",
        "--participant-label 01,02,03 m c -o out",
        "--participant-label 01 -o out --participant-label 02 03 -- m c",
    ],
)
def test_labels_may_be_parted_by_spaces(line):
    command = typer.main.get_command(build_app(["detect"])).commands["detect"]
    given = command.make_context("detect", line.split()).params
    assert comma_list(list(given["participant_label"])) == ["01", "02", "03"]
    assert [str(given[name]) for name in ("model", "cohort", "out")] == ["m", "c", "out"]


def test_a_stray_word_elsewhere_is_not_a_label(frugal, tmp_path):
    refused = frugal("detect", "m", "c", "--participant-label", "01", "-o", tmp_path, "02", code=2)
    assert "extra argument" in refused.stderr
