"""One module per command, each with one public function of the same name: check, read, compute, write.

`frugal_cli.detect` and `frugal_cli.workflows.detect.detect` are the same function, and both are stable.
"""

from frugal_cli.reports.report import Report
from frugal_cli.runtime.errors import InputError, RunError
from frugal_cli.runtime.settings import Settings

__all__ = ["InputError", "Report", "RunError", "Settings"]
