"""`frugal examine` on raw 1 mm scans with their pages, beside another release (FRUGAL_BASELINE)."""

import os
import tempfile
from functools import cache
from pathlib import Path
from unittest import mock

from harness import (
    BASELINE,
    ROOT,
    accuracy,
    cost,
    has_baseline,
    main,
    peak_mb,
    real_data,
    run_frugal,
    side_by_side,
    size,
)

SIMULATED = ROOT / "sample_data/bids/sub-01/anat/sub-01_T1w.nii.gz"
_SCRATCH = tempfile.TemporaryDirectory()


def listed(path, scans):
    path.write_text("participant_id\tt1w\n" + "".join(f"s{row}\t{scan}\n" for row, scan in enumerate(scans)))
    return path


def whole_head():
    """With CIT168 at hand, so that both releases label the nuclei."""
    os.environ["NILEARN_DATA"] = str(real_data() / "nilearn-cache")
    return size(real_data() / "bids-dwi/sub-philips/anat/sub-philips_T1w.nii.gz", SIMULATED)


@cache
def baseline_model():
    """The other release may have no reference of its own. The number of controls does not affect `detect`."""
    folder, scans = Path(_SCRATCH.name), sorted((real_data() / "ixi-raw").glob("*_T1w.nii.gz"))[: size(12, 1)]
    run_frugal(
        "preprocess", listed(folder / "raw.tsv", scans), "--no-atlas", out=folder / "in", baseline=True
    )
    run_frugal("fit-reference", folder / "in", "--spatial", out=folder / "model", baseline=True)
    return folder / "model"


def compare(name, table, *, repeats, at_most):
    def run(baseline):
        out = Path(tempfile.mkdtemp(dir=table.parent))
        if not baseline:
            return run_frugal("examine", table, "-j", 2, out=out, html=True)
        how = {"baseline": True, "html": True}
        first = run_frugal("preprocess", table, "-j", 2, out=out / "preprocessed", **how)
        second = run_frugal(
            "detect", baseline_model(), out / "preprocessed", "-j", 2, out=out / "maps", **how
        )
        return first[0] + second[0], {"process_cpu_s": first[1]["process_cpu_s"] + second[1]["process_cpu_s"]}

    if BASELINE:
        baseline_model()
    (seconds, report), other = side_by_side(run, repeats)
    cost(f"examine, {name}, on two cores: seconds", seconds, cpu_s=report["process_cpu_s"])
    if has_baseline(label := "  over the baseline's preprocess and detect"):
        cost(label, seconds / other[0], at_most=at_most, baseline_s=other[0], cpu_s=other[1]["process_cpu_s"])
    return report


def one_scan(folder):
    report = compare("one T1w", listed(folder / "one.tsv", [whole_head()]), repeats=6, at_most=0.7)
    cost("  peak memory, MB", peak_mb(report), at_most=1000)
    accuracy("  pages", sum(name.endswith(".html") for name in report["outputs"]), at_least=3)


def cohort(folder):
    count = size(8, 1)
    report = compare(
        f"a cohort of {count}", listed(folder / "all.tsv", [whole_head()] * count), repeats=2, at_most=1.3
    )
    cost("  peak memory of all processes, MB", peak_mb(report))


def first_run(folder):
    """With no compiled kernel and nothing in frugal's cache."""
    empty = {"NUMBA_CACHE_DIR": str(folder / "numba"), "XDG_CACHE_HOME": str(folder / "cache")}
    with mock.patch.dict(os.environ, size(empty, {})):
        first, second = (
            run_frugal("examine", whole_head(), out=folder / "out", html=True)[0] for _ in range(2)
        )
    cost("What the first run adds: seconds", first - second, first_s=first, second_s=second)


def memory(folder):
    counts = size((20, 200), (1, 1))
    tables = (listed(folder / f"{count}.tsv", [SIMULATED] * count) for count in counts)
    few, many = (
        peak_mb(run_frugal("examine", table, "--no-atlas", "-j", 2, out=folder / table.stem, html=True)[1])
        for table in tables
    )
    cost(f"Memory for {counts[1]} subjects at 3 mm over {counts[0]}", many / few, at_most=1.1, many_mb=many)


if __name__ == "__main__":
    main(one_scan, cohort, first_run, memory)
