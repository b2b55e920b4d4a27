"""What `permtest` tests: a design and its contrasts, and how the columns of a table give one."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from frugal_cli.inference.statistics.block_effects import BlockEffects
from frugal_cli.inference.statistics.regression import dependent_columns, fit
from frugal_cli.io.formats.tables import column_key
from frugal_cli.io.stacks.stack import Stack
from frugal_cli.options.permtest import PermtestOptions
from frugal_cli.runtime import limits
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.errors import InputError, listing
from frugal_cli.runtime.messages import warn
from frugal_cli.workflows.permtest.blocks import BlockLabels
from frugal_cli.workflows.permtest.study import min_subjects
from frugal_cli.workflows.shared import designs
from frugal_cli.workflows.shared.designs import Covariates, Groups, rows_of

INTERCEPT = "intercept"
# The one group of a design that has none.
EVERYONE = "subjects"
# With more blocks than this, their own intercepts are fitted without a column for each.
_MAX_BLOCK_COLUMNS = 100
Columns = dict[str, Array]


@dataclass(frozen=True, eq=False)
class Contrast:
    """One test. `key` ends its outputs' names if there are several.

    `kind` is difference, mean, slope, interaction or contrast for t, and F otherwise. `of_groups` says that
    it compares categories, whose variances may differ. `effects` stand for one more column for each block.
    """

    name: str
    kind: str
    tested: Array
    nuisance: Array
    of_groups: bool
    key: str = ""
    effects: BlockEffects | None = None


@dataclass(frozen=True, eq=False)
class Model:
    """The design's `columns`, with one row per subject or per pair, and what is tested in it."""

    columns: Columns
    contrasts: list[Contrast]


def _as_matrix(columns: Columns, rows: int) -> Array:
    return np.array(list(columns.values()), float).reshape(len(columns), rows).T


def require_full_rank(columns: Columns, source: str) -> None:
    matrix = np.column_stack(list(columns.values()))
    if dependent := dependent_columns(matrix):
        names = listing(list(columns)[column] for column in dependent)
        cause = "is always 0" if len(dependent) == 1 else "cannot be told from each other"
        raise InputError(f"{source} is rank-deficient: {names} {cause}. Leave one of them out.")
    if len(matrix) <= len(columns):
        raise InputError(
            f"{source} has {len(columns)} columns ({listing(columns)}) for {len(matrix)} rows, so that its "
            "effects cannot be told from noise. Leave some out."
        )


def _require_within_blocks(contrast: Contrast, blocks: str) -> None:
    everyone = np.ones((len(contrast.tested), 1), bool)
    if not fit(contrast.nuisance, contrast.tested, everyone, robust=False, effects=contrast.effects).usable[
        0
    ]:
        raise InputError(
            f"The design is rank-deficient: {contrast.name} cannot be told from {blocks} and the other "
            f"covariates. To test an effect between blocks, leave {blocks} out of --covariates."
        )


def factors_of(test: str | None, group_by: str) -> list[str]:
    """The columns whose effect or interaction is tested; none for the intercept."""
    factors = [name.strip() for name in (group_by if test is None else test).split(":")]
    if not all(factors) or len(set(map(column_key, factors))) < len(factors):
        raise InputError(
            f"--test {test!r} must be a column, {INTERCEPT}, or different columns as in group:age."
        )
    return [] if test is not None and list(map(column_key, factors)) == [INTERCEPT] else factors


