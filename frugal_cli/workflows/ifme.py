"""The mean of directions, axes or densities, on one sphere or on one per voxel, vertex or node."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from frugal_cli.geometry import sphere
from frugal_cli.geometry.sphere.means import Resultant, RunningMean, batch_mean, measure
from frugal_cli.io.stacks.sphere_points import PointStack
from frugal_cli.io.state.spheres import SavedPoints, read_saved, write_saved
from frugal_cli.options.ifme import IfmeOptions
from frugal_cli.reports.report import Report
from frugal_cli.runtime import limits
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.errors import InputError, listing
from frugal_cli.runtime.messages import warn
from frugal_cli.runtime.progress import track
from frugal_cli.runtime.workers import Workers
from frugal_cli.workflows.shared.run import Run
from frugal_cli.workflows.shared.spheres import new_rows, open_new_points, refusing_antipodes, update_of
from frugal_cli.workflows.shared.workflow import workflow

# The batch mean takes a pass over the subjects for each step; up to this many values stay in memory.
_KEPT_VALUES = 2**25
# The maps to write, and the arrays to save.
_Estimate = tuple[dict[str, Array], dict[str, Array]]


@dataclass(frozen=True)
class _Points:
    """The rows to average, ascending, and every row's weight."""

    source: PointStack
    rows: list[int]
    weights: Array
    workers: Workers

    @property
    def axial(self) -> bool:
        return self.source.kind == "axis"

    @cached_property
    def _kept(self) -> Array:
        points = np.empty((len(self.rows), self.source.elements, self.source.dimension))
        for position, (_, point) in enumerate(self.source.read(self.rows, self.workers)):
            points[position] = point
        return points

    def passes(self) -> Iterator[tuple[Array, Array]]:
        if len(self.rows) * self.source.elements * self.source.dimension <= _KEPT_VALUES:
            yield self._kept, self.weights[self.rows]
        else:
            for row, point in self.source.read(self.rows, self.workers):
                yield point[None], self.weights[row : row + 1]

    def add_to(self, mean: RunningMean | Resultant) -> None:
        for row, point in track(self.source.read(self.rows, self.workers), "Subjects", len(self.rows)):
            with refusing_antipodes(self.source, [row]):
                mean.add(point, float(self.weights[row]))


@workflow(IfmeOptions)
def ifme(run: Run, options: IfmeOptions) -> Report:
    """With `update`, the options that shaped the saved state are taken from it, and cannot change.

    docs/sphere-statistics.md describes the outputs.
    """
    saved = read_saved(options.update, "ifme")
    update = update_of(run, saved)
    if update.is_update and (options.estimator == "batch" or options.compare_batch):
        raise InputError(
            "The batch mean needs every subject, and a saved state keeps none. Give the whole stack without "
            "--update, or go on with --estimator incremental."
        )
    options = update.inherit(options, "estimator", "group", "group_by", "weights")
    estimator, group, group_by = options.estimator or "incremental", options.group, options.group_by
    source, to_save = open_new_points(
        run, saved, update, options, set_aside=[group_by, options.weights or ""], repeated_ids=True
    )
    rows = range(len(source.stack)) if group is None else source.stack.groups(group_by, [group])[group]
    weights = _read_weights(source, options.weights, rows)
    new = new_rows(update, source, [row for row in rows if weights[row] > 0])
    sample = _Points(source, new, weights, run.workers)
    with refusing_antipodes(source, new):
        if estimator == "extrinsic":
            maps, arrays = _extrinsic(sample, saved)
        else:
            maps, arrays = _intrinsic(run, sample, saved, estimator)
        if options.compare_batch:
            maps["batch_distance"] = sphere.angle(maps["mean"], _batch(run, sample).mean, axial=sample.axial)
            run.metrics["batch_distance"] = maps["batch_distance"].max()
    if not maps["count"].any():
        raise InputError(f"Every vector of {source.stack.path} is zero or not finite. Check the data.")
    source.report()
    added = source.with_data(new)

    run.start()
    run.metrics |= {
        "estimator": estimator,
        "subjects": len(saved.subjects) + len(added),
        "subjects_added": len(added),
    }
    _write(run, source, maps)
    page = None
    if run.settings.html:
        from frugal_cli.reports.pages.ifme import ifme_page

        page = ifme_page(run.metrics, source.stack.layout, maps)
    # A batch mean is updated incrementally: its state is the same.
    to_save |= {"estimator": estimator.replace("batch", "incremental"), "weights": options.weights}
    to_save |= {"group": group} | ({"group_by": group_by} if group else {})
    write_saved(run.output, "ifme", saved, source, added, to_save, arrays)
    return run.finish(page)


