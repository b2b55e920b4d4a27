"""Fitting a perceptron with one hidden layer, in the layout of `frugal_cli.anomaly.lesions.rule`."""

import numpy as np

from frugal_cli.anomaly.lesions.rule import sigmoid

BATCH, STEP, WARM_UP, DECAY = 1024, 6e-3, 200, 5e-5


def fit_perceptron(inputs, labels, weights, *, units, epochs, seed=0):
    """Weighted logistic loss, by Adam with a step that falls to 0. The `inputs` are standardised in place."""
    rng, (count, width) = np.random.default_rng(seed), inputs.shape
    centre, spread = inputs[::10].mean(axis=0), inputs[::10].std(axis=0) + 1e-6
    inputs -= centre
    inputs /= spread
    labels, weights = labels.astype(np.float32), (weights / weights.mean() / BATCH).astype(np.float32)
    net = rng.standard_normal((width + 2, units), np.float32) / np.float32(np.sqrt(width))
    # The first unit has no inputs, and so is the output's bias.
    learns = np.ones_like(net)
    net[:-1, 0] = learns[:-1, 0] = 0
    net[-2:, 0] = 1, -2
    first, second, steps = np.zeros_like(net), np.zeros_like(net), epochs * (count // BATCH)
    orders = (rng.permutation(count)[: count // BATCH * BATCH].reshape(-1, BATCH) for _ in range(epochs))
    for step, batch in enumerate(batch for order in orders for batch in order):
        rows = inputs[batch]
        hidden = np.maximum(rows @ net[:-2] + net[-2], 0)
        errors = (sigmoid(hidden @ net[-1]) - labels[batch]) * weights[batch]
        back = errors[:, None] * net[-1] * (hidden > 0)
        gradient = learns * (np.vstack([rows.T @ back, back.sum(axis=0), errors @ hidden]) + DECAY * net)
        first += 0.1 * (gradient - first)
        second += 0.01 * (gradient**2 - second)
        net -= (
            np.float32(STEP * min((step + 1) / WARM_UP, 1 - step / steps)) * first / (np.sqrt(second) + 1e-8)
        )
    net[:-2] /= spread[:, None]
    net[-2] -= centre @ net[:-2]
    return net
