"""What the benchmarks share: timing a call or a whole process, and printing a result beside its target.

To compare with another release, set FRUGAL_BASELINE to that release's `frugal` executable.
"""

import json
import os
import resource
import subprocess
import sys
import time
from pathlib import Path

BASELINE = os.environ.get("FRUGAL_BASELINE")


def best_seconds(call, repeats=3):
    """The shortest of several timings: other load on the machine can only add to one."""
    timings = []
    for _ in range(repeats):
        started = time.perf_counter()
        call()
        timings.append(time.perf_counter() - started)
    return min(timings)


def _children_cpu_seconds():
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def run_frugal(*arguments, out, baseline=False, html=False):
    """Wall seconds for the whole process, start-up included, and its report.

    `baseline=True` runs FRUGAL_BASELINE in place of this checkout. The report gains `process_cpu_s`,
    which other load on the machine changes less than it does the wall time.
    """
    program = [BASELINE] if baseline else [sys.executable, "-m", "frugal_cli"]
    flags = ["-o", out, "--quiet", "--force", *([] if html else ["--no-html"])]
    started, used = time.perf_counter(), _children_cpu_seconds()
    # An installed package has its bytecode, so a checkout must be allowed to keep its own.
    variables = os.environ | {"PYTHONDONTWRITEBYTECODE": ""}
    words = [*program, *map(str, [*arguments, *flags])]
    done = subprocess.run(words, capture_output=True, text=True, env=variables)
    seconds, cpu_seconds = time.perf_counter() - started, _children_cpu_seconds() - used
    if done.returncode:
        sys.exit(done.stderr)
    return seconds, json.loads((Path(out) / "report.json").read_text()) | {"process_cpu_s": cpu_seconds}


def side_by_side(run, repeats=3):
    """The fastest `run(baseline=False)` and the fastest `run(baseline=True)`, or None with no baseline.

    They take turns, since a shared machine's speed drifts. `run` gives what `run_frugal` does.
    """
    turns = [[run(baseline=other) for other in (False, True)[: 1 + bool(BASELINE)]] for _ in range(repeats)]
    fastest = [min(runs, key=lambda one: one[0]) for runs in zip(*turns, strict=True)]
    return fastest[0], fastest[1] if BASELINE else None


def skip(name, reason):
    """Print why a comparison was not made."""
    print(f"{name:<68} {'skipped':>9}  {reason}", flush=True)


def has_baseline(name):
    """Whether another release can be run. If not, `name` is printed as skipped."""
    if not BASELINE:
        skip(name, "set FRUGAL_BASELINE to another release's frugal executable")
    return bool(BASELINE)


def show(name, figure, *, at_least=None, at_most=None, detail=""):
    """Print one line of results."""
    verdict = ""
    if at_least is not None:
        verdict = f"target ≥ {at_least:g}: {'met' if figure >= at_least else 'MISSED'}"
    if at_most is not None:
        verdict = f"target ≤ {at_most:g}: {'met' if figure <= at_most else 'MISSED'}"
    print(f"{name:<68} {figure:>9.4g}  {verdict:<24} {detail}", flush=True)
