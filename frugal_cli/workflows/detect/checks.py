"""Reasons for caution about one subject that are known before its scan is read."""

from pathlib import Path

from frugal_cli.anomaly.reference import Reference
from frugal_cli.io.study.cohorts import Cohort
from frugal_cli.io.study.covariates import design_rows
from frugal_cli.io.study.identifiers import person_key
from frugal_cli.io.study.scans import ScanFiles
from frugal_cli.mri.quality import qc_flags
from frugal_cli.runtime.checkpoints import CHECKPOINT
from frugal_cli.runtime.files import read_own_json
from frugal_cli.runtime.messages import Notice, collect_warnings, warn
from frugal_cli.workflows.shared.preprocessing import check_preprocessing
from frugal_cli.workflows.shared.reference_options import options_of


def fitted_on(reference: Reference) -> set[str]:
    return set(map(person_key, reference.controls)) - set(map(person_key, reference.held_out))


def warn_of_qc_flags(subject: ScanFiles) -> None:
    """Repeats those of `preprocess`, from its checkpoint above the subject's anat or dwi folder."""
    image: Path = next(iter(subject.features.values())).resolve()
    metrics = read_own_json(image.parent.parent / CHECKPOINT).get("result", {}).get("figures", {})
    for sentence in qc_flags({name: value for name, value in metrics.items() if value is not None}).values():
        warn("quality-check", f"{subject.id}: {sentence}.")


def cohort_checks(reference: Reference, cohort: Cohort, contrasts: list[str]) -> dict[str, list[Notice]]:
    """Each subject's own share of the warnings that the run gives once for the whole cohort."""
    options, seen, checks = options_of(reference), fitted_on(reference), {}
    for row, name in enumerate(cohort.ids):
        alone = cohort.take([row])
        with collect_warnings() as checks[name]:
            check_preprocessing(alone, options.features, reference.provenance.preprocessing)
            design_rows(alone, options.covariates)
            if person_key(name) in seen:
                warn(
                    "subject-in-reference",
                    "The reference was fitted on this subject, who will look healthier.",
                )
            for contrast in contrasts:
                if alone.optional_files(contrast) == [None]:
                    warn("no-contrast", f"This subject has no {contrast}, and was mapped without it.")
    return checks
