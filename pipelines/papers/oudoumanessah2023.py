"""The experiment of Oudoumanessah et al. (2023), on SIMULATED data: PPMI is not open to redistribute.

Patients have FA lowered and MD raised in the nigra and the pallidum, by more at each stage. So the protocol
and the costs compare with the paper's; the g-means, percents and smallest changes only illustrate them.
Simulated controls are more alike than real ones, so real patients need a larger change.
"""

import tempfile
from pathlib import Path

import pandas as pd

import frugal_cli
from frugal_cli.phantoms.brains import NIGRA_AND_PALLIDUM, STRUCTURES

QUIET = frugal_cli.Settings(html=False)
REFERENCES = {"Gaussian": {"model": "gmm"}, "MST": {"model": "mst"}, "spatial": {"spatial": True}}
PAPER = {
    "Gaussian": "0.59, 0.63; 50 s, 494 MB",
    "MST": "0.63, 0.65; 80 s, 958 MB",
    "spatial": "not in the paper",
}
CHANGED = [STRUCTURES[label] for label in NIGRA_AND_PALLIDUM]
STAGES, STEPS, POWER = 9, {"fa": -0.02, "md": 0.015}, 0.8


def simulate(folder, **options):
    frugal_cli.simulate(folder, lesions=0, resolution=3, **options, settings=QUIET)
    return folder


def figure_1(folder):
    print(f"{'':<9} {'g-mean, stages 1, 2':<21} {'% flagged by group':<20} {'fit':<16} paper, on 20 cores")
    cohort = simulate(folder / "cohort", controls=36, patients=12, stages=2, fa_change=-0.12, md_change=0.06)
    for reference, options in REFERENCES.items():
        report = frugal_cli.evaluate(cohort, folder / reference, **options, settings=QUIET)
        first, second = (report.metrics["groups"][stage] for stage in ("stage1", "stage2"))
        regions = pd.read_table(report.folder / "regions.tsv").query("region == 'all structures'")
        gmeans = f"{first['gmean']:.2f}, {second['gmean']:.2f}"
        cost = f"{first['fit_wall_s']:.1f} s, {first['peak_rss_mb']:.0f} MB"
        by_group = ", ".join(f"{percent:.1f}" for percent in regions.percent_abnormal)
        print(f"{reference:<9} {gmeans:<21} {by_group:<20} {cost:<16} {PAPER[reference]}")


def smallest(found, step):
    """The change from which every stage is found, given whether each one is."""
    missed = [stage for stage in range(1, STAGES + 1) if not found.get(f"stage{stage}")]
    stage = max(missed, default=0) + 1
    return f"{stage * step:+.1%}" if stage <= STAGES else f"past {STAGES * step:+.1%}"


def smallest_changes(folder, feature, step):
    """A change is found if any of the changed nuclei is significant, in that feature or jointly."""
    changes = {"fa_change": 0, "md_change": 0, f"{feature}_change": step}
    cohort = simulate(folder / "cohort", controls=60, patients=20, stages=STAGES, **changes)
    model = frugal_cli.fit_reference(cohort / "controls.tsv", folder / "model", spatial=True, settings=QUIET)
    maps = frugal_cli.detect(model.folder, cohort / "patients.tsv", folder / "maps", settings=QUIET)
    groups = frugal_cli.evaluate(
        cohort, folder / "groups", spatial=True, folds=1, train_size=40, settings=QUIET
    )
    people, pairs = (
        table[table.structure.isin(CHANGED) & table.measure.isin([feature, "joint"])]
        for table in map(pd.read_table, (maps.folder / "structures.tsv", groups.folder / "comparisons.tsv"))
    )
    found = people.groupby("participant_id").p_corrected.min() < 0.05
    alone = found.groupby(lambda name: name.split("-")[0]).mean() >= POWER
    together = pairs[pairs.versus == "control"].groupby("group").p_corrected.min() < 0.05
    print(f"{feature.upper():<9} {smallest(alone, step):<30} {smallest(together, step)}")


def main():
    print(__doc__)
    with tempfile.TemporaryDirectory() as name:
        figure_1(Path(name))
        print(f"\nThe smallest change that is found, in steps of {STEPS}:")
        print(f"{'':<9} {f'in one person, {POWER:.0%} of times':<30} in 20 patients against 20 controls")
        for feature, step in STEPS.items():
            smallest_changes(Path(name) / feature, feature, step)


if __name__ == "__main__":
    main()
