"""Whether --spatial holds its levels on healthy people, by the number of controls.

Needs ixi-mni in FRUGAL_TEST_DATA. Each split fits on some of its 44 scans and tests the rest.
"""

import os
import sys
import tempfile
from pathlib import Path

from harness import show

from frugal_cli.io.formats.tables import read_table
from frugal_cli.workflows import Settings
from frugal_cli.workflows.evaluate import evaluate

SPLITS = {3: 3, 5: 3, 10: 4, 20: 5, 32: 10}


def main():
    if "FRUGAL_TEST_DATA" not in os.environ:
        return print("Skipped: FRUGAL_TEST_DATA is not set.", file=sys.stderr)
    cohort = Path(os.environ["FRUGAL_TEST_DATA"]) / "ixi-mni"
    for controls, folds in SPLITS.items():
        with tempfile.TemporaryDirectory() as out:
            options = {"features": ["t1w"], "spatial": True, "train_size": controls, "folds": folds}
            evaluate(cohort, out, settings=Settings(html=False), **options)
            healthy = read_table(Path(out) / "subjects.tsv")
        level = max(0.05, 1 / (controls + 1))
        share = (healthy.numbers("p_corrected") <= level + 1e-9).mean()
        finding, diffuse = (
            (healthy.numbers("findings") > 0).mean(),
            (healthy.numbers("diffuse_p") < 0.05).mean(),
        )
        detail = (
            f"{share:.1%} of subjects have a cluster at p ≤ {level:.3f}, {finding:.1%} a finding and "
            f"{diffuse:.1%} a diffuse difference; {folds} splits"
        )
        flagged = healthy.numbers("percent_abnormal").mean()
        show(f"{controls} controls: percent of healthy voxels flagged", flagged, detail=detail)
    return None


if __name__ == "__main__":
    main()
