"""Means of SPD matrices, with SURE shrinkage, a two-group test and a subsampling experiment."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from frugal_cli.geometry import spd
from frugal_cli.geometry.spd.means import LogMoments, affine_mean, recursive_mean
from frugal_cli.geometry.spd.shrinkage import MIN_ELEMENTS, element_variances, shrink
from frugal_cli.io.formats.tables import as_columns, write_table
from frugal_cli.io.stacks.tensors import MatrixStack, open_matrices
from frugal_cli.io.study.groups import require_independent
from frugal_cli.io.study.identifiers import safe_name
from frugal_cli.options.shrink_fm import ShrinkFmOptions
from frugal_cli.reports.report import Report
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.errors import InputError, require_positive, require_range
from frugal_cli.runtime.files import PathLike, absolute
from frugal_cli.runtime.messages import warn
from frugal_cli.runtime.progress import track
from frugal_cli.workflows.shared.run import Run
from frugal_cli.workflows.shared.workflow import workflow
from frugal_cli.workflows.shrink_fm.screening import Screening

# The affine mean takes a pass over the subjects for each step; up to this many values stay in memory.
_KEPT_VALUES = 2**25
_SUBSAMPLED_ELEMENTS = 2_000


@dataclass(frozen=True)
class _Group:
    """`name` is empty for the whole stack."""

    name: str
    rows: list[int]
    moments: LogMoments

    def file(self, stem: str) -> str:
        return f"{stem}_{safe_name(self.name)}" if self.name else stem


@workflow(ShrinkFmOptions)
def shrink_fm(run: Run, options: ShrinkFmOptions) -> Report:
    """`variance` gives the paper's A_i, and `subsample` the sample sizes of its Table 1.

    docs/tensor-means.md describes the outputs.
    """
    source = open_matrices(
        options.stack,
        features=options.feature,
        participants=options.participants,
        mask=options.mask,
        tensor_format=options.tensor_format,
        frame=options.frame,
        set_aside=[options.group_by],
        workers=run.workers,
    )
    stack, estimator = source.stack, options.estimator
    run.add_inputs(stack.files)
    everyone = {"": list(range(len(stack)))}
    members = everyone if options.groups is None else stack.groups(options.group_by, options.groups)
    has_test = len(members) == 2 and options.permutations > 0
    if has_test:
        require_independent(stack.ids, members, stack.path)
    for size in options.subsample or ():
        require_range("A size in --subsample", size, 2, min(map(len, members.values())) - 1)
    known = _known_variances(run, source, options.variance)
    screening = Screening(source, options.min_eigenvalue, run.workers)
    sample = _first_pass(screening, members)
    if estimator == "sure" and not _can_shrink(source, sample, known):
        estimator = "log-euclidean"
    run.start()
    run.metrics |= {
        "subjects": sum(map(len, members.values())),
        "sites": source.elements,
        "matrix_size": source.size,
        "failed_matrices": sum(screening.failed.values()),
        "missing_matrices": sum(screening.missing.values()),
        "estimator": estimator,
    }
    _write_subjects(run, screening, sample)
    maps = {group.name: _write_mean(run, screening, group, estimator, known) for group in sample}
    null = None
    if has_test:
        null = _compare(run, screening, sample, estimator == "sure", known, options.permutations)
    if options.subsample:
        _subsample(run, screening, sample, known, options)
    if not run.settings.html:
        return run.finish()
    from frugal_cli.reports.pages.shrink_fm import shrink_fm_page

    return run.finish(shrink_fm_page(run.metrics, stack.layout, maps, null))


def _known_variances(run: Run, source: MatrixStack, variance: float | PathLike | None) -> Array | None:
    if variance is None:
        return None
    if isinstance(variance, int | float):
        require_positive("--variance", variance)
        return np.full(source.elements, float(variance))
    run.add_inputs([variance])
    values = source.read_elements(absolute(variance))
    if wrong := np.count_nonzero(~(np.isfinite(values) & (values >= 0))):
        raise InputError(
            f"{variance}: {wrong:,} variances are negative or not finite. Give each element one."
        )
    return values


def _first_pass(screening: Screening, members: dict[str, list[int]]) -> list[_Group]:
    """Check every matrix and sum the logarithms, which is all that the log-Euclidean estimators need."""
    source = screening.source
    sample = [
        _Group(name, rows, LogMoments(source.elements, source.entries)) for name, rows in members.items()
    ]
    group_of = {row: group for group in sample for row in group.rows}
    for subject in track(screening.subjects(list(group_of)), "Subjects", len(group_of)):
        group_of[subject.row].moments.add(subject.logs)
    screening.report()
    for group in sample:
        whose = f" in group {group.name}" if group.name else ""
        if not group.moments.count.any():
            raise InputError(f"{source.stack.path} has no positive definite matrix{whose}. Check the data.")
        if empty := np.count_nonzero(group.moments.count == 0):
            warn("no-mean", f"{empty:,} elements have no usable matrix{whose}, and so no mean.")
    if len(sample) == 2 and not (sample[0].moments.count * sample[1].moments.count).any():
        raise InputError(f"{source.stack.path}: the two groups have no element in common. Check the data.")
    return sample


def _can_shrink(source: MatrixStack, sample: list[_Group], known: Array | None) -> bool:
    if (elements := min(np.count_nonzero(group.moments.count) for group in sample)) < MIN_ELEMENTS:
        warn(
            "too-few-elements",
            f"Shrinkage borrows from other elements, and needs at least {MIN_ELEMENTS}; "
            f"there are {elements}. "
            "The result is the plain log-Euclidean mean.",
        )
        return False
    if known is None and min(group.moments.count.max() for group in sample) < 2:
        raise InputError(
            f"{source.stack.path}: one subject gives no estimate of the variance. Supply it with --variance, "
            "or use --estimator log-euclidean."
        )
    return True


def _write_subjects(run: Run, screening: Screening, sample: list[_Group]) -> None:
    records = [
        {"participant_id": screening.source.stack.ids[row], "group": group.name or None}
        | {"failed_matrices": screening.failed[row], "missing_matrices": screening.missing[row]}
        for group in sample
        for row in group.rows
    ]
    write_table(run.output("left_out.tsv"), as_columns(records))


def _affine(screening: Screening, group: _Group, metrics: dict[str, Any]) -> Array:
    def stream() -> Iterable[Array]:
        return (subject.matrices for subject in screening.subjects(group.rows))

    start = group.moments.to_matrices(group.moments.mean)
    kept = list(stream()) if len(group.rows) * start.size <= _KEPT_VALUES else None
    descent = affine_mean(lambda: kept or stream(), start, screening.workers)
    metrics |= {"iterations": descent.iterations, "converged": not descent.unconverged}
    if descent.unconverged:
        warn(
            "not-converged",
            f"The affine mean had not settled at {descent.unconverged:,} elements after {descent.iterations} "
            f"steps; it may be {descent.gradient.max():.1g} from the true one. Nearly singular matrices "
            "cause this: leave them out with --min-eigenvalue.",
        )
    return descent.mean


def _write_mean(
    run: Run, screening: Screening, group: _Group, estimator: str, known: Array | None
) -> dict[str, Array]:
    """Write a group's mean and the maps that go with it, and return them by name."""
    source, moments = screening.source, group.moments
    metrics = run.metrics.setdefault("groups", {}).setdefault(group.name, {}) if group.name else run.metrics
    metrics["subjects"] = len(group.rows)
    degrees_of_freedom = np.where(moments.count > 1, source.entries * (moments.count - 1), np.nan)
    maps: dict[str, Array] = {"count": moments.count, "variance": moments.scatter / degrees_of_freedom}
    if estimator == "sure":
        variances = (
            element_variances(moments.scatter, moments.count, source.entries) if known is None else known
        )
        fit = shrink(moments.mean, variances, moments.count, estimated=known is None)
        mean, maps["shrinkage"] = moments.to_matrices(fit.logs), fit.weights
        metrics |= {"lambda": fit.prior_variance, "mu": spd.unpack(spd.exp(fit.target[None]))[0]}
        metrics |= {"risk": fit.risk, "risk_log_euclidean": fit.plain_risk}
        if fit.risk < 0:
            warn(
                "negative-risk",
                "The estimated risk is below zero: it is unbiased, and the true one is too near zero to "
                "measure. The elements differ by little more than noise, so all get nearly the same mean.",
            )
    elif estimator == "affine":
        mean = _affine(screening, group, metrics)
    elif estimator == "recursive":
        subjects = track(screening.subjects(group.rows), "Recursive mean", len(group.rows))
        mean = recursive_mean(subject.matrices for subject in subjects)
    else:
        mean = moments.to_matrices(moments.mean)
    if source.size == 3:
        maps["fa"], maps["md"] = spd.anisotropy_and_diffusivity(mean)
    source.write_matrices(run.output, group.file("mean"), mean)
    for name, values in maps.items():
        source.write_elements(run.output, group.file(name), values)
    return maps | {"mean": mean}


