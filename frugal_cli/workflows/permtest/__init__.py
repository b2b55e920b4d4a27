"""A permutation test between two groups."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np

from frugal_cli.inference.permutation.engine import TWO_SIDED, Result, observe, permutation_test
from frugal_cli.inference.permutation.exceedances import ALTERNATIVES
from frugal_cli.inference.permutation.plans import METHODS, Plan, make_plan
from frugal_cli.inference.statistics.correlations import CorrelationDifference
from frugal_cli.inference.statistics.sums import Observed
from frugal_cli.inference.statistics.wasserstein import PARTS
from frugal_cli.io.stacks.layouts import Layout
from frugal_cli.io.stacks.stack import open_stack
from frugal_cli.io.study.identifiers import RepeatedIdError
from frugal_cli.reports.report import Report
from frugal_cli.runtime import limits
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.errors import InputError, listing, require_choice, require_range
from frugal_cli.runtime.files import PathLike
from frugal_cli.runtime.messages import warn
from frugal_cli.runtime.progress import track
from frugal_cli.runtime.settings import DEFAULT_SETTINGS, Settings
from frugal_cli.workflows.permtest import results
from frugal_cli.workflows.permtest.study import (
    GroupData,
    Topology,
    choose_groups,
    least_subjects,
    map_shape,
    read_study,
)
from frugal_cli.workflows.shared.arguments import workflow
from frugal_cli.workflows.shared.designs import read_covariates
from frugal_cli.workflows.shared.run import Run

_STATISTICS = ("welch", "student", "correlation", "wasserstein")
# The share of elements whose groups may differ clearly in mean or spread, by chance or locally.
_UNLIKE_SHARE = 0.1


@workflow
def permtest(
    stack: PathLike,
    out: PathLike,
    *,
    groups: Sequence[str] | None = None,
    statistic: str | None = None,
    method: str = "auto",
    permutations: int = 10_000,
    alternative: str = "two-sided",
    two_sided: str = "auto",
    covariates: Sequence[str] | None = None,
    paired: bool = False,
    pair_by: str | None = None,
    standardize: bool | None = None,
    tfce: bool = False,
    alpha: float = 0.05,
    feature: Sequence[str] | None = None,
    participants: PathLike | None = None,
    group_by: str = "group",
    mask: PathLike | None = None,
    settings: Settings = DEFAULT_SETTINGS,
) -> Report:
    """Compare `groups` (A, B) at every element of a stack, and write stat (A − B), effect and p-values.

    `statistic` is "welch", "student", "correlation" or "wasserstein"; by default Welch's t, or the
    least-squares t with `covariates` or pairs. `permutations` counts effective draws.
    """
    with Run("permtest", out, settings, locals()) as run, ExitStack() as cleanup:
        paired, names = paired or pair_by is not None, list(covariates or [])
        statistic = statistic or ("student" if names else "welch")
        # Pairs leave one sample of differences, so there is only one t.
        statistic = "student" if paired and statistic == "welch" else statistic
        alternative = _check_options(statistic, alternative, bool(names), bool(standardize))
        require_choice("--method", method, METHODS)
        require_choice("--two-sided", two_sided, TWO_SIDED)
        require_range("--permutations", permutations, 1, limits.PERMUTATIONS)
        require_range("--alpha", alpha, 1e-9, 0.5)
        run.parameters |= {"statistic": statistic, "alternative": alternative, "paired": paired}
        try:
            opened = open_stack(
                stack,
                features=feature,
                participants=participants,
                mask=mask,
                set_aside=[group_by, *names, *([pair_by or "pair"] if paired else [])],
                visits=group_by if paired else None,
                workers=run.workers,
            )
        except RepeatedIdError as error:
            hint = "" if paired else " For two conditions of each subject, add --paired."
            raise InputError(f"{error}{hint}") from None
        run.add_inputs(opened.files)
        voxels = _tfce_voxels(opened.layout, map_shape(opened, statistic), stack) if tfce else None
        nuisance, least = read_covariates(opened, names, group_by), least_subjects(statistic)
        chosen = choose_groups(
            opened, group_by, groups, nuisance, least=least, paired=paired, pair_by=pair_by
        )
        study = read_study(
            opened,
            chosen,
            nuisance,
            statistic,
            paired=paired,
            workers=run.workers,
            cleanup=cleanup,
        )
        first, second = map(len, study.groups.values())
        plan = make_plan(study.scheme, first, second, method, permutations, settings.seed)
        observed = observe(study.statistic, study.values, run.workers)
        _check_observed(study, observed, plan)
        if isinstance(study.statistic, CorrelationDifference):
            run.parameters["standardize"] = standardize = _should_standardize(observed, standardize)
            study = replace(study, statistic=replace(study.statistic, standardize=standardize))

        run.start()
        result = permutation_test(
            study.statistic,
            study.values,
            observed,
            plan,
            alternative,
            two_sided=two_sided,
            voxels=voxels,
            workers=run.workers,
            progress=lambda pieces, total: track(pieces, "Permuting", total),
        )
        findings = results.gather(study, observed, result, alternative)
        peaks = results.peaks_table(study, findings, alternative, alpha)
        results.write(run, study, findings, peaks)
        run.metrics |= results.summarise(study, observed, result, findings, plan, alpha)
        if study.topology:
            _test_births_and_deaths(run, study, study.topology, plan)
        _warn_of_few_draws(plan, result, alternative, alpha)
        _warn_of_fdr_floor(run.metrics, plan, alpha)
        return run.finish(results.page(run, study, findings, peaks) if settings.html else None)


def _check_options(statistic: str, alternative: str, has_covariates: bool, standardize: bool) -> str:
    """The alternative to use: any difference raises the Wasserstein ratio, so it has only one."""
    require_choice("--statistic", statistic, _STATISTICS)
    require_choice("--alternative", alternative, ALTERNATIVES)
    if has_covariates and statistic in ("correlation", "wasserstein"):
        raise InputError(f"--covariates is for the t statistics, not for {statistic}. Leave one of them out.")
    if standardize and statistic != "correlation":
        raise InputError("--standardize is for --statistic correlation. Leave it out.")
    if statistic == "wasserstein" and alternative == "less":
        raise InputError(
            "Groups that differ in any way raise the Wasserstein ratio. Leave --alternative out."
        )
    return "greater" if statistic == "wasserstein" else alternative


def _tfce_voxels(layout: Layout, shape: tuple[int, ...], stack: PathLike) -> Array:
    if layout.grid is None or len(shape) != 1:
        raise InputError(f"--tfce needs one 3-D image a subject, which {stack} does not hold. Leave it out.")
    return layout.voxels()


def _check_observed(study: GroupData, observed: Observed, plan: Plan) -> None:
    tested, path = ~np.isnan(observed.stat), study.stack.path
    if not tested.any():
        raise InputError(
            f"{path} has nothing to test: every element is constant, or has too few values in one of "
            f"{listing(study.groups)}. Check the data, --feature and --mask."
        )
    incomplete = int((observed.incomplete & tested).sum())
    if incomplete and plan.method == "transposition" and plan.scheme == "residuals":
        raise InputError(
            f"{path} has missing values at {incomplete:,} elements, each then with a model of its own, which "
            "a walk cannot share. Use --method permutation with --covariates."
        )
    if incomplete:
        warn(
            "missing-values",
            f"{incomplete:,} element(s) lack some subjects' values, and are tested on the rest.",
        )
    if constant := int(observed.constant.sum()):
        warn(
            "constant-elements",
            f"{constant:,} element(s) do not vary. They get a statistic of 0 and p-values of 1.",
        )
    if sparse := int((~tested & ~observed.constant).sum()):
        warn(
            "untested-elements", f"{sparse:,} element(s) have too few values in a group, and are not tested."
        )


def _should_standardize(observed: Observed, asked: bool | None) -> bool:
    """Exchanging subjects between groups of unlike means or spreads makes correlations of its own."""
    if asked or observed.extras["unlike"][~np.isnan(observed.stat)].mean() <= _UNLIKE_SHARE:
        return bool(asked)
    cure = "Each is centred and scaled first." if asked is None else "Leave --no-standardize out."
    warn(
        "groups-differ-in-marginals",
        f"The groups differ in a measure's mean or spread, which can pass for a difference in r. {cure}",
    )
    return asked is None


def _test_births_and_deaths(run: Run, study: GroupData, topology: Topology, plan: Plan) -> None:
    """Add the ratios of the births and of the deaths alone to the metrics."""
    points, names = topology.points[:, :2], np.array(PARTS[:2])
    observed = observe(study.statistic, points)
    p = permutation_test(
        study.statistic, points, observed, plan, "greater", workers=run.workers
    ).elementwise.p
    run.metrics["ratios"] = dict(zip(PARTS, [*observed.stat, run.metrics["statistic"]], strict=True))
    run.metrics["ratio_p_values"] = dict(zip(names[~observed.constant].tolist(), p, strict=True))
    run.metrics["ratio_p_values"]["both"] = run.metrics["p_value"]


def _warn_of_few_draws(plan: Plan, result: Result, alternative: str, alpha: float) -> None:
    mirrored = plan.method == "exact" and plan.scheme != "residuals" and alternative == "two-sided"
    least = (2 if result.doubled or mirrored else 1) / (plan.draws + 1)
    if least > alpha:
        cure = "The groups are too small." if plan.method == "exact" else "Raise --permutations."
        warn("p-floor", f"No p-value can be below {least:.3g}, so nothing can reach {alpha:g}. {cure}")


def _warn_of_fdr_floor(metrics: dict[str, Any], plan: Plan, alpha: float) -> None:
    """FDR is the laxer correction, unless the draws are too few to resolve the p-values that it needs."""
    if (found := metrics["significant_fwe"]) > metrics["significant_fdr"]:
        needed = metrics["sites"] / (found * alpha)
        if needed > plan.draws / 2 and plan.method != "exact":
            warn(
                "fdr-floor",
                f"Fewer elements pass FDR than FWE, as no p-value can be below {1 / (plan.draws + 1):.2g}. "
                f"For FDR, raise --permutations well above {needed:,.0f}.",
            )
