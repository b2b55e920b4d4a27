"""How well the norms hold in healthy people who had no part in choosing their constants."""

from dataclasses import replace
from functools import partial
from unittest.mock import patch

import numpy as np
import pandas as pd
from harness import KEPT, accuracy, main
from real_patients import AGE_BANDS, LOCAL_CONTROLS, preprocessed
from search import Search

from frugal_cli.anomaly.allowance import ScannerAllowance
from frugal_cli.anomaly.structures.controls import MeasuredControls
from frugal_cli.anomaly.structures.norms import Norms
from frugal_cli.anomaly.structures.parameters import NormParameters
from frugal_cli.io.state.references import load_reference
from frugal_cli.io.study.cohorts import read_cohort
from frugal_cli.workflows.shared.reference_options import subject_files

# Each starts at the value that does least.
OWN_SCANNER = {
    "spread_priors": ((0.01, 0.01), (0.2, 0.075), (0.4, 0.15), (0.8, 0.3)),
    "usual_z": ((0.9, np.inf), (0.9, 2.5), (0.9, 2.0), (0.9, 1.65)),
    "ridge": (0.1, 0.5, 2.0, 8.0),
    "volume_offset_mm3": (1.0, 20.0, 100.0),
}
ALLOWANCES = {
    "measure_shift": ((0, 0), *((sds, share) for sds in (0.25, 0.5, 1) for share in (0, 0.025, 0.05, 0.1))),
    "gross_errors": ((0, 3.0), (0.001, 3.0), (0.005, 3.0), (0.02, 3.0)),
}
ADAPTING = {"source_worth": (1.0, 5.0, 10.0, 20.0, 40.0), "usual_z": OWN_SCANNER["usual_z"]}
FOLDS, LEVEL = 5, 0.05
# With 60 ml of ventricles at 25, this person is no healthy one.
UNHEALTHY = "OAS10117"


def measured(name, builtin):
    """A table of the people, with their `measures`."""
    people, files = preprocessed(name), subject_files(builtin.options, read_cohort(KEPT / name), "structures")
    return people.assign(person=people.participant_id, measures=[one.read().measured for one in files])


def judged(norms, people, allowance=None):
    """Each person's share of measures `outside` the central 95%, and whether any is `significant`."""
    tables = [
        pd.DataFrame(norms.table(one, allowance=allowance)).dropna(subset="z") for one in people.measures
    ]
    return people.assign(
        outside=[1 - one.centile.between(2.5, 97.5).mean() for one in tables],
        significant=[one.p_corrected.min() < LEVEL for one in tables],
    )


def by_age(rows):
    return rows.groupby(pd.cut(rows.age, AGE_BANDS, right=False), observed=True).outside.mean()


def merit(outside, rows):
    """One measure in twenty should be outside, and no more than one person in twenty significant."""
    return -np.mean(np.abs(outside(rows) - LEVEL)) - max(rows.significant.mean() - LEVEL, 0)


def overall(rows):
    return rows.outside.mean()


def record(name, rows):
    accuracy(f"{name}: % outside the central 95%", 100 * overall(rows))
    accuracy(f"  scans with a significant structure, of {len(rows)}", rows.significant.sum())


def own_scanner(_):
    builtin = load_reference("builtin")[0]
    people = measured("ixi-ages", builtin)
    folds = [people[fold::FOLDS] for fold in range(FOLDS)]

    def measure(choice):
        with patch(f"{Norms.__module__}.NormParameters", partial(NormParameters, **choice)):
            others = (MeasuredControls(builtin.options, people.drop(one.index).measures) for one in folds)
            return pd.concat(map(judged, map(Norms.fit, others), folds))

    search = Search(OWN_SCANNER, measure, partial(merit, by_age))
    record("IXI", rows := pd.concat(search.left_out(list(one.person) for one in folds)))
    for band, share in by_age(rows).items():
        accuracy(f"  ages {band}: % outside", 100 * share, at_least=4, at_most=7)


def allowances(_):
    """Against `builtin`. Each of two scanners has the allowances that suit the other."""
    builtin = load_reference("builtin")[0]
    scanners = {name: measured(name, builtin) for name in ("oasis", "second-scanner")}
    people = pd.concat(scanners.values()).query("~person.str.startswith(@UNHEALTHY)")

    def measure(choice):
        return judged(builtin.norms, people, ScannerAllowance(**choice))

    search = Search(ALLOWANCES, measure, partial(merit, overall))
    folds = search.left_out(list(one.person) for one in scanners.values())
    for name, rows in zip(scanners, folds, strict=True):
        record(name, rows)


def adapting(_):
    """`builtin` is adapted with ten people. Each half of the others has the constants that suit the rest."""
    builtin = load_reference("builtin")[0]
    people, design = measured("second-scanner", builtin), builtin.norms.design
    local, tested = (
        MeasuredControls(builtin.options, people.measures[:LOCAL_CONTROLS]),
        people[LOCAL_CONTROLS:],
    )

    def measure(choice):
        norms = replace(
            builtin.norms, design=replace(design, parameters=replace(design.parameters, **choice))
        )
        return judged(norms.for_adaptation().update(local), tested)

    search = Search(ADAPTING, measure, partial(merit, overall))
    record("Adapted", pd.concat(search.left_out(list(tested.person[half::2]) for half in (0, 1))))


if __name__ == "__main__":
    main(own_scanner, allowances, adapting)
