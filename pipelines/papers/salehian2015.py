"""Salehian et al. (2015): the errors of Figures 3 and 4, and the classification of Table 2.

All data are simulated, since the paper's scans are not public. So Table 2 can be compared in how the
methods differ from each other, and not in their level. pipelines/benchmarks/means.py has the timings.
"""

import numpy as np

from frugal_cli.geometry import sphere
from frugal_cli.geometry.sphere.means import Resultant, RunningMean, mean_of
from frugal_cli.inference.statistics.sphere_classification import classify
from frugal_cli.mri.anat.shape_transform import boundary_of, schrodinger_transform
from frugal_cli.mri.dwi.gradients import Gradients
from frugal_cli.mri.dwi.odf import densities
from frugal_cli.mri.dwi.odf_harmonics import hemisphere
from frugal_cli.runtime.grid import Grid
from tests.phantoms.spheres import bent_nucleus, wrapped_normal

# Each repeat is one factor of a product of spheres.
POLES = np.tile([0.0, 0, 1], (100, 1))
PAPER_CONTROL_AGAINST_PD = {"ipga": (91.5, 88.0, 95.0), "pga": (93.0, 91.0, 95.0), "pca": (67.3, 52.0, 82.7)}

PAPER_PROPAGATOR_ACCURACY = {
    ("control", "PD"): {"ipga": 92.7, "pga": 93.5, "pca": 59.8},
    ("control", "ET"): {"ipga": 90.1, "pga": 91.3, "pca": 70.2},
    ("PD", "ET"): {"ipga": 89.7, "pga": 90.9, "pca": 66.0},
}
# Each simulated group's size, which is the paper's, and its excess of free water and of crossing fibres.
GROUPS = {"control": (25, 0, 0), "PD": (24, 0.12, 0), "ET": (15, 0, 0.2)}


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


def shape_classification():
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


def midbrain_signal(generator, gradients, extra_water, extra_crossing):
    """Attenuations (voxels, volumes) in a box of 6 × 6 × 4: two bundles and free water, at an SNR of 30."""
    x, y, z = np.indices((6, 6, 4)).reshape(3, -1) - np.array([[2.5], [2.5], [1.5]])
    nucleus = np.exp(-(x**2 + y**2 + z**2) / 12)
    water = 0.15 + nucleus * generator.normal(extra_water, 0.04)
    crossing = 0.3 + nucleus * generator.normal(extra_crossing, 0.06)
    signal = water[:, None] * np.exp(-3e-3 * gradients.bvals)
    bundles = {(0, 0, 1): 1 - crossing, (1, 0, 0): crossing}
    for axis, share in bundles.items():
        fibres = sphere.normalize(axis + 0.1 * np.c_[y, x, 0 * z] + generator.normal(0, 0.06, 3))
        diffusivity = 0.3e-3 + 1.3e-3 * (fibres @ gradients.directions.T) ** 2
        signal += ((1 - water) * share)[:, None] * np.exp(-gradients.bvals * diffusivity)
    noise = generator.normal(0, 1 / 30, (2, *signal.shape))
    return np.hypot(signal + noise[0], noise[1])


def propagator_classification():
    generator, gradients = np.random.default_rng(0), Gradients(np.full(50, 1000.0), hemisphere(50))
    fields = {}
    for name, (size, *excess) in GROUPS.items():
        signals = np.concatenate([midbrain_signal(generator, gradients, *excess) for _ in range(size)])
        roots = densities("eap", signals, gradients, 6, np.tile(np.eye(3), (len(signals), 1, 1))).roots
        fields[name] = sphere.normalize(roots.astype(float).reshape(size, -1, roots.shape[1]))
    print("Table 2: fields of 144 square-root propagators. Accuracy (sensitivity, specificity), in %.")
    options = {"components": 10, "test_fraction": 0.4, "seed": 0}
    for pair, paper in PAPER_PROPAGATOR_ACCURACY.items():
        points = np.concatenate([fields[name] for name in pair])
        is_case = np.arange(len(points)) >= len(fields[pair[0]])
        for method, result in classify(points, is_case, repeats=300, **options).items():
            accuracy, sensitivity, specificity = (100 * rate.mean() for rate in vars(result).values())
            ours = f"{accuracy:5.1f} ({sensitivity:5.1f}, {specificity:5.1f})"
            print(f"  {' against '.join(pair):<19} {method:<5} ours {ours}   paper {paper[method]}")
    shuffled = [classify(points, generator.permutation(is_case), repeats=3, **options) for _ in range(20)]
    print(f"  iPGA with shuffled labels: {100 * np.mean([one['ipga'].accuracy for one in shuffled]):.1f}")


if __name__ == "__main__":
    print("Salehian et al. (2015). All data is simulated: their scans are not public.")
    errors()
    shape_classification()
    propagator_classification()
