"""`frugal preprocess`."""

from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from frugal_cli.io.formats.tables import as_columns, join_tables, write_table
from frugal_cli.io.study.atlases import read_atlas, read_label_names
from frugal_cli.io.study.bids import CONTRASTS, RawDataset, Subject, read_study
from frugal_cli.io.study.cohorts import COHORT_TABLE, LABEL_TABLE, TEMPLATE_TABLE, with_own_columns
from frugal_cli.io.study.derivatives import (
    DESCRIPTION,
    FILE_COLUMNS,
    HEAD_SIZE_COLUMN,
    METHOD_REVISION,
    TEMPLATE_COLUMNS,
    Derivatives,
    require_own_dataset,
    write_description,
)
from frugal_cli.io.study.other_pipelines import ASEG, ASEG_NAMES
from frugal_cli.mri.anat.atlas import Atlas
from frugal_cli.mri.anat.nomenclature import NAMES
from frugal_cli.mri.quality import LESION_FLAG, qc_flags
from frugal_cli.options.declaration import keywords
from frugal_cli.options.preprocess import PreprocessOptions, ProcessingOptions
from frugal_cli.reports.report import Report
from frugal_cli.runtime.checkpoints import Outcome, subject_lock, work_key
from frugal_cli.runtime.errors import InputError, listing
from frugal_cli.runtime.messages import warn
from frugal_cli.workflows.preprocess.further_images import (
    FROM_TEMPLATE,
    TO_TEMPLATE,
    FurtherImages,
    require_image_columns,
)
from frugal_cli.workflows.preprocess.notes import warn_of_b_values, warn_of_inputs
from frugal_cli.workflows.preprocess.scans import open_scans, options_for
from frugal_cli.workflows.preprocess.structures import OwnLabels
from frugal_cli.workflows.preprocess.subject import process_subject
from frugal_cli.workflows.shared.run import Run
from frugal_cli.workflows.shared.subjects import process_subjects
from frugal_cli.workflows.shared.workflow import workflow

if TYPE_CHECKING:
    from frugal_cli.reports.page import Page

_QUALITY_TABLE = "quality.tsv"
_SEGMENTATION_TABLE, _STRUCTURE_TABLE = "segmentation.tsv", "structures.tsv"
# These come last, so that the columns of release 0.2.0 keep their positions.
_LATER_COLUMNS = ("anat_mask", "segmentation", "wm_lobes", HEAD_SIZE_COLUMN, "gm", "jacobian")
# The options in the keys of release 0.2.0, in its order. A later option enters a key only when it is not
# at its default, so that adding one makes no subject stale.
_ALWAYS_IN_KEY = (
    *("resolution", "denoise_t1w", "denoise_dwi", "motion_correction", "coregister", "b0_threshold"),
    *("susceptibility", "eddy_correction", "replace_slices", "template_space"),
)
_Done = list[tuple[Subject, Outcome]]


@dataclass(frozen=True, eq=False)
class _Batch:
    """What is the same for every subject. With no `atlas`, `label_names` are of the subjects' own labels."""

    options: PreprocessOptions
    atlas: Atlas | None
    label_names: dict[int, str] | None
    atlas_files: list[Path]
    source: Path
    out: Path

    def files(self, subject: Subject) -> Derivatives:
        return Derivatives.of(subject, self.out, self.source)

    def folder(self, subject: Subject) -> Path:
        return self.files(subject).folder

    def key(self, subject: Subject) -> str:
        given, defaults = keywords(self.options, ProcessingOptions), ProcessingOptions()
        changed = [name for name, value in given.items() if value != getattr(defaults, name)]
        options = {name: given[name] for name in (*_ALWAYS_IN_KEY, *changed)}
        options |= subject.pipelines
        if (further := FurtherImages.of(subject, self.options)).ways:
            options["further"] = further.ways
        # The revision is among the options, where release 0.2.0 put it.
        return work_key(
            [*subject.files, *self.atlas_files, *further.paths],
            [subject.id, options, METHOD_REVISION, [run.stated for run in subject.runs]],
        )

    def is_complete(self, outcome: Outcome) -> bool:
        """Release 0.2.0 made no segmentation, nor any maps for morphometry."""
        return HEAD_SIZE_COLUMN in outcome.result["figures"]

    def process(self, subject: Subject) -> tuple[dict[str, Any], None]:
        atlas = OwnLabels(subject.labels, self.label_names or {}) if subject.labels else self.atlas
        files = self.files(subject)
        result = process_subject(subject, files, atlas, options_for(subject, self.options))
        return result | FurtherImages.of(subject, self.options).carry(files), None

    def draw(self, subject: Subject, _arrays: None) -> list[Path]:
        from frugal_cli.workflows.preprocess.figures import draw_figures

        with subject_lock(self.folder(subject)):
            return draw_figures(subject, self.files(subject))


