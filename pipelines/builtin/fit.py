"""Fit the reference that ships as `builtin`: `make -C pipelines builtin WORK=folder`."""

import argparse
import json
import shutil
import tempfile
from dataclasses import replace
from pathlib import Path

import frugal_cli as frugal
from frugal_cli.io.state.references import SHIPPED, load_reference, save_reference
from tests.workflows.builtin_probe import SAVED, probe

DESCRIPTION = "healthy adults of the IXI project, aged 20 to 85"
SETTINGS = frugal.Settings(html=False)


def fit_builtin(data, work):
    scans = frugal.preprocess(
        data / "ixi-ages/cohort.tsv", work / "controls", no_atlas=True, settings=SETTINGS
    )
    options = {"features": "t1w", "spatial": True, "covariates": "age,sex", "publishable": True}
    fitted = frugal.fit_reference(scans, work / "builtin", **options, settings=SETTINGS)
    reference = load_reference(fitted.folder / "publishable")[0]
    return replace(reference, provenance=replace(reference.provenance, description=DESCRIPTION))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("work", type=Path)
    arguments = parser.parse_args()
    builtin = fit_builtin(arguments.data, arguments.work.resolve())
    shutil.rmtree(SHIPPED, ignore_errors=True)
    save_reference(SHIPPED.joinpath, builtin, None)
    with tempfile.TemporaryDirectory() as scratch:
        SAVED.write_text(json.dumps(probe(scratch), indent=1) + "\n")
