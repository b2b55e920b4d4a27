"""The global mixture's fit beside another release's, and its E-step beside scikit-learn's iteration."""

import warnings
from functools import partial

import numpy as np
from harness import accuracy, best_seconds, cost, has_baseline, main, run_frugal, size
from main_job import PAPER_MM, cohort, masked_voxels, studies
from sklearn.mixture import GaussianMixture

from frugal_cli.io.state.references import load_reference
from frugal_cli.mixture.expectation import expect
from frugal_cli.mixture.online_em import fit_sample
from frugal_cli.mixture.scaling import Scaling
from frugal_cli.runtime.workers import Workers

SEEDS = size(6, 1)


def mean_log_density(model, voxels):
    """No command gives this for new voxels, so it opens the saved model."""
    fitted = load_reference(model)[0].mixture
    standardised = fitted.mixture.log_density(fitted.scaling.apply(voxels))
    return standardised.mean(dtype=float) + fitted.scaling.log_jacobian


def likelihood(out):
    """The other release's fit depends on its seed, so it is fitted with several."""

    def fitted(controls, voxels, *flags, baseline=False):
        run_frugal("fit-reference", controls, *flags, "-j", 1, out=out / "model", baseline=baseline)
        return mean_log_density(out / "model", voxels)

    for name, controls, others in studies(out) if has_baseline("Log-likelihood of new voxels") else ():
        voxels = masked_voxels(others).astype(np.float32)
        for model in ("mst", "gmm"):
            fit = partial(fitted, controls, voxels, "--model", model)
            ours, theirs = fit(), [fit("--seed", seed, baseline=True) for seed in range(SEEDS)]
            title = f"Log-likelihood of new voxels over the other release's mean, {name}, {model}"
            gain = round(ours - np.mean(theirs), 4)
            accuracy(title, gain, at_least=0, ours=ours, their_lowest=min(theirs), their_highest=max(theirs))


def estep(out):
    voxels = masked_voxels(cohort(PAPER_MM, 64, 2))
    voxels = Scaling.of(voxels).apply(voxels[:, np.random.default_rng(0).permutation(voxels.shape[1])])
    pieces = [np.ascontiguousarray(piece) for piece in np.array_split(voxels, 2, axis=1)] * 8
    workers, rates = Workers(2), {}
    for family, components in (("gmm", 14), ("mst", 8)):
        step = partial(expect, fit_sample(pieces[0][:, :100_000], components, family).mixture)
        rates[family] = (
            8 * voxels.shape[1] / best_seconds(lambda step=step: list(workers.map(step, pieces)), 7)
        )
    workers.close()
    rows = voxels.T[:500_000].astype(float)

    def iterations(count):
        peer = GaussianMixture(14, tol=0, max_iter=count, init_params="random_from_data", random_state=0)
        return best_seconds(lambda: peer.fit(rows), 2)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        peer_rate = 6 * len(rows) / (iterations(7) - iterations(1))
    gmm, mst = rates["gmm"], rates["mst"]
    name = "E-step, 14 Gaussians, over scikit-learn's iteration"
    cost(name, gmm / peer_rate, at_least=280, voxels_per_s=gmm, peer_voxels_per_s=peer_rate)
    cost("E-step, 8 MSTs, over 14 Gaussians", mst / gmm, at_least=0.5, voxels_per_s=mst)


if __name__ == "__main__":
    main(likelihood, estep)
