"""Whether --spatial holds its levels on healthy people, by the number of controls.

Needs ixi-mni in FRUGAL_TEST_DATA. Each split fits on some of its 44 scans and tests the rest.
"""

import pandas as pd
from harness import accuracy, main, real_data, size

import frugal_cli

# The number of controls, and of splits.
SPLITS = size({3: 3, 5: 3, 10: 4, 20: 5, 32: 10}, {5: 1})


def levels(folder):
    cohort = pd.read_table(real_data() / "ixi-mni/cohort.tsv")
    for column in ("t1w", "mask"):
        cohort[column] = [str(real_data() / "ixi-mni" / name) for name in cohort[column]]
    for controls, folds in SPLITS.items():
        healthy = frugal_cli.evaluate(
            cohort,
            folder / str(controls),
            features="t1w",
            spatial=True,
            train_size=controls,
            folds=folds,
            settings=frugal_cli.Settings(html=False),
        ).load("subjects")
        level = max(0.05, 1 / (controls + 1))
        accuracy(
            f"{controls} controls: percent of healthy voxels flagged",
            healthy.percent_abnormal.mean(),
            # Within a factor of two of --alpha.
            at_least=1,
            at_most=4,
            splits=folds,
            cluster_level=level,
            share_with_cluster=(healthy.p_corrected <= level + 1e-9).mean(),
            share_with_finding=(healthy.findings > 0).mean(),
            share_diffuse=(healthy.diffuse_p < 0.05).mean(),
        )


if __name__ == "__main__":
    main(levels)
