"""Mapping a cohort against an open model, for `detect` and `examine` alike."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

from frugal_cli.anomaly.lesions.within_subject import WithinSubject
from frugal_cli.anomaly.reference import Reference
from frugal_cli.anomaly.scan import Channels
from frugal_cli.io.study.cohorts import TEMPLATE_TABLE, Cohort, read_cohort
from frugal_cli.mri.anat.atlas import Atlas
from frugal_cli.options.detect import DetectOptions
from frugal_cli.reports.report import Report
from frugal_cli.runtime.checkpoints import work_key
from frugal_cli.runtime.errors import InputError, listing
from frugal_cli.runtime.files import PathLike
from frugal_cli.runtime.messages import collect_warnings, warn
from frugal_cli.workflows.detect.checks import FittedControls, cohort_checks
from frugal_cli.workflows.detect.model import Model
from frugal_cli.workflows.detect.subject import Detector
from frugal_cli.workflows.detect.tables import subject_metrics, write_tables
from frugal_cli.workflows.detect.template_space import in_template, write_template_table
from frugal_cli.workflows.shared.preprocessing import check_preprocessing
from frugal_cli.workflows.shared.reference_options import check_subjects, subject_files
from frugal_cli.workflows.shared.run import Run
from frugal_cli.workflows.shared.subjects import process_subjects

_EXTRAS = ("structures", "diffusion")


def _read_atlases(sources: Sequence[PathLike]) -> tuple[list[Atlas], list[Path]]:
    if not sources:
        return [], []
    # Imported here, since it brings the registration with it.
    from frugal_cli.io.study.named_atlases import read_atlas_or_name

    read = [read_atlas_or_name(source) for source in sources]
    return [atlas for atlas, _ in read], [path for _, paths in read for path in paths]


def _contrasts(reference: Reference, cohort: Cohort, names: Sequence[str]) -> tuple[str, ...]:
    """The columns of --within-subject."""
    contrasts = tuple(dict.fromkeys(name.casefold() for name in names))
    if contrasts and not reference.has(WithinSubject):
        raise InputError(
            "--within-subject needs a spatial reference from frugal 0.2 or later. Fit one with --spatial."
        )
    for name in contrasts:
        if name in reference.options.features:
            raise InputError(
                f"The controls have {name} too, so it is used already. Leave --within-subject out."
            )
        if lacking := [one for one, path in zip(cohort.ids, cohort.files(name), strict=True) if path is None]:
            warn(
                "no-contrast",
                f"With no {name} in {cohort.path.name}, so mapped without it: {listing(lacking)}.",
            )
    return contrasts


def map_subjects(run: Run, model: Model, options: DetectOptions) -> Report:
    reference, fitted_with = model.reference, model.reference.options
    everyone = read_cohort(options.cohort).in_group(options.group, options.group_by)
    selected = everyone.with_labels(options.participant_label)
    channels = Channels(
        tuple(fitted_with.features), _contrasts(reference, selected, options.within_subject or [])
    )
    run.add_inputs([everyone.path, everyone.label_table])
    check_preprocessing(selected, fitted_with.features, reference.provenance.preprocessing)
    chosen, _ = check_subjects(
        run,
        subject_files(fitted_with, selected, *_EXTRAS, contrasts=channels.contrasts),
        one_grid=fitted_with.spatial,
        grid=reference.baseline.grid if reference.baseline else None,
    )
    with collect_warnings():
        subjects = subject_files(fitted_with, everyone, *_EXTRAS, contrasts=channels.contrasts)
    atlases, atlas_files = _read_atlases(options.atlas or [])
    run.add_inputs(atlas_files)
    atlas_names = [Path(source).name for source in options.atlas or []]
    warps = zip(everyone.ids, everyone.optional_files("to_template"), strict=True)
    detector = Detector(
        reference=reference,
        digest=work_key(atlas_files, [model.digest, atlas_names]),
        channels=channels,
        min_cluster=options.min_cluster,
        structures=everyone.structure_names(),
        atlases=atlases,
        atlas_names=atlas_names,
        controls=FittedControls(model.roster, reference),
        warps={name: path for name, path in warps if path},
        checks=cohort_checks(reference, selected, channels.contrasts),
        in_template=in_template(everyone, channels.names) if options.template_space else {},
        out=run.out,
    )
    maps = (detector.map_file(subject, name) for subject in chosen for name in reference.maps(channels))
    tables = [f"{name}.tsv" for name in ("subjects", *reference.tables)]
    tables += [TEMPLATE_TABLE] * options.template_space
    run.add_inputs(path for one in detector.in_template.values() for path in one.images.values())
    run.start(*tables, *(path.relative_to(run.out).as_posix() for path in maps))
    if run.settings.html:
        from frugal_cli.workflows.detect.pages import cohort_page, draw_page
    draw = partial(draw_page, detector) if run.settings.html else None
    with process_subjects(
        run, detector, "Mapping subjects", chosen=chosen, everyone=subjects, draw=draw
    ) as done:
        rows = write_tables(run, detector, everyone, done)
        if options.template_space:
            results = {subject.id: outcome.result for subject, outcome in done}
            finished = everyone.take(row for row, name in enumerate(everyone.ids) if name in results)
            write_template_table(run, finished, results, options.group_by)
        run.metrics |= {
            "alpha": fitted_with.alpha,
            "threshold": reference.threshold,
            "threshold_source": reference.calibration.source,
            "percent_abnormal": {row["participant_id"]: row["percent_abnormal"] for row in rows},
        }
        if "findings" in reference.tables:
            run.metrics |= subject_metrics(rows, {subject.id for subject in chosen})
            run.metrics["too_few_controls"] = not reference.can_be_significant
        return run.finish(cohort_page(run, detector, done, rows) if run.settings.html else None)
