"""`frugal detect`."""

from frugal_cli.options.detect import DetectOptions
from frugal_cli.reports.report import Report
from frugal_cli.workflows.detect.mapping import map_subjects
from frugal_cli.workflows.detect.model import open_model
from frugal_cli.workflows.shared.run import Run
from frugal_cli.workflows.shared.workflow import workflow


@workflow(DetectOptions)
def detect(run: Run, options: DetectOptions) -> Report:
    """The tables cover everyone in the cohort who is finished in `out` with the same model and options."""
    return map_subjects(run, open_model(run, options.model, options.alpha), options)
