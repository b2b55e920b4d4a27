"""What the benchmarks share: their command line, timing, and metrics that are held to a target.

A benchmark is a script that hands its parts to `main`. Each part takes a scratch folder, and records what it
measures with `accuracy` or `cost`. To compare with another release, set FRUGAL_BASELINE to its `frugal`.
FRUGAL_BENCHMARK_DATA names a folder that keeps simulated cohorts and preprocessed scans between runs.
"""

import argparse
import json
import math
import os
import resource
import subprocess
import sys
import tempfile
import time
import traceback
from functools import cache
from pathlib import Path

from frugal_cli import __version__

ROOT = Path(__file__).resolve().parents[2]
BASELINE = os.environ.get("FRUGAL_BASELINE")
# Read ahead of the other options, so that a script's constants can depend on it.
TINY = "--tiny" in sys.argv
MISSED, BROKEN = 1, 2
_SCRATCH = tempfile.TemporaryDirectory()
KEPT = Path(os.environ.get("FRUGAL_BENCHMARK_DATA", _SCRATCH.name)).resolve()

# A script may add options of its own. `main` parses them all into `options`.
parser = argparse.ArgumentParser(formatter_class=argparse.RawDescriptionHelpFormatter, allow_abbrev=False)
options = argparse.Namespace()
_parts = {}


class Unavailable(Exception):
    """A part cannot run without some data or program."""


def size(full, tiny):
    """`tiny` under --tiny, and otherwise `full`."""
    return tiny if TINY else full


def real_data():
    """The folder of public data sets. Without it, the part that asks is skipped."""
    if not (folder := os.environ.get("FRUGAL_TEST_DATA")):
        raise Unavailable("FRUGAL_TEST_DATA does not name a folder of real data")
    return Path(folder).resolve()


def best_seconds(call, repeats=3):
    """The shortest of several timings: other load on the machine can only add to one."""
    timings = []
    for _ in range(size(repeats, 1)):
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
        raise RuntimeError(f"{' '.join(words)}\n{done.stderr}")
    return seconds, json.loads((Path(out) / "report.json").read_text()) | {"process_cpu_s": cpu_seconds}


def peak_mb(report):
    return report["resources"]["peak_rss_mb"]


def fastest(run, repeats=3):
    """The fastest of several calls of `run`, which returns what `run_frugal` does."""
    return min((run() for _ in range(size(repeats, 1))), key=lambda one: one[0])


def side_by_side(run, repeats=3):
    """The fastest `run(baseline=False)` and the fastest `run(baseline=True)`, or None with no baseline.

    They take turns, since a shared machine's speed drifts. `run` returns what `run_frugal` does.
    """
    releases = (False, True) if BASELINE else (False,)
    turns = [[run(baseline=other) for other in releases] for _ in range(size(repeats, 1))]
    best = [min(runs, key=lambda one: one[0]) for runs in zip(*turns, strict=True)]
    return best[0], best[1] if BASELINE else None


def _current_part():
    return next(reversed(_parts.values()))


def skip(name, reason):
    """Record why a comparison was not made."""
    _current_part()["skipped"].append({"name": name.strip(), "reason": reason})
    print(f"{name:<68} {'skipped':>9}  {reason}", flush=True)


def has_baseline(name):
    """Whether another release can be run. If not, `name` is recorded as skipped."""
    if not BASELINE:
        skip(name, "set FRUGAL_BASELINE to another release's frugal executable")
    return bool(BASELINE)


@cache
def time_share(of_first_release):
    """The target share of the baseline's time: this for release 0.1.0, and no slower than a later one."""
    version = subprocess.run([BASELINE, "--version"], capture_output=True, text=True, check=True).stdout
    # Ratios of timings move by about a tenth between runs.
    return of_first_release if version.split()[-1] == "0.1.0" else 1.1


def _json_number(value):
    return float(value) if math.isfinite(value) else None


