"""Choose the weights of an outline, and the bar for bright cortex, on the first set of patients alone.

It prints the constants that the package should have. It never reads `more-patients`, who can so test them.
"""

import os
from dataclasses import replace
from functools import partial
from unittest.mock import patch

import pandas as pd
from harness import accuracy, main
from real_patients import QUIET, RatersMask, model, preprocessed
from search import Search, applied, in_words

import frugal_cli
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
    f"{CONTRAST}._BRIGHT_CORTEX": (0.0, 0.5, 1.0, 2.0),
    f"{CONTRAST}._MIDLINE_CORTEX": (0.0, 1.0, 2.0, 3.0),
}
# In Dice: what finding every lesion is worth, and what each false piece costs.
ALL_FOUND, FALSE_PIECE = 0.25, 0.01


def tested(patients, folder):
    """Each patient's case and result, with and without FLAIR, as far as the test against the controls."""
    kept = []

    def keep(case, result):
        kept.append((case, replace(result, tests=result.tests[:1])))
        add_findings(case, result)

    with patch("frugal_cli.anomaly.examination.add_findings", keep):
        for contrast in (None, "flair"):
            frugal_cli.detect(
                model(), patients, folder / f"{contrast}", within_subject=contrast, settings=QUIET
            )
    return kept


def merit(rows):
    """Gliomas and MS, with and without FLAIR, all count alike."""
    means = rows.groupby(["group", "scans"]).mean(numeric_only=True).mean()
    return means.dice + ALL_FOUND * means.lesions_found - FALSE_PIECE * means.false_pieces


def outlines(folder):
    patients = preprocessed("patients")
    truths = {one.participant_id: (one.group, RatersMask(one)) for one in patients.itertuples()}
    (within,) = (one for one in load_reference(model().folder)[0].models if isinstance(one, WithinSubject))

    def outlined(pair):
        case, result = pair[0], replace(pair[1], tests=pair[1].tests[:1])
        scan, (group, truth) = case.scan, truths[case.scan.participant.id]
        within.score(case, result)
        add_findings(case, result)
        row = {"person": scan.participant.id, "group": group, "scans": " and ".join(scan.channels.names)}
        return row | truth.agreement(to_volume(result.maps["findings"], scan.indices, scan.grid))

    def measure(pairs, choice):
        with applied(choice), spare_cores(os.cpu_count() - 1):
            rows = pd.DataFrame(each(outlined, pairs))
        print(f"{merit(rows):.4f}  {in_words(choice)}", flush=True)
        return rows

    search = Search(GRID, partial(measure, tested(patients, folder)), merit)
    print("Chosen:", in_words(choice := search.best()))
    for (group, scans), rows in search.measured(choice).groupby(["group", "scans"]):
        means = rows[["lesions_found", "false_pieces"]].mean()
        accuracy(f"{group}, {scans}: Dice of those that it was chosen on", rows.dice.mean(), **means)


if __name__ == "__main__":
    main(outlines)
