"""A user's file is never lost, and no file of an earlier run passes for a later one's."""

import json
import os
import shutil

import pytest

from frugal_cli.runtime.checkpoints import run_once, subject_lock
from frugal_cli.runtime.errors import InputError
from frugal_cli.runtime.files import write_text
from frugal_cli.runtime.settings import Settings
from frugal_cli.workflows.shared.run import Run
from tests.cohorts import make_cohort

MINE = "typed in by hand"


def write_outputs(out, *names, planned=(), finish=True):
    with Run("detect", out, Settings(jobs=1), {}) as run:
        run.start(*planned)
        for name in names:
            write_text(run.output(name), "result")
        return run.finish() if finish else None


def write_subject(folder, *names, error=None):
    def work():
        for name in names:
            write_text(folder / name, "result")
        if error:
            raise error
        return {}

    return run_once(folder, repr(names), work, force=True)


def visible(folder):
    return {path.name: path.read_text() for path in folder.glob("[!.]*") if path.name != "report.json"}


def kept(out):
    return sorted(path.read_text() for path in out.glob(".frugal/kept/*"))


@pytest.mark.parametrize("planned", [(), ("b.tsv",)])
@pytest.mark.parametrize("used_before", [False, True])
def test_a_file_with_the_name_of_an_output_is_refused(tmp_path, planned, used_before):
    if used_before:
        write_outputs(tmp_path, "b.tsv")
        write_outputs(tmp_path, "a.tsv")
    (tmp_path / "b.tsv").write_text(MINE)
    for _ in range(2):
        with pytest.raises(InputError, match=r"b\.tsv was not written by frugal"):
            write_outputs(tmp_path, "b.tsv", planned=planned)
    write_outputs(tmp_path, "c.tsv")
    assert visible(tmp_path) == {"b.tsv": MINE, "c.tsv": "result"}


def test_edited_outputs_are_kept_and_those_of_a_killed_run_are_removed(tmp_path):
    write_outputs(tmp_path, "a.tsv", "b.tsv")
    for name in ("a.tsv", "b.tsv"):
        (tmp_path / name).write_text("rezult")
    assert write_outputs(tmp_path, "a.tsv").warning_codes == ["file-kept"] * 2
    write_outputs(tmp_path, "a.tsv", "c.tsv", finish=False)
    assert not write_outputs(tmp_path, "a.tsv").warnings
    assert visible(tmp_path) == {"a.tsv": "result"} and kept(tmp_path) == ["rezult"] * 2


def test_a_subjects_folder_keeps_the_users_files_and_no_old_ones(tmp_path):
    (folder := tmp_path / "sub-01").mkdir()
    (folder / "lesion").write_text(MINE)
    for _ in range(2):
        assert "not written by frugal" in write_subject(folder, "lesion").error
    write_subject(folder, "mask", "z_flair")
    with subject_lock(folder):
        write_text(folder / "page", "result")
    (folder / "mask").write_text("edited")
    with pytest.raises(KeyboardInterrupt):
        write_subject(folder, "z_t2w", error=KeyboardInterrupt())
    write_subject(folder, "mask")
    assert visible(folder) == {"lesion": MINE, "mask": "result"} and kept(tmp_path) == ["edited"]


@pytest.mark.parametrize("killed", [False, True])
def test_a_folder_of_an_earlier_release_is_taken_over(tmp_path, killed):
    """Laid out as releases 0.1.0 and 0.2.0 left it."""
    folder = tmp_path / "p1"
    for name in ("a.tsv", "p1/map", "p1/p1_report.html", "p1/notes", ".frugal/p1.lock"):
        write_text(tmp_path / name, "old")
    ledger = {"command": "detect", "outputs": [] if killed else ["a.tsv"]}
    write_text(tmp_path / ".frugal/folder.json", json.dumps(ledger))
    if killed:
        os.utime(tmp_path / ".frugal/folder.json", (0, 0))
    else:
        write_text(tmp_path / "report.json", json.dumps(ledger))
        write_text(folder / ".receipt.json", json.dumps({"key": "", "result": {}, "sizes": {"map": 3}}))
        write_text(tmp_path / "b.tsv", MINE)
        with pytest.raises(InputError, match="not written by frugal"):
            write_outputs(tmp_path, planned=["b.tsv"])
    write_outputs(tmp_path, "a.tsv")
    write_subject(folder, "map")
    assert visible(folder) == {"map": "result", "notes": "old"}
    assert (tmp_path / "a.tsv").read_text() == "result" and kept(tmp_path) == ["old"] * 2 * killed


def test_detect_clears_a_failed_subject_and_names_one_that_has_left(frugal, tmp_path):
    controls, table = make_cohort(tmp_path, "c", 6), make_cohort(tmp_path / "in", "p", 3)
    model, out = (
        frugal("fit-reference", controls, "--components", 2, "-o", tmp_path / "model"),
        tmp_path / "maps",
    )
    frugal("detect", model.out, table, "-o", out)
    with subject_lock(out / "p0"):
        write_text(out / "p0/p0_report.html", "no finding")
    (out / "p0/notes").write_text(MINE)
    next(table.parent.rglob("p0*fa*")).write_text("damaged")
    table.write_text("".join(table.read_text().splitlines(keepends=True)[:-1]))
    again = frugal("detect", model.out, table, "-o", out, code=1)
    assert visible(out / "p0") == {"notes": MINE} and "no part of this one: p2" in again.stderr


def test_a_state_that_was_copied_alone_is_updated_in_place(frugal, sample_data, tmp_path):
    first, later = (sample_data / "groups" / name for name in ("first.tsv", "later.tsv"))
    state = frugal("online-stats", first, "--feature", "fa", "-o", tmp_path / "first").out
    (out := tmp_path / "out").mkdir()
    for path in state.glob("state*"):
        shutil.copy(path, out)
    (backup := out / "state-20240101.npz").write_text(MINE)
    frugal("online-stats", later, "--feature", "fa", "--update", out, "-o", out)
    assert backup.read_text() == MINE and len(list(out.glob("state*.npz"))) == 2
