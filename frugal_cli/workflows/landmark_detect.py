"""Which landmarks tell two groups apart."""

from itertools import compress
from typing import Any

import numpy as np

from frugal_cli.geometry.landmarks.procrustes import principal_axes
from frugal_cli.inference.permutation.resampling import plan_relabellings
from frugal_cli.inference.predictive.mean_momentum import unusually_large
from frugal_cli.inference.predictive.regions import PREDICTOR_OVERLAP, Predictive, predict_groups
from frugal_cli.inference.statistics.landmark_groups import compare_groups
from frugal_cli.inference.statistics.vector_groups import RELABELLED
from frugal_cli.io.formats.tables import write_table
from frugal_cli.io.landmarks.collection import LandmarkSet, read_landmarks
from frugal_cli.io.study.groups import CONTROL_NAMES, group_key, require_independent
from frugal_cli.options.landmark_detect import LandmarkDetectOptions
from frugal_cli.reports.report import Report
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.errors import InputError, RunError, listing, require_range
from frugal_cli.runtime.messages import log, warn
from frugal_cli.workflows.shared.landmarks import OUTPUTS, LandmarkStudy, by_axis, momenta_of
from frugal_cli.workflows.shared.run import Run
from frugal_cli.workflows.shared.shooting import Shooting
from frugal_cli.workflows.shared.workflow import workflow

_MAX_R_HAT = 1.1
_ALPHA = 0.05
# Draws × landmarks: the posterior is held in memory, at up to 72 bytes for each.
_MAX_LANDMARK_DRAWS = 20_000_000


def _choose_groups(landmarks: LandmarkSet, options: LandmarkDetectOptions) -> dict[str, list[int]]:
    """The controls' rows, then the cases'."""
    names, control = options.groups, options.group
    groups = landmarks.groups(options.group_by, names, count=2, least=landmarks.shapes.shape[2] + 1)
    require_independent(landmarks.ids, groups, landmarks.source)
    wanted = CONTROL_NAMES if control is None else (group_key(control),)
    order = list(groups) if names else sorted(groups, key=lambda name: group_key(name) not in wanted)
    if control is not None and group_key(order[0]) not in wanted:
        raise InputError(
            f"--group {control} must be the control group, but the groups are {listing(order)}, "
            "controls first. Give --groups CONTROL,CASE alone."
        )
    if group_key(order[0]) not in wanted and (not names or group_key(order[1]) in wanted):
        warn(
            "groups-assumed",
            f"Taking {order[0]} as controls and {order[1]} as cases. Choose with --groups CONTROL,CASE.",
        )
    return {name: groups[name] for name in order}


def _by_group(vectors: Array, controls: int, kept: Array) -> tuple[Array, Array]:
    first, second = vectors[:controls][kept[:controls]], vectors[controls:][kept[controls:]]
    if min(len(first), len(second)) <= vectors.shape[2]:
        raise RunError(
            "Shooting reached too few subjects to compare the groups. Use a smaller --kernel-width."
        )
    return first, second


def _test(run: Run, groups: tuple[Array, Array], permutations: int) -> dict[str, Array]:
    plan = plan_relabellings(len(groups[0]), len(groups[1]), permutations, run.settings.seed)
    test = compare_groups(np.concatenate(groups), plan, run.workers)
    run.metrics |= {
        "p_value": test.overall_p,
        "permutations": plan.draws,
        "exact": plan.exact and test.exchange == RELABELLED,
        "exchange_reason": test.exchange,
    }
    return {"p": test.p, "p_fwe": test.p_fwe, "p_fdr": test.p_fdr, "hotelling_t2": test.hotelling}


def _save_landmarks(
    run: Run, labels: list[str], momenta: tuple[Array, Array], predictive: Predictive, tests: dict[str, Array]
) -> dict[str, Any]:
    controls, cases = (group.mean(axis=0) for group in momenta)
    predictor = predictive.overlap < PREDICTOR_OVERLAP
    lengths = np.linalg.norm(cases, axis=1)
    large = unusually_large(lengths)
    table = {
        "landmark": labels,
        "mean_momentum": lengths,
        "overlap": predictive.overlap,
        **tests,
        "predictor": predictor,
        "region_overlap": predictive.region_overlap,
        "control_mean_momentum": np.linalg.norm(controls, axis=1),
        **by_axis(cases, "momentum_"),
        "r_hat": predictive.r_hat,
        "effective_draws": predictive.effective_draws,
        "momentum_predictor": large,
    }
    write_table(run.output("landmarks.tsv"), table)
    run.metrics |= {
        "predictor": list(compress(labels, predictor)),
        "momentum_predictor": list(compress(labels, large)),
        "significant": list(compress(labels, tests["p_fwe"] <= _ALPHA)),
        "r_hat": np.nanmax(predictive.r_hat),
        "effective_draws": np.nanmin(predictive.effective_draws),
    }
    if fixed := list(compress(labels, np.isnan(predictive.overlap))):
        warn(
            "constant-elements",
            f"These landmarks are the same in every subject, and are not compared: {listing(fixed)}.",
        )
    if run.metrics["r_hat"] > _MAX_R_HAT:
        warn(
            "chains-not-mixed",
            f"The chains have not mixed (R-hat {run.metrics['r_hat']:.2f}). Raise --draws.",
        )
    return table


@workflow(LandmarkDetectOptions)
def landmark_detect(run: Run, options: LandmarkDetectOptions) -> Report:
    landmarks = read_landmarks(options.files, options.participants)
    require_range("--draws", options.draws, 200, _MAX_LANDMARK_DRAWS // len(landmarks.labels))
    run.add_inputs(landmarks.files)
    members = _choose_groups(landmarks, options)
    landmarks = landmarks.take([row for rows in members.values() for row in rows])
    names = [name for name, rows in members.items() for _ in rows]
    controls = names.count(names[0])
    study = LandmarkStudy(run, landmarks, names, options)
    if np.ptp(study.shapes, axis=0).max() <= 1e-9 * np.ptp(study.shapes[0], axis=0).max():
        raise InputError(
            f"Every subject of {landmarks.source} has the same shape. Check that they are not copies."
        )
    run.start(*OUTPUTS, "landmarks.tsv")

    shooting = Shooting(run, study.shapes)
    average, shots = study.average(shooting, controls)
    momenta = momenta_of(shots)
    modelled = tested = study.shapes
    if options.representation == "momentum":
        # Momenta from the controls' average sum to zero over the controls alone, so relabelling them would
        # not be a fair test. The average of both groups is the same under every labelling.
        modelled, tested = momenta, momenta_of(study.average(shooting, len(names))[1])
    kept = np.isfinite(momenta + tested).all(axis=(1, 2))
    vectors = _by_group(modelled, controls, kept)
    log.info("Sampling the predictive distributions")
    # The boxes follow the shape's own axes, so as not to depend on how the input was rotated.
    axes = np.eye(momenta.shape[2]) if options.align == "none" else principal_axes(average.template.shape)
    predictive = predict_groups(*vectors, axes, options.draws, run.settings.seed)

    subjects = study.save(average, shots, by_group=True)
    run.metrics["groups"] = dict(zip(members, map(len, vectors), strict=True))
    tests = _test(run, _by_group(tested, controls, kept), options.permutations)
    table = _save_landmarks(run, landmarks.labels, _by_group(momenta, controls, kept), predictive, tests)
    page = None
    if run.settings.html:
        from frugal_cli.reports.pages.landmark_detect import detect_page

        page = detect_page(
            run.parameters, run.metrics, average.template.shape, vectors, predictive, table, subjects
        )
    report = run.finish(page)
    shooting.discard()
    return report
