"""From a contrast to a test that is ready to run, with the warnings that its data call for."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from frugal_cli.inference.permutation.engine import PValueMaps
from frugal_cli.inference.permutation.plans import Plan, Shuffling
from frugal_cli.inference.permutation.procedure import Hypothesis, Procedure, prepare
from frugal_cli.inference.statistics.correlations import CorrelationDifference
from frugal_cli.inference.statistics.linear_model import LinearModel
from frugal_cli.inference.statistics.vector_groups import need_welch, with_norms
from frugal_cli.inference.statistics.wasserstein import WassersteinRatio
from frugal_cli.options.permtest import PermtestOptions
from frugal_cli.runtime.errors import InputError, listing
from frugal_cli.runtime.messages import warn
from frugal_cli.workflows.permtest.blocks import BlockLabels
from frugal_cli.workflows.permtest.design import Contrast
from frugal_cli.workflows.permtest.study import GroupData
from frugal_cli.workflows.shared.designs import rows_of
from frugal_cli.workflows.shared.run import Run

# Warn if the groups differ clearly in mean or variance at more than this share of the elements.
_UNLIKE_SHARE = 0.2
# Warn if the draws leave more than this share of the tested variance in place.
_KEPT_SHARE = 0.5


@dataclass(frozen=True, eq=False)
class ContrastTest:
    """A contrast's permutation test, ready to run. F and the Wasserstein ratio are always one-tailed."""

    contrast: Contrast
    statistic: str
    alternative: str
    procedure: Procedure

    @property
    def shortest_plan(self) -> Plan:
        return min(self.procedure.plans, key=lambda plan: plan.draws)

    @property
    def degrees_of_f(self) -> tuple[int, float] | None:
        model = self.procedure.hypothesis.statistic
        if isinstance(model, LinearModel) and model.f_test:
            return model.rank, float(model.complete.dof[0])
        return None

    @property
    def exchanged(self) -> str:
        return " and ".join(map(self._describe, self.procedure.exchange.shufflings))

    def _describe(self, shuffling: Shuffling) -> str:
        blocks, model = shuffling.blocks, self.procedure.hypothesis.statistic
        adjusted = isinstance(model, LinearModel) and model.nuisance.shape[1] > model.has_constant
        moved = {
            "labels": "group labels",
            "pairs": "the members of each pair",
            "residuals": "residuals" if adjusted else "subjects",
            "signs": "signs of residuals" if adjusted or self.contrast.nuisance.size else "signs",
        }[shuffling.scheme]
        moved = moved if shuffling.sds is None else "rescaled residuals"
        if len(blocks.sizes) == 1:
            return "the tested column's residuals" if shuffling.regressor else moved
        count = len(blocks.sizes)
        if blocks.nested:
            return f"{moved} within as well as between {count} blocks"
        return f"{moved} by {count} whole blocks" if blocks.whole else f"{moved} within {count} blocks"


def _linear_model(contrast: Contrast, statistic: str | None, paired: bool) -> LinearModel:
    """Welch's statistic by default where groups are compared, unless a group has only one subject."""

    def model(robust: bool) -> LinearModel:
        return LinearModel(
            contrast.tested, contrast.nuisance, robust, contrast.kind == "F", paired, contrast.effects
        )

    if paired or statistic == "student" or not (statistic or contrast.of_groups):
        return model(False)
    if (robust := model(True)).complete.usable.all():
        return robust
    if statistic:
        raise InputError(
            f"{contrast.name} rests on a single subject, who has no variance. Use --statistic student."
        )
    return model(False)


def prepare_test(
    run: Run, study: GroupData, contrast: Contrast, labels: BlockLabels | None, options: PermtestOptions
) -> ContrastTest:
    statistic, paired, blocks = options.statistic, options.paired, None
    is_linear = statistic not in ("correlation", "wasserstein")
    model = _linear_model(contrast, statistic if is_linear else "student", paired)
    if labels:
        values = study.values if is_linear else None
        model, blocks = labels.for_test(contrast.name, model, rows_of(study.groups), values)
    sizes = list(map(len, study.groups.values()))
    two_groups = (
        contrast.kind == "difference" and contrast.nuisance.shape[1] == (not paired) and not contrast.effects
    )
    if statistic and not is_linear:
        if not two_groups:
            raise InputError(f"--statistic {statistic} compares two groups. Use it with --groups A,B alone.")
        if blocks and not blocks.can_permute:
            raise InputError(f"For --statistic {statistic}, whole blocks must be of one size. Make them so.")
        own = (
            CorrelationDifference(sizes[0], options.standardize)
            if statistic == "correlation"
            else WassersteinRatio(*sizes)
        )
        hypothesis = Hypothesis(own, sizes[0], blocks, paired)
    else:
        statistic = "welch" if model.robust else "student"
        hypothesis = Hypothesis(model, sizes[0] if two_groups and not paired else None, blocks)
    # As in randomise, a contrast in a file that no permutation can test has its signs flipped.
    exchange = "auto" if options.design and model.tests_the_mean else options.exchange
    ready = partial(
        prepare,
        values=study.values,
        exchange=exchange,
        method=options.method,
        permutations=options.permutations,
        seed=run.settings.seed,
        workers=run.workers,
    )
    procedure = ready(hypothesis)
    if procedure and procedure.exchange.sparse and model.robust and not options.statistic:
        # The few subjects with a lesion at a voxel are too few to give their own variance.
        statistic, procedure = "student", ready(replace(hypothesis, statistic=replace(model, robust=False)))
    if procedure is None:
        raise InputError(
            f"{study.stack.path} has nothing to test: every element is constant, or has too few values in "
            f"one of {listing(study.groups)}. Check the data, --feature and --mask."
        )
    one_tailed = statistic == "wasserstein" or contrast.kind == "F"
    test = ContrastTest(contrast, statistic, "greater" if one_tailed else options.alternative, procedure)
    _warn_of_elements(procedure, of_constant=not options.min_overlap)
    _warn_of_assumptions(test, study, options.standardize)
    return test