def _compare(
    run: Run, screening: Screening, sample: list[_Group], shrunk: bool, known: Array | None, permutations: int
) -> tuple[Array, Array]:
    """Test two groups, and return the null statistics and each element's corrected p-value."""
    from frugal_cli.inference.permutation.resampling import fdr_adjust, monte_carlo_error
    from frugal_cli.inference.statistics.spd_groups import compare_groups
    from frugal_cli.inference.statistics.vector_groups import RELABELLED

    first, second = sample
    places = {row: place for place, row in enumerate(first.rows + second.rows)}
    share = first.moments.count / np.maximum(first.moments.count + second.moments.count, 1)
    test = compare_groups(
        ((places[subject.row], subject.logs) for subject in screening.subjects(list(places))),
        (len(first.rows), len(second.rows)),
        second.moments.mean + share[:, None] * (first.moments.mean - second.moments.mean),
        shrunk=shrunk,
        variances=known,
        permutations=permutations,
        seed=run.settings.seed,
        workers=run.workers,
    )
    run.metrics |= {
        "test_estimator": "sure" if shrunk and test.exchange == RELABELLED else "log-euclidean",
        "test_statistic": "distance" if test.exchange == RELABELLED else "welch-ratio",
        "exchange_reason": test.exchange,
        "statistic": test.statistic,
        "p_value": test.p_value,
        "p_value_error": monte_carlo_error(test.p_value, len(test.null), exact=test.exact),
        "permutations": len(test.null),
        "exact": test.exact,
    }
    screening.source.write_elements(run.output, "stat", test.element_f)
    p_maps = {"p": test.element_p, "p_fwe": test.element_p_fwe, "p_fdr": fdr_adjust(test.element_p)}
    for name, p in p_maps.items():
        screening.source.write_elements(run.output, name, p, fill=1)
    return test.null, test.element_p_fwe


def _subsample(
    run: Run, screening: Screening, sample: list[_Group], known: Array | None, options: ShrinkFmOptions
) -> None:
    from frugal_cli.inference.statistics.spd_subsampling import ESTIMATORS, subsample_losses

    records, sizes = [], options.subsample or ()
    for group in sample:
        usable = np.random.default_rng(run.settings.seed).permutation(np.flatnonzero(group.moments.count))
        elements = np.sort(usable[:_SUBSAMPLED_ELEMENTS])
        losses = subsample_losses(
            np.stack([subject.logs[elements] for subject in screening.subjects(group.rows)]),
            sizes,
            variances=None if known is None else known[elements],
            repeats=options.repeats,
            seed=run.settings.seed,
        )
        for size, means in zip(sizes, np.nanmean(losses, axis=1), strict=True):
            record = {"group": group.name or None, "n": size, "sites": len(elements)}
            records.append(record | dict(zip(ESTIMATORS, means, strict=True)))
    run.metrics["subsampling"] = records
    write_table(run.output("subsampling.tsv"), as_columns(records))
