"""The geodesic average of landmark shapes."""

from collections.abc import Sequence

from frugal_cli.io.landmarks.collection import read_landmarks
from frugal_cli.reports.report import Report
from frugal_cli.runtime.files import PathLike
from frugal_cli.runtime.settings import DEFAULT_SETTINGS, Settings
from frugal_cli.workflows.shared import landmarks as _landmarks
from frugal_cli.workflows.shared.arguments import workflow
from frugal_cli.workflows.shared.run import Run
from frugal_cli.workflows.shared.shooting import Shooting


@workflow
def landmark_average(
    files: PathLike | Sequence[PathLike],
    out: PathLike,
    *,
    participants: PathLike | None = None,
    group_by: str = "group",
    group: str | None = None,
    weights: str = "equal",
    align: str = "procrustes",
    kernel_width: float | None = None,
    kernel_order: float = 0.5,
    settings: Settings = DEFAULT_SETTINGS,
) -> Report:
    """Average the subjects of landmark files, or one group of them, and find each one's momenta.

    `kernel_width` is in the landmarks' own units, by default their RMS radius over 2 × `kernel_order`.
    """
    with Run("landmark-average", out, settings, locals()) as run:
        _landmarks.check_options(weights, align, kernel_width, kernel_order)
        landmarks = read_landmarks(files, participants)
        run.add_inputs(landmarks.files)
        if group is not None:
            landmarks = landmarks.take(landmarks.groups(group_by, [group])[group])
        named = (table.text(group_by) for table in landmarks.tables if table.find(group_by))
        groups = next(named, [group] * len(landmarks.ids))
        study = _landmarks.prepare(landmarks, groups, align, kernel_width, kernel_order)
        run.start(*_landmarks.OUTPUTS)

        shooting = Shooting(run, study.shapes)
        average = _landmarks.find_average(shooting, study, range(len(groups)), weights)
        _landmarks.record_misses(run, landmarks.ids, average.shots)
        subjects = _landmarks.describe_subjects(study, average, average.shots, by_group=False)
        _landmarks.save_average(run, study, average, average.shots, subjects)
        page = None
        if settings.html:
            from frugal_cli.reports.pages.landmark_average import average_page

            page = average_page(
                run.parameters, run.metrics, average, study.shapes, landmarks.labels, subjects
            )
        report = run.finish(page)
        shooting.discard()
        return report
