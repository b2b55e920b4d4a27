"""A whole test on arrays: observe, choose what to exchange, plan the draws, and count."""

from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

from frugal_cli.inference.permutation import exchange as choosing
from frugal_cli.inference.permutation.blocks import Blocks
from frugal_cli.inference.permutation.engine import PValueMaps, Values, observe, permutation_test
from frugal_cli.inference.permutation.exchange import Exchange
from frugal_cli.inference.permutation.plans import Plan, Shuffling, make_plan
from frugal_cli.inference.statistics.linear_model import LinearModel
from frugal_cli.inference.statistics.sums import Observed, Statistic
from frugal_cli.inference.statistics.t_statistics import GroupT
from frugal_cli.runtime.errors import InputError
from frugal_cli.runtime.workers import SERIAL, Workers


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """`first` is the size of the first of two groups, if they are all there is to the design.

    With `paired`, row i goes with row `first` + i.
    """

    statistic: Statistic
    first: int | None = None
    blocks: Blocks | None = None
    paired: bool = False

    def statistic_for(self, scheme: str) -> Statistic:
        """Relabelling uses the two-sample t, which needs fewer sums and moves missing values too."""
        if scheme == "labels" and isinstance(self.statistic, LinearModel) and self.first:
            return GroupT(self.first, len(self.statistic.tested) - self.first, self.statistic.robust)
        return self.statistic


@dataclass(frozen=True, eq=False)
class Procedure:
    """A test that is ready to run, with a plan for each kind of shuffle."""

    hypothesis: Hypothesis
    values: Values
    exchange: Exchange
    plans: list[Plan]
    observations: list[Observed]

    @property
    def observed(self) -> Observed:
        return self.observations[0]

    def run(self, alternative: str = "two-sided", **options: Any) -> PValueMaps:
        """`options` are those of `permutation_test`."""
        results = (
            permutation_test(
                self.hypothesis.statistic_for(plan.shuffling.scheme),
                *(self.values, observed, plan, alternative),
                **options,
            )
            for plan, observed in zip(self.plans, self.observations, strict=True)
        )
        return reduce(PValueMaps.maximum, results)


def _choose(hypothesis: Hypothesis, values: Values, observed: Observed, wanted: str) -> Exchange:
    statistic, first = hypothesis.statistic, hypothesis.first
    if isinstance(statistic, LinearModel):
        blocks = hypothesis.blocks or Blocks.none(len(statistic.tested))
        return choosing.for_model(statistic, values, observed, blocks, wanted, first)
    assert first is not None
    if hypothesis.paired:
        return Exchange((Shuffling.of("pairs", 2 * first, first),), "the subjects are in pairs")
    return choosing.for_groups(values, observed, first, hypothesis.blocks or Blocks.none(values.shape[0]))


def _within_method(chosen: Exchange, hypothesis: Hypothesis, method: str, incomplete: int) -> Exchange:
    """If `method` cannot run the chosen shuffles, two groups fall back on sign flips, then on labels."""

    def is_possible(shuffling: Shuffling) -> bool:
        if method == "transposition":
            return not (incomplete and shuffling.scheme == "residuals")
        return method != "exact" or shuffling.can_enumerate

    if method == "transposition" and not hypothesis.blocks and len(chosen.shufflings[0].blocks.sizes) > 1:
        freely = (Shuffling.of("residuals", chosen.shufflings[0].rows),)
        chosen = replace(chosen, shufflings=freely, reason="a walk allows nothing else", forced=True)
    if all(map(is_possible, chosen.shufflings)):
        return chosen
    rows = chosen.shufflings[0].rows
    if hypothesis.first and not hypothesis.blocks and not hypothesis.paired:
        flips = Shuffling.of("signs", rows)
        if isinstance(hypothesis.statistic, LinearModel) and is_possible(flips):
            reason = f"the groups are not alike, and --method {method} allows nothing else"
            return replace(chosen, shufflings=(flips,), reason=reason)
        labels = Shuffling.of("labels", rows, hypothesis.first)
        return replace(
            chosen, shufflings=(labels,), reason=f"--method {method} allows nothing else", forced=True
        )
    if method == "transposition":
        raise InputError(
            f"There are missing values at {incomplete:,} elements. Each needs its own model, which a "
            "walk cannot share. Use --method permutation."
        )
    return chosen


def prepare(
    hypothesis: Hypothesis,
    values: Values,
    *,
    exchange: str = "auto",
    method: str = "auto",
    permutations: int = 10_000,
    seed: int = 0,
    workers: Workers = SERIAL,
) -> Procedure | None:
    """None if no element can be tested."""
    plain = hypothesis.statistic_for("labels")
    observed = observe(plain, values, workers)
    if not observed.tested.any():
        return None
    chosen = _choose(hypothesis, values, observed, exchange)
    chosen = _within_method(chosen, hypothesis, method, int((observed.incomplete & observed.tested).sum()))
    plans = [make_plan(shuffling, method, permutations, seed) for shuffling in chosen.shufflings]
    statistics = [hypothesis.statistic_for(shuffling.scheme) for shuffling in chosen.shufflings]
    observations = [observed if one == plain else observe(one, values, workers) for one in statistics]
    for one in observations[1:]:
        # Both kinds of shuffle must test the same elements.
        untested = ~(one.tested & observations[0].tested)
        for each in (one, observations[0]):
            each.stat[untested] = each.comparable[untested] = float("nan")
    return Procedure(hypothesis, values, chosen, plans, observations)