def _record(kind, name, value, at_least, at_most, details):
    bounds = {sign: bound for sign, bound in (("≥", at_least), ("≤", at_most)) if bound is not None}
    if not bounds:
        verdict = None
    elif TINY and kind == "cost":
        verdict = "not judged"
    else:
        met = math.isfinite(value) and bounds.get("≥", value) <= value <= bounds.get("≤", value)
        verdict = "met" if met else "MISSED"
    target = " and ".join(f"{sign} {bound:.4g}" for sign, bound in bounds.items())
    outcome = f"target {target}: {verdict}" if verdict else ""
    beside = ", ".join(f"{key} {number:.4g}" for key, number in details.items())
    print(f"{name:<68} {value:>9.4g}  {outcome:<24} {beside}".rstrip(), flush=True)
    part = _current_part()
    if name.startswith(" "):
        name = f"{part['heading']} / {name.strip()}"
    else:
        part["heading"] = name
    part["metrics"].append(
        {
            "name": name,
            "kind": kind,
            "value": _json_number(value),
            "at_least": None if at_least is None else _json_number(at_least),
            "at_most": None if at_most is None else _json_number(at_most),
            "verdict": verdict,
            "details": {key: _json_number(number) for key, number in details.items()},
        }
    )


def accuracy(name, value, *, at_least=None, at_most=None, **details):
    """Record agreement with a peer or the truth, whose target is judged at every size.

    An indented name continues the last one that is not. `details` are further numbers to keep with it.
    """
    _record("accuracy", name, value, at_least, at_most, details)


def cost(name, value, *, at_least=None, at_most=None, **details):
    """As `accuracy`, for time or memory, whose target is not judged under --tiny."""
    _record("cost", name, value, at_least, at_most, details)


def _run(part):
    _parts[part.__name__] = {"metrics": [], "skipped": []}
    with tempfile.TemporaryDirectory() as scratch:
        try:
            part(Path(scratch))
        except Unavailable as reason:
            skip(part.__name__, str(reason))
    record = _current_part()
    record.pop("heading", None)
    if not record["metrics"] and not record["skipped"]:
        raise RuntimeError(f"The part {part.__name__} measured nothing.")


def main(*parts):
    """Run the chosen parts and write their metrics. Exit with 1 on a missed target, or 2 on an error."""
    by_name, benchmark = {part.__name__: part for part in parts}, Path(sys.argv[0]).stem
    parser.description = sys.modules["__main__"].__doc__
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"run only these: {', '.join(by_name)}")
    parser.add_argument("--tiny", action="store_true", help="run in seconds, and judge no time or memory")
    parser.add_argument(
        "--json",
        type=Path,
        default=ROOT / "results/benchmarks" / f"{benchmark}{size('', '-tiny')}.json",
        help="the file for the metrics (default: %(default)s)",
    )
    parser.parse_args(namespace=options)
    if unknown := [name for name in options.parts if name not in by_name]:
        parser.error(f"no part is called {unknown[0]}; choose from {', '.join(by_name)}")
    # An earlier run's file must not outlive an error in this one.
    options.json.unlink(missing_ok=True)
    options.json.parent.mkdir(parents=True, exist_ok=True)
    try:
        for name in dict.fromkeys(options.parts or by_name):
            _run(by_name[name])
    except Exception:
        traceback.print_exc()
        sys.exit(BROKEN)
    missed = [
        one["name"] for part in _parts.values() for one in part["metrics"] if one["verdict"] == "MISSED"
    ]
    results = {
        "benchmark": benchmark,
        "version": __version__,
        "tiny": TINY,
        "missed": missed,
        "parts": _parts,
    }
    options.json.write_text(json.dumps(results, indent=1, ensure_ascii=False) + "\n", "utf-8")
    print(f"{benchmark}: {len(missed) or 'no'} targets missed. The metrics are in {options.json}.")
    sys.exit(MISSED if missed else 0)