def _read_weights(source: PointStack, column: str | None, rows: Sequence[int]) -> Array:
    if column is None:
        return np.ones(len(source.stack))
    table = source.stack.table_with(column)
    weights, ids = table.numbers(column), source.stack.ids
    if wrong := [ids[row] for row in rows if weights[row] < 0 or np.isinf(weights[row])]:
        raise InputError(f"{table.path}: {column} is negative or infinite for {listing(wrong)}. Correct it.")
    if unweighted := [ids[row] for row in rows if not weights[row] > 0]:
        if len(unweighted) == len(rows):
            raise InputError(f"{table.path}: no subject has a {column} above 0. Give some a weight.")
        warn(
            "subjects-left-out",
            f"Left out, with a {column} that is 0 or missing in {table.path.name}: {listing(unweighted)}.",
        )
    return weights


def _extrinsic(sample: _Points, saved: SavedPoints) -> _Estimate:
    source = sample.source
    values = source.elements * source.dimension ** (1 + sample.axial)
    limits.require_within(source.stack.path, values, limits.ARRAY_VALUES_PER_SUBJECT // 4, "sums to keep")
    total = Resultant.empty(source.elements, source.dimension, axial=sample.axial)
    if saved.files:
        total = Resultant(saved.array("sums", total.sums.shape), saved.array("tally", total.totals.shape))
    sample.add_to(total)
    mean, dispersion = total.solve()
    if undefined := np.count_nonzero((total.count > 0) & ~mean.any(axis=1)):
        remedy = "" if sample.axial else " If x and -x mean the same, use --kind axis."
        problem = f"{source.stack.path}: at {undefined:,} element(s) the vectors cancel, as antipodal ones do"
        if not mean.any():
            raise InputError(f"{problem}, so there is no mean.{remedy}")
        warn("no-mean", f"{problem}, so those have no mean.{remedy}")
    maps = {"mean": mean, "dispersion": dispersion, "count": total.count}
    return maps, {"sums": total.sums, "tally": total.totals}


def _batch(run: Run, sample: _Points) -> RunningMean:
    descent = batch_mean(sample.passes, axial=sample.axial)
    run.metrics |= {"iterations": descent.iterations, "converged": not descent.unconverged}
    if descent.unconverged:
        warn(
            "not-converged",
            f"The batch mean had not settled at {descent.unconverged:,} elements after {descent.iterations} "
            "steps. Their vectors are too spread out to have a clear mean.",
        )
    return descent.fit


def _intrinsic(run: Run, sample: _Points, saved: SavedPoints, estimator: str) -> _Estimate:
    if estimator == "batch":
        fit = _batch(run, sample)
    else:
        fit = RunningMean.empty(sample.source.elements, sample.source.dimension, axial=sample.axial)
        if saved.files:
            fit.mean = saved.array("mean", fit.mean.shape)
            fit.totals[:3] = saved.array("tally", (3, len(fit.mean)))
        sample.add_to(fit)
    _check_spread(run, sample, fit, exact=estimator == "batch")
    maps = {"mean": fit.mean, "dispersion": fit.dispersion, "count": fit.count}
    return maps, {"mean": fit.mean, "tally": fit.totals[:3]}


def _check_spread(run: Run, sample: _Points, fit: RunningMean, *, exact: bool) -> None:
    """Warn of points beyond a hemisphere, where the Fréchet mean need not be unique.

    The incremental radius is an upper bound, so a second pass is needed only if that exceeds the limit.
    """
    limit = np.pi / 4 if sample.axial else np.pi / 2
    radius = np.zeros(1) if sample.source.kind == "density" else fit.radius
    if not exact and radius.max() >= limit:
        radius = measure(sample.passes, fit.mean, axial=sample.axial)[0].radius
    run.metrics["spread_sites"] = spread = np.count_nonzero(radius >= limit)
    if spread:
        sample.source.warn_of_spread(int(spread))


def _write(run: Run, source: PointStack, maps: dict[str, Array]) -> None:
    if source.kind == "axis":
        maps["mean"] = sphere.upright(maps["mean"])
    if empty := np.count_nonzero(maps["count"] == 0):
        warn("no-mean", f"{empty:,} elements have no usable vector, and so no mean.")
    run.metrics |= {
        "kind": source.kind,
        "sites": source.elements,
        "dimension": source.dimension,
        "missing_vectors": sum(source.missing.values()),
        "dispersion": np.sqrt(np.nanmean(maps["dispersion"] ** 2)),
    }
    source.write(run.output, "mean", source.as_stored(maps["mean"]))
    for name, values in maps.items():
        if name != "mean":
            source.write_elements(run.output, name, values)
