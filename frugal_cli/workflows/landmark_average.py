"""The geodesic average of landmark shapes."""

from frugal_cli.io.landmarks.collection import read_landmarks
from frugal_cli.options.landmark_average import LandmarkAverageOptions
from frugal_cli.reports.report import Report
from frugal_cli.workflows.shared.landmarks import OUTPUTS, LandmarkStudy
from frugal_cli.workflows.shared.run import Run
from frugal_cli.workflows.shared.shooting import Shooting
from frugal_cli.workflows.shared.workflow import workflow


@workflow(LandmarkAverageOptions)
def landmark_average(run: Run, options: LandmarkAverageOptions) -> Report:
    landmarks = read_landmarks(options.files, options.participants)
    run.add_inputs(landmarks.files)
    group, column = options.group, options.group_by
    if group is not None:
        landmarks = landmarks.take(landmarks.groups(column, [group])[group])
    named = (table.text(column) for table in landmarks.tables if table.find(column))
    groups = next(named, [group] * len(landmarks.ids))
    study = LandmarkStudy(run, landmarks, groups, options)
    run.start(*OUTPUTS)

    shooting = Shooting(run, study.shapes)
    average, shots = study.average(shooting, len(groups))
    subjects = study.save(average, shots, by_group=False)
    page = None
    if run.settings.html:
        from frugal_cli.reports.pages.landmark_average import average_page

        page = average_page(run.parameters, run.metrics, average, study.shapes, landmarks.labels, subjects)
    report = run.finish(page)
    shooting.discard()
    return report
