"""What `permtest` reads: the subjects' values, group by group, arranged for the statistic."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from frugal_cli.inference.permutation.engine import Values, element_chunks
from frugal_cli.inference.smoothing import MaskedSmoother
from frugal_cli.inference.statistics import wasserstein
from frugal_cli.inference.statistics.correlations import MIN_SUBJECTS
from frugal_cli.io.stacks.layouts import VolumeLayout
from frugal_cli.io.stacks.stack import Stack
from frugal_cli.io.state.scratch_stack import ScratchStack
from frugal_cli.io.study.plausibility import screened
from frugal_cli.options.permtest import PermtestOptions
from frugal_cli.runtime import limits
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.errors import InputError, listing
from frugal_cli.runtime.messages import warn
from frugal_cli.runtime.progress import track
from frugal_cli.workflows.permtest.lesions import Overlapping
from frugal_cli.workflows.shared import designs
from frugal_cli.workflows.shared.designs import Groups, rows_of
from frugal_cli.workflows.shared.run import Run

_ASYMMETRY = 1e-5


@dataclass(frozen=True, eq=False)
class Topology:
    """The subjects as `wasserstein.embed` places them, and each group's mean filtration and network."""

    nodes: int
    points: Array
    filtrations: dict[str, Array]
    networks: dict[str, Array]


@dataclass(frozen=True, eq=False)
class GroupData:
    """`values` are (subjects, group after group; elements, ...)."""

    stack: Stack
    groups: Groups
    values: Values
    topology: Topology | None = None


def min_subjects(statistic: str | None) -> int:
    return MIN_SUBJECTS if statistic == "correlation" else 2


def map_shape(stack: Stack, statistic: str | None) -> tuple[int, ...]:
    """The shape of a map of the statistic, once it is clear that the stack suits it."""
    shape = stack.shape
    if statistic == "correlation":
        if shape[-1:] != (2,):
            raise InputError(
                f"--statistic correlation needs two measures per subject, and {stack.path} has the shape "
                f"{shape}. Name two columns with --feature X,Y, or give an array whose last axis is 2."
            )
        return shape[:-1] or (1,)
    if statistic == "wasserstein":
        if stack.layout.lists_elements or len(shape) != 2 or not 3 <= shape[0] == shape[1]:
            raise InputError(
                f"--statistic wasserstein needs a square matrix of 3 or more nodes per subject, and "
                f"{stack.path} has the shape {shape}. Give an array of subjects × nodes × nodes, "
                "or a cohort of matrices."
            )
        limits.require_within(stack.path, shape[0], limits.MATRIX_SIZE, "nodes")
        return (1,)
    return shape or (1,)


def _network(stack: Stack, row: int, matrix: Array) -> Array:
    """A symmetric matrix with an empty diagonal. One that fills a single triangle is completed."""
    upper, lower = np.triu(matrix.astype(np.float64), 1), np.triu(matrix.T.astype(np.float64), 1)
    if not (np.isfinite(upper).all() and np.isfinite(lower).all()):
        raise InputError(
            f"{stack.path}: the network of subject {stack.ids[row]} has missing or infinite edges. "
            "Write 0 for no connection, or leave the subject out."
        )
    if upper.any() and lower.any():
        if np.abs(upper - lower).max() > _ASYMMETRY * np.abs(upper).max():
            raise InputError(
                f"{stack.path}: the network of subject {stack.ids[row]} is not symmetric. "
                "Average it with its transpose."
            )
        upper, lower = upper / 2, lower / 2
    return np.asarray(upper + lower + (upper + lower).T)


def _fill_scratch(
    run: Run, stack: Stack, groups: Groups, scratch: ScratchStack, convert: Callable[[int, Array], Array]
) -> set[int]:
    """Fill the scratch in the groups' order, and return the rows that hold any value."""
    places = {row: place for place, row in enumerate(rows_of(groups))}
    with_data = set()
    subjects = stack.subjects(list(places), dtype=None, workers=run.workers)
    for row, array in track(screened(subjects, stack.ids, stack.source.features), "Reading", len(places)):
        scratch.put(places[row], values := convert(row, array))
        finite = np.isfinite(values).reshape(scratch.shape[1:])
        if (finite.all(axis=1) if finite.ndim == 2 else finite).any():
            with_data.add(row)
    return with_data


def _read_networks(run: Run, stack: Stack, groups: Groups) -> GroupData:
    nodes = stack.shape[0]
    group_of = {row: name for name, rows in groups.items() for row in rows}
    edges = nodes * (nodes - 1) // 2
    filtrations = {name: np.zeros(edges) for name in groups}
    networks = {name: np.zeros(stack.shape) for name in groups}

    def convert(row: int, matrix: Array) -> Array:
        network, name = _network(stack, row, matrix), group_of[row]
        values = wasserstein.filtration(network)
        filtrations[name] += values / len(groups[name])
        networks[name] += network / len(groups[name])
        return values

    with ScratchStack((len(group_of), edges)) as scratch:
        _fill_scratch(run, stack, groups, scratch, convert)
        points = wasserstein.embed((scratch[:, elements] for elements in element_chunks(scratch)), nodes)
    both = points[:, [wasserstein.PARTS.index("both")]]
    return GroupData(stack, groups, both, Topology(nodes, points, filtrations, networks))


def _smoother(stack: Stack, fwhm_mm: float | None) -> MaskedSmoother | None:
    if not fwhm_mm:
        return None
    if not isinstance(stack.layout, VolumeLayout):
        raise InputError(f"--smooth is for 3-D images, which {stack.path} does not hold. Leave it out.")
    return MaskedSmoother(stack.layout.grid, stack.layout.mask, fwhm_mm)


def read_study(run: Run, stack: Stack, groups: Groups, options: PermtestOptions) -> GroupData:
    """Read the groups' values. Those of a large stack go to a temporary file, which lasts for the run."""
    statistic, smooth = options.statistic, _smoother(stack, options.smooth)
    if statistic == "wasserstein":
        return _read_networks(run, stack, groups)
    shape = (math.prod(map_shape(stack, statistic)), *((2,) if statistic == "correlation" else ()))
    rows = rows_of(groups)
    scratch = run.cleanup.enter_context(ScratchStack((len(rows), *shape)))
    overlap = np.zeros(stack.shape if options.min_overlap else (), np.int32)

    def convert(row: int, array: Array) -> Array:
        if options.min_overlap:
            np.add(overlap, array, out=overlap)
        return smooth(array) if smooth else array

    with_data = _fill_scratch(run, stack, groups, scratch, convert)
    if empty := [stack.ids[row] for row in rows if row not in with_data]:
        warn("subjects-left-out", f"Left out, with no values in {stack.path.name}: {listing(empty)}.")
        groups = designs.subset(groups, with_data, paired=options.paired)
        designs.require_sizes(stack, groups, min_subjects(statistic))
        kept = set(rows_of(groups))
        scratch.keep([place for place, row in enumerate(rows) if row in kept])
    if not options.min_overlap:
        return GroupData(stack, groups, scratch)
    if overlap.max() < options.min_overlap:
        raise InputError(
            f"At most {overlap.max()} of the lesions in {stack.path} overlap. Lower --min-overlap."
        )
    return GroupData(stack, groups, Overlapping(scratch, overlap.reshape(shape) >= options.min_overlap))
