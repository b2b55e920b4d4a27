"""The parts of a spatial reference, from arrays."""

import numpy as np

from frugal_cli.anomaly.scan import Channels, Participant, Scan
from frugal_cli.anomaly.spatial.baseline import Means
from frugal_cli.anomaly.spatial.domain import Domain
from frugal_cli.anomaly.spatial.parameters import BaselineParameters
from frugal_cli.runtime.grid import Grid


def whole(shape, mm):
    grid = Grid(shape, np.diag([mm, mm, mm, 1.0]))
    return Domain(grid, np.arange(grid.size))


def channels(count):
    return Channels(tuple(f"f{number}" for number in range(count)))


def scan_of(grid, indices, values, **more):
    return Scan(Participant("s", "s", "s"), channels(len(values)), grid, indices, values, **more)


def means_of(domain, mean, people, tissue_variance=1.0, has_gain=False, **parameters):
    return Means(
        domain,
        channels(len(mean)),
        BaselineParameters(**parameters),
        np.full(mean.shape, people, np.float32),
        mean,
        np.full(len(mean), tissue_variance),
        np.full(len(mean), has_gain),
    )
