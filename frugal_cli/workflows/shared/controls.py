"""Handing a cohort's controls to the fit, for `fit-reference` and for each fold of `evaluate`."""

from collections.abc import Sequence
from contextlib import closing, suppress
from dataclasses import replace
from functools import partial

from frugal_cli.anomaly.controls import Controls, ScanSource, warn_of_copy
from frugal_cli.anomaly.fitting import Fitted, learn_reference
from frugal_cli.anomaly.options import ReferenceOptions
from frugal_cli.anomaly.reference import Reference
from frugal_cli.io.state.scratch_arrays import ScratchArrays
from frugal_cli.io.study.cohorts import Cohort
from frugal_cli.io.study.scans import ScanFiles, StructureFiles
from frugal_cli.runtime.errors import InputError
from frugal_cli.runtime.grid import Grid
from frugal_cli.runtime.messages import warn
from frugal_cli.workflows.shared.reference_options import subject_files
from frugal_cli.workflows.shared.run import Run


def usable_controls(cohort: Cohort, options: ReferenceOptions) -> Cohort:
    """The global mixture learns from voxels that have every feature, so its controls need them all.

    A spatial reference needs that mixture only for a prior, so a minority may lack a feature.
    """
    common = [name for name in options.features if 2 * sum(map(bool, cohort.files(name))) > len(cohort)]
    return cohort.having([name for name in options.features if not (options.spatial and name in common)])


def _with_sound_structures(control: ScanFiles) -> ScanFiles:
    """A control whose labels alone are at fault still counts for the voxels."""
    try:
        control.check()
    except InputError as error:
        bare = replace(control, structures=StructureFiles())
        with suppress(InputError):
            bare.check()
            warn("structures-left-out", f"{control.id} adds nothing to the structures' norms: {error}")
            return bare
    return control


def control_files(options: ReferenceOptions, cohort: Cohort) -> list[ScanFiles]:
    if not options.spatial:
        return subject_files(options, usable_controls(cohort, options))
    controls = subject_files(options, usable_controls(cohort, options), "structures")
    return list(map(_with_sound_structures, controls))


def without_repeated_files(subjects: Sequence[ScanFiles]) -> list[ScanFiles]:
    """Before any are held out, so that the reference is the one that a clean table gives."""
    first: dict[object, ScanFiles] = {}
    for subject in sorted(subjects, key=lambda one: one.participant.key):
        files = tuple(path and path.resolve() for path in (*subject.images.values(), subject.mask))
        if first.setdefault(files, subject) is not subject:
            warn_of_copy(subject.id, first[files].id, "files")
    return list(first.values())


def fit_controls(
    run: Run,
    sources: Sequence[ScanSource],
    options: ReferenceOptions,
    *,
    grid: Grid | None,
    previous: tuple[Reference, Controls] | None = None,
    source: Reference | None = None,
) -> Fitted:
    """`learn_reference`, with the run's workers and scratch space. Unreadable controls are recorded."""
    with closing(ScratchArrays(run.out)) as scratch:
        return learn_reference(
            sources,
            options,
            grid=grid,
            scratch=scratch,
            workers=run.workers,
            on_failures=partial(run.record_failures, subjects=len(sources)),
            previous=previous,
            source=source,
        )
