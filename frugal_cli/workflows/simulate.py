"""`frugal simulate`."""

from functools import partial
from typing import Any

import numpy as np

from frugal_cli.io.formats.images import open_image, write_image
from frugal_cli.io.formats.tables import as_columns, write_table
from frugal_cli.io.study.atlases import read_template
from frugal_cli.options.simulate import SimulateOptions
from frugal_cli.phantoms.brains import FEATURES, STRUCTURES, Anatomy, Lesions, simulate_brain
from frugal_cli.reports.report import Report
from frugal_cli.runtime.checkpoints import Outcome, run_once, work_key
from frugal_cli.runtime.errors import InputError
from frugal_cli.runtime.messages import warn
from frugal_cli.workflows.shared.run import Run
from frugal_cli.workflows.shared.workflow import workflow

# Raise this whenever a change to the method changes a subject's images. Release 0.2.0 is revision 1.
METHOD_REVISION = 1
_MAPS = (*FEATURES, "labels", "truth")
# The shares by which FA and MD change in the nuclei.
_Change = tuple[float, float]


def _row(name: str, group: str) -> dict[str, Any]:
    files = {column: f"{name}/{name}_{column}.nii.gz" for column in _MAPS}
    truth = files["truth"] if group != "control" else None
    return {"participant_id": name, "group": group} | files | {"truth": truth, "mask": "mask.nii.gz"}


def _rows(group: str, count: int) -> list[dict[str, Any]]:
    return [_row(f"{group}-{number:02d}", group) for number in range(1, count + 1)]


def _write_subject(
    run: Run, anatomy: Anatomy, lesions: Lesions, change: _Change, row: dict[str, Any]
) -> dict[str, Any]:
    rng = np.random.default_rng([run.settings.seed, *row["participant_id"].encode()])
    brain = simulate_brain(anatomy, lesions if row["truth"] else None, rng, change)
    if row["truth"] and lesions.count and not brain.lesion.any():
        warn(
            "empty-lesions",
            f"{row['participant_id']}: its lesions fall between the voxels. Use a larger --radius.",
        )
    for column, values in zip(_MAPS, (*brain.features, brain.labels, brain.lesion), strict=True):
        if row[column]:
            write_image(run.out / row[column], anatomy.volume(values), anatomy.grid)
    return {}


def _write_once(
    run: Run, anatomy: Anatomy, lesions: Lesions, changes: dict[str, _Change], row: dict[str, Any]
) -> Outcome:
    change = changes.get(row["group"], (0, 0))
    options = [run.settings.seed, anatomy.grid.to_record(), repr(lesions) if row["truth"] else None]
    key = work_key([], [*options, *change] if any(change) else options, revision=METHOD_REVISION)
    work = partial(_write_subject, run, anatomy, lesions, change, row)
    return run_once(run.out / row["participant_id"], key, work, force=run.settings.force)


@workflow(SimulateOptions)
def simulate(run: Run, options: SimulateOptions) -> Report:
    stages = range(1, options.stages + 1)
    changes = {f"stage{stage}": (stage * options.fa_change, stage * options.md_change) for stage in stages}
    if min(map(min, changes.values()), default=0) <= -1:
        raise InputError(
            "The last stage would have no FA or MD left. Give fewer --stages or a smaller change."
        )
    run.start("mask.nii.gz", "labels.tsv", "cohort.tsv")
    anatomy = Anatomy.of(read_template(), options.resolution)
    lesions = Lesions(options.lesions, options.radius, options.contrast)
    controls = _rows("control", options.controls)
    patients = [row for group in changes or ["patient"] for row in _rows(group, options.patients)]
    rows = controls + patients
    writing = run.workers.map(partial(_write_once, run, anatomy, lesions, changes), rows, where="here")
    run.record([row["participant_id"] for row in rows], writing, "Simulating subjects")
    run.account_for({row["participant_id"]: run.out / row["participant_id"] for row in rows})
    write_image(run.output("mask.nii.gz"), anatomy.mask, anatomy.grid)
    write_table(run.output("labels.tsv"), {"index": list(STRUCTURES), "name": list(STRUCTURES.values())})
    for name, members in {"controls": controls, "patients": patients, "cohort": rows}.items():
        if members:
            write_table(run.output(f"{name}.tsv"), as_columns(members))
    run.metrics |= {"controls": len(controls), "patients": len(patients), "voxels": len(anatomy.points)}
    if not run.settings.html or run.metrics.get("failed"):
        return run.finish()
    from frugal_cli.reports.pages.simulate import simulate_page

    shown = rows[-1]
    maps = {name: open_image(run.out / shown[name]).read() for name in _MAPS if shown[name]}
    return run.finish(simulate_page(shown["participant_id"], maps, anatomy.grid, run.metrics))
