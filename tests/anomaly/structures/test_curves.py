import numpy as np
import pytest

from frugal_cli.anomaly.scan import Measured
from frugal_cli.anomaly.structures.curves import centile_curves
from frugal_cli.io.state.references import load_reference

KEYS = [("Left-Hippocampus", "volume_mm3"), ("Thalamus", "asymmetry_volume")]


@pytest.mark.parametrize("published", [True, False])
def test_a_value_on_a_curve_gets_that_centile(published):
    reference, centiles = load_reference("builtin")[0], np.array([2.5, 50, 90])
    norms, allowance = reference.norms, reference.calibration.allowance if published else None
    values = {("Head-Size", "volume_mm3"): 1.4e6, KEYS[0]: 3000.0, KEYS[1]: 4.0}
    ages, curves = centile_curves(norms, Measured(values, np.array([np.nan, 2])), KEYS, centiles, allowance)
    age = norms.design.options.norm_covariates[0]
    for place in (0, 6):
        for centile, on_curves in zip(centiles, curves[..., place].T, strict=True):
            covariates = np.array([(ages[place] - age.centre) / age.scale, 2])
            person = Measured(values | dict(zip(KEYS, on_curves, strict=True)), covariates)
            assert norms.table(person, allowance=allowance)["centile"][1:] == pytest.approx(centile, abs=0.02)
