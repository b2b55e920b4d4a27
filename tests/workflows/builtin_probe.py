"""What today's method makes of one simulated head against `builtin`. Its pipeline saves that, for a test."""

from pathlib import Path

import nibabel as nib

import frugal_cli

ROOT = Path(__file__).parents[2]
SAVED = ROOT / "pipelines/builtin/probe.json"
STRUCTURES = ("Head-Size", "Left-Cerebral-Cortex", "Right-Cerebral-White-Matter", "Left-Cerebellum-Cortex")


def probe(folder):
    scan = ROOT / "sample_data/bids/sub-01/anat/sub-01_T1w.nii.gz"
    report = frugal_cli.examine(scan, folder, no_atlas=True, settings=frugal_cli.Settings(html=False))
    volumes = report.load("structures.tsv").query("measure == 'volume_mm3'").set_index("structure").value
    maps = {name: nib.load(report.path(f"sub-01_{name}")).get_fdata() for name in ("score", "focal_score")}
    return {name: float(volumes[name]) for name in STRUCTURES} | {
        name: float(values.sum()) for name, values in maps.items()
    }