@dataclass(frozen=True, eq=False)
class TableDesign:
    """`factors` has each tested column's numbers, or the rows of each of its categories.

    `absorbed` are blocks that are also a covariate, and too many to be among the `covariates`.
    """

    groups: Groups
    factors: dict[str, Array | Groups]
    covariates: Covariates
    paired: bool
    absorbed: BlockLabels | None

    def _coded(self, name: str, rows: list[int]) -> Columns:
        """A demeaned column for numbers, or dummy columns with the last category as the baseline."""
        factor = self.factors[name]
        if not isinstance(factor, dict):
            return {name: factor[rows] - factor[rows].mean()}
        members = {level: np.isin(rows, own) * 1.0 for level, own in factor.items()}
        *levels, last = (level for level, column in members.items() if column.any())
        if not levels:
            raise InputError(f"Every subject's {name} is {last}, so there is nothing to compare.")
        return {f"{name} ({level} minus {last})": members[level] for level in levels}

    def _term(self, names: Sequence[str], rows: list[int]) -> Columns:
        products = itertools.product(*(self._coded(name, rows).items() for name in names))
        return {
            " × ".join(name for name, _ in parts): reduce(np.multiply, [column for _, column in parts])
            for parts in products
        }

    def _nuisance(self, rows: list[int]) -> Columns:
        """The covariates that vary: demeaned, or as the difference within each pair."""
        terms, values = self.covariates.terms, self.covariates.values[rows]
        change = np.subtract(*np.split(values, 2)) if self.paired else values - values[0]
        chosen = [
            k for k in designs.regressors(terms, np.count_nonzero(values, axis=0)) if change[:, k].any()
        ]
        if constant := [name for name in dict(terms) if name not in {terms[k][0] for k in chosen}]:
            same = "within each pair" if self.paired else "for all"
            warn("constant-covariate", f"Ignored, being the same {same}: {listing(constant)}.")
        change = change if self.paired else change - change.mean(axis=0)
        return {"{} ({})".format(*terms[k]) if terms[k][1] else terms[k][0]: change[:, k] for k in chosen}

    def model(self, groups: Groups) -> Model:
        """For those of the design's `groups` that have data."""
        rows, names = rows_of(groups), list(self.factors)
        count, nuisance = len(rows) // (1 + self.paired), self._nuisance(rows)
        categories = [name for name, factor in self.factors.items() if isinstance(factor, dict)]
        levels = [len(factor) if isinstance(factor, dict) else 2 for factor in self.factors.values()]
        designs.require_width(f"--test {':'.join(names)}", count, math.prod(levels) + len(nuisance))
        if self.paired or not names:
            tested = {" minus ".join(groups) if self.paired else INTERCEPT: np.ones(count)}
            kind = "difference" if self.paired else "mean"
        else:
            tested = self._term(names, rows)
            lower = (part for size in range(1, len(names)) for part in itertools.combinations(names, size))
            terms = [self._term(part, rows) for part in lower]
            nuisance = reduce(dict.__or__, [{INTERCEPT: np.ones(count)}, *terms, nuisance])
            kind = "interaction" if len(names) > 1 else "difference" if categories else "slope"
        require_full_rank(tested | nuisance, "The design")
        name = ":".join(names) if len(tested) > 1 else next(iter(tested))
        binary = any(
            len(np.unique(column)) == 2 for name in names for column in self._coded(name, rows).values()
        )
        matrices = _as_matrix(tested, count), _as_matrix(nuisance, count)
        effects = BlockEffects(self.absorbed.of(rows)) if self.absorbed else None
        kind = "F" if len(tested) > 1 else kind
        contrast = Contrast(name, kind, *matrices, binary and not self.paired, effects=effects)
        if self.absorbed:
            _require_within_blocks(contrast, self.absorbed.name)
        return Model(tested | nuisance, [contrast])


def table_design(stack: Stack, options: PermtestOptions, blocks: BlockLabels | None) -> TableDesign:
    """--groups chooses and orders the groups. If those are not what is tested, it only selects subjects."""
    test, group_by, names, paired = options.test, options.group_by, options.groups, options.paired
    tested, categorical = factors_of(test, group_by), [group_by, *(options.categorical or [])]
    covariates, least = options.covariates or [], min_subjects(options.statistic)
    if len(tested) > 1:
        covariates = [name for name in covariates if column_key(name) not in map(column_key, tested)]
    absorbed = None
    if blocks and len(set(blocks.labels)) > _MAX_BLOCK_COLUMNS:
        others = [name for name in covariates if column_key(name) != column_key(blocks.name)]
        absorbed, covariates = blocks if others != list(covariates) else None, others
    # The labels of blocks are categories, even if they are numbers.
    categorical += [blocks.name] if blocks else []
    nuisance = designs.read_covariates(
        stack,
        covariates,
        next(iter(tested), None),
        categorical=categorical,
        max_categories=limits.DESIGN_COLUMNS,
    )
    factors: dict[str, Array | Groups] = {}
    numbers = []
    for name in tested:
        if column_key(name) == column_key(group_by):
            count = 2 if test is None or paired else None
            factors[name] = stack.groups(name, names, count=count, least=least)
        elif stack.table_with(name).is_numeric(name) and column_key(name) not in map(column_key, categorical):
            numbers.append(designs.read_covariates(stack, [name], None))
            factors[name] = numbers[-1].values[:, 0]
        else:
            factors[name] = stack.groups(name, None, count=2 if paired else None, least=least)
    splits = [factor for factor in factors.values() if isinstance(factor, dict)]
    groups = splits[0] if splits else {EVERYONE: list(range(len(stack)))}
    if paired and (len(tested) != 1 or not splits):
        raise InputError("--paired compares two conditions. For other designs, use --blocks.")
    groups = designs.in_pairs(stack, groups, options.pair_by) if paired else groups
    for chosen in (*splits, *([stack.groups(group_by, names)] if names else [])):
        groups = designs.subset(groups, set(rows_of(chosen)), paired=paired)
    for needed in (*numbers, nuisance):
        complete = designs.with_covariates(stack, groups, needed)
        groups = designs.subset(groups, set(rows_of(complete)), paired=paired)
    designs.require_sizes(stack, groups, least)
    return TableDesign(groups, factors, nuisance, paired, absorbed)
