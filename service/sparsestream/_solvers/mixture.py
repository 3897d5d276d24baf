"""Priors that are mixtures of Gaussians, and what they become when each coefficient is seen through noise.

Several *views* of the coefficients may be taken at once. Their values differ, but a coefficient
comes from the same component in all of them: the views share a support.
"""

from typing import NamedTuple

import numpy as np

from sparsestream._compiled import abs2, decay, kernel
from sparsestream._model.arrays import Array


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
    residual: Array
    """y − A c. Those of several views are joined."""
    freedom: float
    """The degrees of freedom left in the residual: its energy over this estimates the noise."""
    log_evidence: float
    """log p(y), up to a constant for each measurement."""

    def of_view(self, view: int) -> "Fit":
        return self._replace(
            mean=self.mean[view],
            variance=self.variance[view],
            cavity_mean=self.cavity_mean[view],
            cavity_variance=self.cavity_variance[view],
        )


def moments(weight: Array, centre: Array, spread: Array) -> tuple[Array, Array]:
    mean = np.sum(weight[:, None] * centre, axis=0)
    return mean, np.sum(weight[:, None] * (spread + abs2(centre - mean)), axis=0)


@kernel
def marginals(
    weight: Array, centre: Array, spread: Array, seen: Array, blur: Array, log_weight: float, with_evidence: np.bool_
) -> tuple[Array, Array, Array, float]:
    """The posterior weights, means and variances, given that each is `seen` with variance `blur`.

    The last value is the log evidence. Every inner loop runs over the coefficients, so it vectorises. The flag is
    NumPy's, as numba would compile all this again for each of Python's.
    """
    components, views, n = centre.shape
    shrinkage = np.empty((components, views, n))
    cost = np.zeros((components, n))
    posterior = weight.copy()
    least = np.empty(n)
    total = np.zeros(n)
    least[:] = np.inf
    for c in range(components):
        for v in range(views):
            for i in range(n):
                inverse = 1 / (spread[c, v, i] + blur[v, i])
                shrinkage[c, v, i] = share = blur[v, i] * inverse
                cost[c, i] += log_weight * abs2(seen[v, i] - centre[c, v, i]) * inverse
                posterior[c, i] *= share if log_weight == 1 else np.sqrt(share)
        for i in range(n):
            least[i] = cost[c, i] if cost[c, i] < least[i] and posterior[c, i] > 0 else least[i]
    for c in range(components):
        for i in range(n):
            posterior[c, i] *= decay(cost[c, i] - least[i] if cost[c, i] > least[i] else 0.0)
            total[i] += posterior[c, i]
    mean = np.zeros((views, n), seen.dtype)
    variance = np.zeros((views, n))
    for c in range(components):
        for i in range(n):
            posterior[c, i] /= total[i]
    log_evidence = 0.0
    for v in range(views):
        for c in range(components):
            for i in range(n):
                share = shrinkage[c, v, i]
                mean[v, i] += posterior[c, i] * (share * centre[c, v, i] + (1 - share) * seen[v, i])
        for c in range(components):
            for i in range(n):
                share = shrinkage[c, v, i]
                apart = share * centre[c, v, i] + (1 - share) * seen[v, i] - mean[v, i]
                variance[v, i] += posterior[c, i] * (abs2(apart) + share * spread[c, v, i])
        for i in range(n if with_evidence else 0):
            log_evidence += (0.0 if v else np.log(total[i]) - least[i]) - log_weight * np.log(blur[v, i])
    return posterior, mean, variance, log_evidence
