"""Reasons for caution about one subject that do not come from its maps."""

from collections.abc import Sequence
from pathlib import Path

from frugal_cli.anomaly.controls import Control
from frugal_cli.anomaly.examination import Membership
from frugal_cli.anomaly.reference import Reference
from frugal_cli.anomaly.scan import Participant, Scan
from frugal_cli.io.study.cohorts import Cohort
from frugal_cli.io.study.covariates import design_rows
from frugal_cli.io.study.scans import ScanFiles
from frugal_cli.mri.quality import qc_flags
from frugal_cli.runtime.checkpoints import CHECKPOINT
from frugal_cli.runtime.files import read_own_json
from frugal_cli.runtime.messages import Notice, collect_warnings, warn
from frugal_cli.workflows.shared.preprocessing import check_preprocessing

# Of fewer people, those who remain have no variance.
_MIN_TO_LEAVE_OUT = 3


class FittedControls:
    """Recognises a control by its voxels. An ID proves nothing, since every study has a sub-01."""

    def __init__(self, roster: Sequence[Control], reference: Reference) -> None:
        self._fitted = [control for control in roster if not control.held_out]
        self._can_leave_out = bool(reference.baseline) and reference.provenance.people >= _MIN_TO_LEAVE_OUT

    def membership(self, scan: Scan) -> Membership | None:
        """Warns of any control. Returns None unless the scan is one that can be left out of the reference."""
        subject, fingerprint = scan.participant, scan.fingerprint()
        control = next((one for one in self._fitted if one.fingerprint == fingerprint), None)
        if control is None:
            self._warn_of_namesakes(subject)
            return None
        alias = f" (as {control.participant.id})" * (control.participant.key != subject.key)
        outcome = (
            "is scored as if left out" if self._can_leave_out else "will look healthier than a new control"
        )
        warn("subject-in-reference", f"The reference was fitted on {subject.id}{alias}, who {outcome}.")
        if not self._can_leave_out:
            return None
        first = next(one for one in self._fitted if one.participant.person == control.participant.person)
        return "first scan" if control is first else "later scan"

    def _warn_of_namesakes(self, subject: Participant) -> None:
        namesakes = [control for control in self._fitted if control.participant.person == subject.person]
        # A control with this very ID and other voxels is someone else, and so are its other sessions.
        if namesakes and not any(one.fingerprint and one.participant.key == subject.key for one in namesakes):
            warn(
                "person-may-be-in-reference",
                f"{subject.id}: the reference has a control called {namesakes[0].participant.id}. If "
                "that is the same person, this scan will look healthier than a new control's.",
            )


def warn_of_qc_flags(subject: ScanFiles) -> None:
    """Repeats those of `preprocess`, from its checkpoint above the subject's anat or dwi folder."""
    image: Path = subject.paths[0].resolve()
    metrics = read_own_json(image.parent.parent / CHECKPOINT).get("result", {}).get("figures", {})
    for sentence in qc_flags({name: value for name, value in metrics.items() if value is not None}).values():
        warn("quality-check", f"{subject.id}: {sentence}.")


def cohort_checks(reference: Reference, cohort: Cohort, contrasts: Sequence[str]) -> dict[str, list[Notice]]:
    """Each subject's own share of the warnings that the run gives once for the whole cohort."""
    checks: dict[str, list[Notice]] = {}
    for row, name in enumerate(cohort.ids):
        alone = cohort.take([row])
        with collect_warnings() as checks[name]:
            check_preprocessing(alone, reference.options.features, reference.provenance.preprocessing)
            # With a published reference an age is optional, and the page's answer says what its lack costs.
            if not reference.is_published:
                design_rows(alone, reference.options.covariates)
                design_rows(alone, reference.options.norm_covariates, lenient=True)
            for contrast in contrasts:
                if alone.optional_files(contrast) == [None]:
                    warn("no-contrast", f"This subject has no {contrast}, and was mapped without it.")
    return checks
