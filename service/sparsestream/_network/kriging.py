"""A field's value between its nodes, by ordinary kriging.

    x(p) = μ + s · (smooth(p) + own(p)),    cov(smooth(p), smooth(q)) = (1 − g) exp(−|p − q| / ℓ),    var(own) = g.

μ and s are fitted to the nodes' values. The result is averaged over a grid of ℓ and g, by their restricted likelihoods.
"""

import numpy as np

from sparsestream._model.arrays import Array

_NEAREST = 64  # nodes
_LENGTHS = np.repeat(2.0 ** np.arange(-5, 3), 4)[:, None, None]  # of the nodes' span
_NUGGETS = np.tile([0.02, 0.1, 0.3, 0.6], 8)[:, None, None]
_FEW = 4  # nodes, which say little of how the field varies


def kriged(at: Array, positions: Array, values: Array, deviations: Array) -> tuple[float, float]:
    """The mean and standard deviation at a place, from the nodes' estimates and theirs."""
    near = np.argsort(np.hypot(*(positions - at).T), kind="stable")[:_NEAREST]
    points, values, n = np.vstack([positions[near], at]), values[near], len(near)
    distances = np.hypot(*(points[:, None] - points).transpose(2, 0, 1))
    distances /= distances[:n, :n].max() or distances.max() or 1
    covariance = (1 - _NUGGETS) * np.exp(-distances / _LENGTHS) + _NUGGETS * np.eye(n + 1)
    if distances[n].argmin() < n and not distances[n, :n].min():  # it is a node's own place
        return float(values[0]), float(deviations[near[0]])

    # The rows of `white` are the values, ones, and the covariance with that place, each whitened.
    lower, centre = np.linalg.cholesky(covariance[:, :n, :n]), values.mean()
    sides = np.stack(np.broadcast_arrays(values - centre, np.ones(n), covariance[:, n, :n]), axis=2)
    seen, ones, towards = np.linalg.solve(lower, sides).transpose(2, 0, 1)
    weight = np.vecdot(ones, ones)
    level = np.vecdot(ones, seen) / weight
    rest = seen - level[:, None] * ones
    size = np.vecdot(rest, rest) / max(n - 1, 1) + np.mean(deviations[near] ** 2) + 1e-200
    costs = (n - 1) * np.log(size) + 2 * np.log(lower.diagonal(0, 1, 2)).sum(axis=1) + np.log(weight)
    odds = np.exp((costs.min() - costs) / 2)
    means = centre + level + np.vecdot(towards, rest)
    variances = size * (1 - np.vecdot(towards, towards) + (1 - np.vecdot(towards, ones)) ** 2 / weight)
    mean = np.average(means, weights=odds)
    variance = np.average(variances + (means - mean) ** 2, weights=odds) * (1 + _FEW / n)
    return float(mean), float(np.sqrt(variance))
