"""`pytest --fail-on-skip`: a skipped test fails, so that a missing oracle or data set cannot pass unseen."""

import pytest


def pytest_addoption(parser):
    parser.addoption("--fail-on-skip", action="store_true", help="fail each test or module that is skipped")
    parser.addoption(
        "--expect-skip",
        action="append",
        default=[],
        metavar="NODEID",
        help="with --fail-on-skip: a folder, file or test that may be skipped; can be repeated",
    )


def _is_expected(nodeid, config):
    return any(
        nodeid == name or nodeid.startswith((f"{name}/", f"{name}::", f"{name}["))
        for name in config.getoption("--expect-skip")
    )


def _judged(report, config):
    # pytest files an expected failure under skips too.
    skipped = report.skipped and not hasattr(report, "wasxfail")
    if skipped and config.getoption("--fail-on-skip") and not _is_expected(report.nodeid, config):
        _, _, reason = report.longrepr
        report.outcome, report.longrepr = "failed", f"Unexpected skip: {reason.removeprefix('Skipped: ')}"
    return report


# Both hooks run where the report is made, so xdist's workers send a failure like any other.
@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_runtest_makereport(item):
    return _judged((yield), item.config)


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_make_collect_report(collector):
    return _judged((yield), collector.config)
