"""Lesions of the second set of patients, with constants that were chosen on the first set alone.

The defaults were chosen on both sets, so neither can test them.
"""

import os
from contextlib import redirect_stdout
from dataclasses import replace
from functools import partial
from io import StringIO
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
from harness import ROOT, main
from real_patients import QUIET, RatersMask, model, preprocessed, record_lesions
from search import Search, applied, in_words
from studies import record_frequency

import frugal_cli
from frugal_cli.anomaly.lesions.evidence import LesionParameters
from frugal_cli.anomaly.lesions.findings_table import add_findings
from frugal_cli.anomaly.lesions.within_subject import WithinSubject
from frugal_cli.io.state.references import load_reference
from frugal_cli.runtime.grid import to_volume
from frugal_cli.runtime.spare_cores import each, spare_cores

OUTLINE, CONTRAST = (f"frugal_cli.anomaly.lesions.{name}" for name in ("outline", "within_subject"))
# The start is the plainest outline: no neighbours, every image alike, and one bar for all grey matter.
GRID = {
    f"{OUTLINE}._CONTRASTS_POWER": (0.7, 1.0, 1.4, 2.0),
    f"{OUTLINE}._BESIDE_CONTRASTS_POWER": (0.7, 0.0, 0.3, 1.0),
    f"{OUTLINE}._NEIGHBOUR_LOG_ODDS": (0.0, 1.0, 2.0, 3.0, 4.0),
    f"{OUTLINE}._NEIGHBOUR_SIGMA": (0.12, 0.25, 0.5),
    f"{OUTLINE}._EDGE_BONUS": (0.8, 0.5, 1.0, 1.5),
    f"{OUTLINE}._MIN_PIECE_MM3": (8.0, 0.0, 27.0),
    f"{CONTRAST}._BRIGHT_CORTEX": (0.0, 0.5, 1.0, 2.0),
    f"{CONTRAST}._MIDLINE_CORTEX": (0.0, 1.0, 2.0, 3.0),
}
# In Dice: what finding every lesion is worth, and what each false piece costs.
ALL_FOUND, FALSE_PIECE = 0.25, 0.01


def model_with_sinuses():
    """The levels that keep sinuses out were chosen on the second set. No voxel is this bright."""
    parameters = partial(LesionParameters, vessel_levels=(1e9, 1.0))
    with patch(f"{LesionParameters.__module__}.LesionParameters", parameters):
        return model("model-with-sinuses").folder


def tested(reference, patients, folder):
    """Each patient's case and result, with and without FLAIR, as far as the test against the controls."""
    kept = []

    def keep(case, result):
        kept.append((case, replace(result, tests=result.tests[:1])))
        add_findings(case, result)

    with patch("frugal_cli.anomaly.examination.add_findings", keep):
        for contrast in (None, "flair"):
            frugal_cli.detect(
                reference, patients, folder / f"{contrast}", within_subject=contrast, settings=QUIET
            )
    return kept


def passes_tests():
    """Their simulated lesions have a known truth, which no gain against the raters may cost."""
    with redirect_stdout(StringIO()):
        return pytest.main([str(ROOT / "tests/anomaly/lesions"), "-x"]) == pytest.ExitCode.OK


def merit(rows):
    """Gliomas and MS, with and without FLAIR, all count alike."""
    if not rows.allowed.all():
        return -np.inf
    means = rows.groupby(["group", "scans"]).mean(numeric_only=True).mean()
    return means.dice + ALL_FOUND * means.lesions_found - FALSE_PIECE * means.false_pieces


def outlines(folder):
    patients, reference = preprocessed("patients"), model_with_sinuses()
    truths = {one.participant_id: (one.group, RatersMask(one)) for one in patients.itertuples()}
    (within,) = (one for one in load_reference(reference)[0].models if isinstance(one, WithinSubject))

    def outlined(pair):
        case, result = pair[0], replace(pair[1], tests=pair[1].tests[:1])
        scan, (group, truth) = case.scan, truths[case.scan.participant.id]
        within.score(case, result)
        add_findings(case, result)
        row = {"person": scan.participant.id, "group": group, "scans": " and ".join(scan.channels.names)}
        return row | truth.agreement(to_volume(result.maps["findings"], scan.indices, scan.grid))

    def measure(pairs, choice):
        with applied(choice):
            with spare_cores(os.cpu_count() - 1):
                rows = pd.DataFrame(each(outlined, pairs))
            rows["allowed"] = passes_tests()
        print(f"{merit(rows):.4f}  {in_words(choice)}", flush=True)
        return rows

    search = Search(GRID, partial(measure, tested(reference, patients, folder)), merit)
    print("Chosen:", in_words(choice := search.best()))
    with applied(choice):
        record_lesions(reference, "more-patients", folder)
        # Other processes would have the defaults.
        record_frequency(folder, "more-patients", settings=frugal_cli.Settings(html=False, jobs=1))


if __name__ == "__main__":
    main(outlines)
