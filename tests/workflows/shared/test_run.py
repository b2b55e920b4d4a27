"""A report never outlives its results, and a message promises only what is so."""

import json

import pytest
import typer

from frugal_cli.commands.running import _call
from frugal_cli.runtime.checkpoints import run_once
from frugal_cli.runtime.errors import InputError
from frugal_cli.runtime.files import write_text
from frugal_cli.runtime.settings import Settings
from frugal_cli.workflows.shared.run import Run


def open_run(out, command="detect", **settings):
    return Run(command, out, Settings(jobs=1, **settings), {"out": out})


def do_subject(run, name, *files, then=lambda: None):
    def work():
        for file in files:
            write_text(run.out / name / file, "result")
        then()
        return {}

    run.record([name], [run_once(run.out / name, repr(files), work, force=True)], "Subjects")


def finish_subject(out, name, *files):
    with open_run(out) as run:
        run.start()
        do_subject(run, name, *files)
        return run.finish()


def listed(out):
    """The outputs in the folder's report, all of which must be there; None without a report."""
    if not (out / "report.json").exists():
        return None
    names = json.loads((out / "report.json").read_text())["outputs"]
    assert all((out / name).exists() for name in names)
    return names


def refuse():
    raise InputError("The scan is cut short.")


@pytest.mark.parametrize("harm", ["none", "removed", "replaced"])
def test_late_bad_input_brings_the_report_back_only_if_it_is_still_true(tmp_path, harm):
    finish_subject(tmp_path, "a", "map")
    with pytest.raises(InputError), open_run(tmp_path) as run:
        run.start()
        if harm == "removed":
            (tmp_path / "a" / "map").unlink()
        do_subject(run, "a", *["map"] * (harm == "replaced"), then=refuse)
    assert listed(tmp_path) == (["a/map"] if harm == "none" else None)


def test_a_run_withdraws_the_report_that_another_wrote_meanwhile(tmp_path):
    with open_run(tmp_path) as slow:
        slow.start()
        finish_subject(tmp_path, "a", "map", "extra")
        do_subject(slow, "b", "map")
        assert listed(tmp_path) == ["a/extra", "a/map"]
        do_subject(slow, "a", "map", then=lambda: listed(tmp_path) is None or pytest.fail("still there"))
        assert not (tmp_path / "a" / "extra").exists() and listed(tmp_path) is None


def test_a_run_does_not_list_what_another_has_removed(tmp_path):
    with open_run(tmp_path) as slow:
        slow.start()
        do_subject(slow, "a", "map", "extra")
        finish_subject(tmp_path, "a", "map")
        assert slow.finish().outputs == listed(tmp_path) == ["a/map"]


def test_an_earlier_report_does_not_come_back_over_a_newer_one(tmp_path):
    finish_subject(tmp_path, "a", "map")
    with pytest.raises(InputError), open_run(tmp_path) as slow:
        slow.start()
        finish_subject(tmp_path, "b", "map")
        refuse()
    assert listed(tmp_path) == ["b/map"]


def test_redoing_a_step_withdraws_the_report_of_the_whole(tmp_path):
    with open_run(tmp_path, "demo") as whole:
        whole.start()
        whole.output(f"maps/{finish_subject(tmp_path / 'maps', 'a', 'map').outputs[0]}")
        whole.finish()
    finish_subject(tmp_path / "maps2", "a", "map")
    assert listed(tmp_path) == ["maps/a/map"]
    finish_subject(tmp_path / "maps", "a", "other")
    assert listed(tmp_path) is None


@pytest.mark.parametrize(
    ("by_subject", "force", "advice"),
    [
        (False, False, "not complete"),
        (True, False, "again to go on"),
        (True, True, "without --force, to go on"),
    ],
)
def test_an_interruption_promises_to_go_on_only_where_work_is_kept(
    tmp_path, capsys, monkeypatch, by_subject, force, advice
):
    def interrupted():
        with open_run(tmp_path, force=force) as run:
            run.start()
            if by_subject:
                do_subject(run, "a", "map")
            raise KeyboardInterrupt

    monkeypatch.setattr("signal.signal", lambda *_: None)
    with pytest.raises(typer.Exit):
        _call(interrupted, verbose=False)
    said = capsys.readouterr().err
    assert advice in said and ("go on" in said) == by_subject