def _warn_of_elements(procedure: Procedure, *, of_constant: bool) -> None:
    observed = procedure.observed
    if incomplete := int((observed.incomplete & observed.tested).sum()):
        warn(
            "missing-values",
            f"{incomplete:,} element(s) lack some subjects' values, and are tested on the rest.",
        )
    if of_constant and (constant := int(observed.constant.sum())):
        warn(
            "constant-elements",
            f"{constant:,} element(s) do not vary. They get a statistic of 0 and p-values of 1.",
        )
    if sparse := int((~observed.tested & ~observed.constant).sum()):
        warn(
            "untested-elements", f"{sparse:,} element(s) have too few values in a group, and are not tested."
        )


def _warn_of_assumptions(test: ContrastTest, study: GroupData, standardize: bool | None) -> None:
    procedure, name = test.procedure, test.contrast.name
    exchange, observed, hypothesis = procedure.exchange, procedure.observed, procedure.hypothesis
    schemes = {shuffling.scheme for shuffling in exchange.shufflings}
    if exchange.skewed and (schemes == {"signs"} or exchange.variances_differ):
        cause = (
            "the subjects also differ in spread"
            if exchange.variances_differ
            else "sign flips assume symmetry"
        )
        warn(
            "skewed-errors",
            f"{name}: the errors are skewed, and {cause}, so p-values may be too small. Transform the "
            "values, as by a logarithm, or confirm the findings in another way.",
        )
    if exchange.forced or (exchange.variances_differ and "signs" not in schemes):
        warn(
            "not-exchangeable",
            f"{name}: the subjects differ in spread or in what they lack, so permuting them may give "
            "p-values that are too small. Leave --exchange and --method out, and publish that result.",
        )
    if standardize is False and "unlike" in observed.extras:
        if observed.extras["unlike"][observed.tested].mean() > _UNLIKE_SHARE:
            warn(
                "groups-differ-in-marginals",
                "The groups differ in a measure's mean or spread, which can pass for a difference in r. "
                "Leave --no-standardize out.",
            )
    elif study.topology and hypothesis.first and 2 * hypothesis.first != study.values.shape[0]:
        points = study.values[:, :]
        if need_welch(with_norms(points / np.abs(points).max()), hypothesis.first):
            warn(
                "unequal-spread",
                "The groups differ in size and in spread, and the Wasserstein ratio responds to that alone. "
                "A small p-value does not show that their mean networks differ. Compare groups of one size.",
            )


def _warn_of_idle_draws(test: ContrastTest, unsigned: bool, alpha: float) -> None:
    """Blocks may allow many draws, of which few move what is tested."""
    name, model, tested = test.contrast.name, test.procedure.hypothesis.statistic, test.contrast.tested
    shuffling = test.procedure.exchange.shufflings[0]
    blocks = shuffling.blocks
    if is_spread := np.ptp(tested, axis=0).all():
        tested = tested - tested.mean(axis=0)
    if is_spread and not blocks.whole:
        # Flips within blocks keep the blocks' means, as permutations do.
        shuffling = Shuffling("residuals", blocks)
    adjusted = model.complete.tested if isinstance(model, LinearModel) else tested
    overlaps, kept = shuffling.overlaps(tested), shuffling.overlaps(adjusted).mean()
    remedy = "There are too few blocks, or too few in which it varies, unless --block-mode is the cause."
    if (idle := np.mean((np.abs(overlaps) if unsigned else overlaps) > 1 - 1e-9)) > alpha:
        warn(
            "p-floor",
            f"{name}: {idle:.0%} of the shuffles that the blocks allow change nothing that is tested, so "
            f"even a large effect may not reach p = {alpha:g}. {remedy}",
        )
    elif kept > _KEPT_SHARE:
        warn(
            "effect-not-shuffled",
            f"{name}: {kept:.0%} of its variance is at a level of the blocks that is not shuffled, so even a "
            f"large effect may not get a small p-value. {remedy}",
        )


def warn_of_p_floor(test: ContrastTest, result: PValueMaps, metrics: dict[str, Any], alpha: float) -> None:
    """Too few draws keep p-values above `alpha`, or above what FDR needs. So do draws that change little."""
    plan = test.shortest_plan
    unsigned = test.alternative == "two-sided" or test.contrast.kind == "F"
    mirrored = plan.method == "exact" and plan.shuffling.is_mirrored and unsigned
    least = (2 if result.doubled or mirrored else 1) / (plan.draws + 1)
    if least > alpha:
        remedy = (
            "There are too few subjects or blocks." if plan.method == "exact" else "Raise --permutations."
        )
        warn("p-floor", f"No p-value can be below {least:.3g}, so nothing can reach {alpha:g}. {remedy}")
    elif len(plan.shuffling.blocks.sizes) > 1:
        _warn_of_idle_draws(test, unsigned, alpha)
    found = metrics["significant_fwe"]
    if found > metrics["significant_fdr"] and "clusters_tested" not in metrics:
        needed = metrics["sites"] / (found * alpha)
        if needed > plan.draws / 2 and plan.method != "exact":
            warn(
                "fdr-floor",
                f"Fewer elements pass FDR than FWE, as no p-value can be below {1 / (plan.draws + 1):.2g}. "
                f"For FDR, raise --permutations well above {needed:,.0f}.",
            )