def _valid_subjects(run: Run, dataset: RawDataset, options: PreprocessOptions) -> list[Subject]:
    """The chosen subjects whose headers and gradients are valid; the others are recorded as failed."""
    chosen = dataset.with_labels(options.participant_label)
    if lacking := [subject.id for subject in chosen if subject.t1w is None]:
        if len(lacking) == len(chosen):
            raise InputError(
                f"{dataset.source} has no T1w scan of {listing(lacking)}. Give each a "
                "sub-*/anat/*_T1w.nii.gz or, in a table, a file in the column t1w."
            )
        warn("subjects-left-out", f"Left out, with no T1w scan: {listing(lacking)}.")
    chosen, errors = [subject for subject in chosen if subject.t1w], {}
    for subject in chosen:
        for note in subject.notes:
            warn("bids-note", note)
        try:
            open_scans(subject, options_for(subject, options))
        except InputError as error:
            errors[subject.id] = str(error)
    run.record_failures(errors, len(chosen))
    warn_of_inputs(chosen, dataset.subjects)
    return [subject for subject in chosen if subject.id not in errors]


def _native_kinds(subject: Subject) -> dict[str, str]:
    """The kind of file in each column of cohort.tsv."""
    kinds = {column: column for column in (*FILE_COLUMNS, *CONTRASTS)}
    return kinds | {"mask": "covered_mask" if subject.runs else "brain_mask", "anat_mask": "brain_mask"}


def _cohort_row(
    batch: _Batch, subject: Subject, outcome: Outcome, kinds: dict[str, str], way: str
) -> dict[str, Any]:
    """Further images that were carried this `way` take the place of the user's own."""
    files = batch.files(subject)
    row: dict[str, Any] = {"participant_id": subject.id}
    if subject.session:
        row |= {"person": subject.participant, "session": subject.session}
    for column, kind in kinds.items():
        if column not in CONTRASTS or column in subject.contrasts:
            row[column] = (
                files[kind].relative_to(batch.out).as_posix() if files[kind] in outcome.files else None
            )
    row[HEAD_SIZE_COLUMN] = outcome.result["figures"].get(HEAD_SIZE_COLUMN)
    return with_own_columns(row, subject.columns | outcome.result.get(way, {}), (*FILE_COLUMNS, *CONTRASTS))


def _write_cohort(path: Path, rows: list[dict[str, Any]]) -> None:
    columns = as_columns(rows)
    later = {name: columns.pop(name) for name in _LATER_COLUMNS if name in columns}
    write_table(path, columns | later)


def _write_structures(run: Run, batch: _Batch, done: _Done) -> None:
    write_table(run.output(_SEGMENTATION_TABLE), {"index": list(NAMES), "name": list(NAMES.values())})
    if lacking := [subject.id for subject, outcome in done if not batch.is_complete(outcome)]:
        warn(
            "no-segmentation",
            f"Preprocessed by an earlier release, so with no segmentation: {listing(lacking)}. Run the "
            "command on them again.",
        )
    parts = [batch.files(subject)["structures"] for subject, outcome in done if batch.is_complete(outcome)]
    join_tables(run.output(_STRUCTURE_TABLE), parts)


def _write_tables(run: Run, batch: _Batch, done: _Done) -> list[dict[str, Any]]:
    native = [_cohort_row(batch, *one, _native_kinds(one[0]), FROM_TEMPLATE) for one in done]
    _write_cohort(run.output(COHORT_TABLE), native)
    _write_structures(run, batch, done)
    if batch.options.template_space:
        kinds = {column: f"template_{column}" for column in TEMPLATE_COLUMNS}
        _write_cohort(
            run.output(TEMPLATE_TABLE), [_cohort_row(batch, *one, kinds, TO_TEMPLATE) for one in done]
        )
    if (names := batch.label_names) is not None:
        write_table(run.output(LABEL_TABLE), {"index": list(names), "name": list(names.values())})
    rows = []
    for subject, outcome in done:
        metrics = outcome.result["figures"]
        rounded = {
            name: value if value is None or isinstance(value, int) else float(f"{value:.4g}")
            for name, value in metrics.items()
        }
        rows.append({"participant_id": subject.id, "doubts": " ".join(qc_flags(metrics)) or None, **rounded})
    write_table(run.output(_QUALITY_TABLE), as_columns(rows))
    return rows


