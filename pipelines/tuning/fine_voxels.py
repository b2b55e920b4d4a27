"""The segmentation against manual labels, with its constants for voxels under 2 mm chosen on other people.

The other constants were chosen on IXI's scans, which are too coarse to tell of these.
"""

from functools import partial

import numpy as np
import pandas as pd
from harness import accuracy, main, real_data
from search import Search, applied
from segmentation import CLASSES, CORTEX, DEEP, agreement_with, in_parallel, read_scans, record_manual

from frugal_cli.io.study.brain_atlas import read_brain_atlas
from frugal_cli.io.study.cohorts import read_cohort

MODULE = "frugal_cli.mri.anat.segmentation"
# The start treats fine voxels as coarse ones.
GRID = {
    f"{MODULE}._FINEST_MM": (2.0, 1.5, 1.0),
    f"{MODULE}._DEEP_STEPS": ((5,), (15,), (30,)),
    f"{MODULE}._FINE_LOCALITY": (1.0, 0.8, 0.6, 0.4, 0.2),
}


def scored(choice, scan):
    with applied(choice):
        return agreement_with(read_brain_atlas(), scan)


def merit(rows):
    return np.stack(rows.scores)[:, 0, [*DEEP, CLASSES.index(CORTEX)]].mean()


def manual_labels(_):
    cohort = read_cohort(real_data() / "oasis")
    scans, names = read_scans(cohort), pd.DataFrame({"scan": cohort.ids})
    names["person"] = names.scan.str.removesuffix("rescan")

    def measure(choice):
        return names.assign(scores=in_parallel(partial(scored, choice), scans, "Segmenting"))

    rows = pd.concat(Search(GRID, measure, merit).left_out([name] for name in names.person.unique()))
    record_manual(rows.scan, scores := np.stack(rows.scores))
    accuracy(f"  mean Dice of {rows.scan.iloc[0]}, SAMSEG's scan", scores[0, 0, DEEP].mean())
    ratios = np.mean(scores[:, 1] / np.maximum(scores[:, 2], 1), axis=0)
    for place in (*DEEP, CLASSES.index(CORTEX)):
        accuracy(f"  {CLASSES[place].words}: our volume over the manual one", ratios[place])


if __name__ == "__main__":
    main(manual_labels)
