"""Salehian et al. (2015): the errors of Figures 3 and 4, and the classification of Table 2.

All data are simulated, since the paper's scans are not public. So Table 2 can be compared in how the
methods differ from each other, and not in their level. pipelines/benchmarks/means.py has the timings.
"""

import numpy as np

from frugal_cli.geometry import sphere
from frugal_cli.geometry.sphere.means import Resultant, RunningMean, mean_of
from frugal_cli.inference.statistics.sphere_classification import classify
from frugal_cli.mri.anat.shape_transform import boundary_of, schrodinger_transform
from frugal_cli.phantoms.spheres import bent_nucleus, wrapped_normal
from frugal_cli.runtime.grid import Grid

# Each repeat is one site of a product of spheres.
POLES = np.tile([0.0, 0, 1], (100, 1))
PAPER_CONTROL_AGAINST_PD = {"ipga": (91.5, 88.0, 95.0), "pga": (93.0, 91.0, 95.0), "pca": (67.3, 52.0, 82.7)}


def northern_points(generator, variances, count):
    """A mixture of normals about the pole, cut to its hemisphere."""
    draws = np.concatenate([wrapped_normal(generator, POLES, np.sqrt(v), 3 * count) for v in variances])
    draws = generator.permutation(draws)
    return np.take_along_axis(draws, np.argsort(draws[..., 2:] <= 0, axis=0, kind="stable")[:count], axis=0)


def three_means(points):
    running, resultant = RunningMean.empty(*POLES.shape), Resultant.empty(*POLES.shape)
    for point in points:
        running.add(point)
        resultant.add(point)
    return running.mean, mean_of(points).fit.mean, resultant.solve()[0]


def errors():
    generator = np.random.default_rng(0)
    print("Figure 3: radians from the true mean. The paper finds the two alike, and falling with n.")
    points = northern_points(generator, (0.1, 0.2), 1000)
    for count in (10, 30, 100, 300, 1000):
        incremental, batch, _ = (sphere.angle(mean, POLES).mean() for mean in three_means(points[:count]))
        print(f"  n = {count:<6} iFME {incremental:.4f}   batch {batch:.4f}")
    print(
        "Figure 4: radians from the Fréchet mean of 50 points. The paper finds the extrinsic mean the worse."
    )
    for variance in (0.05, 0.2, 0.5, 1.0):
        incremental, batch, extrinsic = three_means(northern_points(generator, (variance,), 50))
        gaps = [sphere.angle(mean, batch).mean() for mean in (incremental, extrinsic)]
        print(f"  variance {variance:<5} iFME {gaps[0]:.4f}   extrinsic {gaps[1]:.4f}")


def classification():
    generator, grid = np.random.default_rng(0), Grid((28, 28, 15), np.eye(4))
    centre = (np.array(grid.shape) - 1) / 2
    positions = np.moveaxis(np.indices(grid.shape), 0, -1) - centre
    is_case = np.arange(49) >= 25
    masks = [bent_nucleus(generator, positions, thinning=0.15 * case) for case in is_case]
    points = np.array([schrodinger_transform(*boundary_of(mask, grid), grid, 2.0) for mask in masks])
    options = {"components": 10, "test_fraction": 0.4, "seed": 0}
    points = points.reshape(49, 1, -1)
    print("Table 2: 25 against 24 shapes in 11,760 dimensions. Accuracy, sensitivity and specificity, in %.")
    for name, result in classify(points, is_case, repeats=300, **options).items():
        ours = " ".join(f"{100 * rate.mean():5.1f}" for rate in vars(result).values())
        print(f"  {name:<5} ours {ours}   paper {' '.join(map(str, PAPER_CONTROL_AGAINST_PD[name]))}")
    shuffled = [classify(points, generator.permutation(is_case), repeats=3, **options) for _ in range(100)]
    print(f"  iPGA with shuffled labels: {100 * np.mean([one['ipga'].accuracy for one in shuffled]):.1f}")


if __name__ == "__main__":
    print("Salehian et al. (2015). All data is simulated: their scans are not public.")
    errors()
    classification()
