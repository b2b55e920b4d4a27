"""Yang and Vemuri (2019): Algorithm 1, and the subsampling experiment of Table 1.

Algorithm 1 is a simulation, as in the paper. Its Parkinson's scans are not public, so Table 1 is
repeated on the small real scan that DIPY ships, with each subject a noisy copy of it.
"""

import argparse

import numpy as np

from frugal_cli.geometry import spd
from frugal_cli.geometry.spd.shrinkage import shrink
from frugal_cli.inference.statistics.spd_subsampling import estimate_logs, subsample_losses
from tests.phantoms.tensors import log_normal, with_rician_noise

SIZES = (3, 5, 10, 20)
PRIOR_VARIANCES = (1, 2, 4)
PAPER_TABLE_1 = [
    (0.0827, 0.0814, 0.0738),
    (0.0519, 0.0509, 0.0466),
    (0.0231, 0.0224, 0.0211),
    (0.0097, 0.0094, 0.0092),
]


def algorithm_1(size, prior_variance, elements, repeats):
    """The risks of the log-Euclidean mean, the recursive one, and SURE with estimated and with known A_i."""
    generator, losses = np.random.default_rng([size, prior_variance, elements]), []
    for _ in range(repeats):
        truth = log_normal(generator, np.zeros((elements, 6)), prior_variance, 1)[0]
        variances = generator.uniform(1, 5, elements)
        logs = log_normal(generator, truth, variances, size)
        estimates = estimate_logs(logs, spd.exp(logs.reshape(-1, 6)).reshape(logs.shape))
        known = shrink(estimates[0], variances, np.full(elements, size)).logs
        losses.append(spd.squared_norm(np.array([*estimates, known]) - truth).mean(axis=1))
    return np.mean(losses, axis=0)


def noisy_copies(count, noise=0.05):
    """Packed tensors fitted by DIPY to its `small_64D` scan, and to copies with noise of this share of b0."""
    import nibabel as nib
    from dipy.core.gradients import gradient_table
    from dipy.data import get_fnames
    from dipy.io.gradients import read_bvals_bvecs
    from dipy.reconst.dti import TensorModel

    image, bval, bvec = get_fnames(name="small_64D")
    bvals, bvecs = read_bvals_bvecs(bval, bvec)
    signal = nib.load(image).get_fdata().reshape(-1, len(bvals))
    model, generator = TensorModel(gradient_table(bvals, bvecs=bvecs)), np.random.default_rng(0)
    sigma = noise * np.median(signal[:, bvals < 50])
    scans = [signal, *(with_rician_noise(generator, signal, sigma) for _ in range(count))]
    original, *copies = (spd.pack(model.fit(scan).quadratic_form) for scan in scans)
    return original, np.array(copies)


def show(label, risks):
    gains = 100 * (1 - np.array(risks[2:]) / risks[0])
    print(f"{label:<22}" + "".join(f"{r:11.4f}" for r in risks[:3]) + "".join(f"{g:10.1f}%" for g in gains))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=1000)
    parser.add_argument(
        "--sites", dest="elements", type=int, nargs="+", default=[100], help="the paper has 50 100 150 200"
    )
    options = parser.parse_args()
    header = f"{'':<22}{'log-Eucl.':>11}{'recursive':>11}{'SURE':>11}{'gain':>11}"
    print(f"Algorithm 1 (simulated). The paper reports gains of 20 to 40%.\n{header}{'A known':>11}")
    for elements in options.elements:
        for prior in PRIOR_VARIANCES:
            for size in SIZES:
                show(f"p={elements} λ={prior} N={size}", algorithm_1(size, prior, elements, options.repeats))
    print(f"\nTable 1 (public scan, simulated noise: 44 copies, 1,000 voxels), beside the paper's.\n{header}")
    logs = np.stack([spd.checked_log(copy, 1e-7)[0] for copy in noisy_copies(44)[1]])
    losses = subsample_losses(logs, SIZES, repeats=max(options.repeats // 5, 1), seed=0).mean(axis=1)
    for size, ours, theirs in zip(SIZES, losses, PAPER_TABLE_1, strict=True):
        show(f"N={size} ours", ours)
        show(f"N={size} paper", theirs)


if __name__ == "__main__":
    main()