def _page(batch: _Batch, done: _Done, rows: list[dict[str, Any]], metrics: dict[str, Any]) -> "Page":
    from frugal_cli.reports.pages.preprocess import preprocess_page

    files = {subject.id: batch.files(subject) for subject, _ in done}
    atlas = batch.atlas_files[0].name if batch.atlas else None
    pipelines = Counter(item for subject, _ in done for item in subject.pipelines.items())
    options = keywords(batch.options, ProcessingOptions) | {"atlas": atlas, "pipelines": pipelines}
    return preprocess_page(rows, files, metrics, options)


def _warn_of_lesions(rows: list[dict[str, Any]]) -> None:
    """Once for everyone. Among patients, a warning for each would bury those of scans that need mending."""
    if count := sum(LESION_FLAG in (row["doubts"] or "").split() for row in rows):
        warn(
            "quality-check",
            f"{count} subject(s) have a doubtful segmentation, as beside a large lesion: see {LESION_FLAG} "
            f"in the column doubts of {_QUALITY_TABLE}. Check their contours before you use their measures.",
        )


def _metrics(done: _Done, rows: list[dict[str, Any]]) -> dict[str, Any]:
    seconds: Counter[str] = Counter()
    for _, outcome in done:
        seconds.update(outcome.result["seconds"])
    return {
        "with_diffusion": sum(bool(subject.runs) for subject, _ in done),
        "doubtful": [row["participant_id"] for row in rows if row["doubts"]],
        "stage_cpu_s": {name: round(total, 2) for name, total in seconds.items()},
    }


def _labelling(
    dataset: RawDataset, options: PreprocessOptions
) -> tuple[Atlas | None, dict[int, str] | None, list[Path]]:
    """The atlas, the names of the labels, and their files. The subjects' own labels need no atlas."""
    if own := next((subject.labels for subject in dataset.subjects if subject.labels), None):
        if own.name == ASEG:
            return None, ASEG_NAMES, []
        return None, *read_label_names(own, dataset.source.parent)
    if options.no_atlas:
        return None, None, []
    atlas, files = read_atlas(options.atlas)
    return atlas, atlas.names, files


@workflow(PreprocessOptions)
def preprocess(run: Run, options: PreprocessOptions) -> Report:
    """cohort.tsv lists every subject of the source that is finished in `out` with the same options."""
    if options.atlas is not None and options.no_atlas:
        raise InputError("--atlas and --no-atlas contradict each other. Give one.")
    dataset = read_study(options.source)
    if options.atlas is not None:
        dataset = replace(dataset, subjects=[replace(one, labels=None) for one in dataset.subjects])
    require_own_dataset(run.out)
    require_image_columns(options.from_template or [], dataset.subjects)
    chosen = _valid_subjects(run, dataset, options)
    atlas, label_names, atlas_files = _labelling(dataset, options)
    batch = _Batch(options, atlas, label_names, atlas_files, dataset.source, run.out)
    run.add_inputs([*dataset.tables, *atlas_files, *(path for subject in chosen for path in subject.files)])
    run.add_inputs(path for subject in chosen for path in FurtherImages.of(subject, options).paths)
    planned = (path.relative_to(run.out) for one in chosen for path in batch.files(one).possible_files())
    tables = [DESCRIPTION, COHORT_TABLE, _QUALITY_TABLE, _SEGMENTATION_TABLE, _STRUCTURE_TABLE]
    tables += [TEMPLATE_TABLE] * options.template_space + [LABEL_TABLE] * (label_names is not None)
    run.start(*tables, *map(str, planned))
    draw = batch.draw if run.settings.html else None
    with process_subjects(
        run, batch, "Preprocessing", chosen=chosen, everyone=dataset.subjects, draw=draw, where="processes"
    ) as done:
        write_description(run.output(DESCRIPTION), dataset.source)
        rows = _write_tables(run, batch, done)
        _warn_of_lesions(rows)
        warn_of_b_values({one.id: batch.files(one)["t1w"] for one, _ in done if one.runs})
        run.metrics |= _metrics(done, rows)
        return run.finish(_page(batch, done, rows, run.metrics) if run.settings.html else None)
