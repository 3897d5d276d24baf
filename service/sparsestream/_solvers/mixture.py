"""Priors that are mixtures of Gaussians, and what they become when each coefficient is seen through noise.

Several *views* of the coefficients may be taken at once. Their values differ, but a coefficient
comes from the same component in all of them: the views share a support.
"""

from typing import NamedTuple

import numpy as np

from sparsestream._protocol.arrays import Array
from sparsestream._solvers.compiled import abs2, kernel

_NEGLIGIBLE = 200.0  # nats


class Mixture(NamedTuple):
    weight: Array  # (components, N)
    centre: Array  # (components, views, N)
    spread: Array  # (components, views, N): the variance


class Fit(NamedTuple):
    """What one frame says about the coefficients, whichever solver found it."""

    weight: Array  # (components, N)
    mean: Array
    variance: Array
    cavity_mean: Array
    cavity_variance: Array
    """With `cavity_mean`, what the frame says about a coefficient without that one's own prior."""
    misfit: float
    """The residual's energy."""
    freedom: float
    """The degrees of freedom left in the residual: misfit / freedom estimates the noise."""
    log_evidence: float
    """log p(y), up to a constant for each measurement."""


@kernel
def moments(weight: Array, centre: Array, spread: Array) -> tuple[Array, Array]:
    components, views, n = centre.shape
    mean, variance = np.zeros((views, n), centre.dtype), np.zeros((views, n))
    for v in range(views):
        for i in range(n):
            for c in range(components):
                mean[v, i] += weight[c, i] * centre[c, v, i]
            for c in range(components):
                variance[v, i] += weight[c, i] * (spread[c, v, i] + abs2(centre[c, v, i] - mean[v, i]))
    return mean, variance


@kernel
def marginals(
    weight: Array, centre: Array, spread: Array, seen: Array, blur: Array, log_weight: float
) -> tuple[Array, Array, Array, Array]:
    """The posterior weights, means and variances, given that each is `seen` with variance `blur`.

    The last array is each coefficient's log evidence.
    """
    components, views, n = centre.shape
    posterior, log_evidence = np.empty((components, n)), np.empty(n)
    mean, variance = np.zeros((views, n), seen.dtype), np.zeros((views, n))
    cost, inverse = np.empty(components), np.empty((components, views))
    for i in range(n):
        least, total, unit = np.inf, 0.0, blur[0, i]
        for c in range(components):
            cost[c], height = 0.0 if weight[c, i] > 0 else np.inf, 1.0
            for v in range(views):
                inverse[c, v] = 1 / (spread[c, v, i] + blur[v, i])
                cost[c] += log_weight * abs2(seen[v, i] - centre[c, v, i]) * inverse[c, v]
                height *= unit * inverse[c, v]
            posterior[c, i] = weight[c, i] * (height if log_weight == 1 else np.sqrt(height))
            least = min(least, cost[c])
        for c in range(components):
            if cost[c] > least:
                posterior[c, i] *= np.exp(least - cost[c]) if cost[c] < least + _NEGLIGIBLE else 0.0
            total += posterior[c, i]
        log_evidence[i] = np.log(total) - log_weight * views * np.log(unit) - least
        for c in range(components):
            posterior[c, i] *= 1 / total
        for v in range(views):
            # Moments of the step back from what was seen: they stay exact when the values dwarf the blur.
            first, second = 0 * seen[v, i], 0.0
            for c in range(components):
                pull = blur[v, i] * inverse[c, v]
                step = pull * (centre[c, v, i] - seen[v, i])
                first += posterior[c, i] * step
                second += posterior[c, i] * (abs2(step) + pull * spread[c, v, i])
                mean[v, i] += posterior[c, i] * (pull * centre[c, v, i] + spread[c, v, i] * inverse[c, v] * seen[v, i])
            variance[v, i] = max(second - abs2(first), 1e-14 * second)
    return posterior, mean, variance, log_evidence
