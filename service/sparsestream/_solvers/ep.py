"""Expectation propagation (Minka) for views y_l = A_l c_l + v of coefficients with a mixture prior."""

from collections.abc import Sequence

import numpy as np

from sparsestream._compiled import abs2, kernel
from sparsestream._model.arrays import Array
from sparsestream._solvers.cavities import Solver
from sparsestream._solvers.linalg import log_weight
from sparsestream._solvers.mixture import Fit, Mixture, marginals, moments

SETTLED = 1e-3  # squared movement of the estimate, as a share of its variance
_STEP = 0.6  # share of a new site that is taken; the rest damps oscillation


class Propagation:
    """A fit that is stepped from outside, so that the prior and the noise can be learnt between sweeps."""

    def __init__(self, solvers: Sequence[Solver], prior: Mixture) -> None:
        self._solvers = solvers
        self._sites = moments(*prior)

    def sweep(self, prior: Mixture, noise: float) -> tuple[Fit, bool]:
        """Refine every site once. Returns the fit, with a row for each view, and whether it has settled."""
        site_mean, site_variance = self._sites[0], self._pooled(self._sites[1])
        w = log_weight(site_mean.dtype)
        views = [solve(site_mean[v], site_variance[v], noise) for v, solve in enumerate(self._solvers)]
        seen, blur = np.array([view.mean for view in views]), np.array([view.variance for view in views])
        weight, mean, variance, log_evidence = marginals(*prior, seen, blur, w, np.True_)
        new_mean, new_variance, mismatch = refine_sites(
            site_mean, site_variance, seen, blur, mean, self._pooled(variance)
        )
        self._sites = new_mean, new_variance

        # A coefficient that may or may not be on uses more than one degree of freedom (Stein),
        # which its site cannot show.
        readings, used = sum(len(view.residual) for view in views), float((variance / blur).sum())
        freedom = min(sum(view.freedom for view in views), max(readings - used, 0.1 * readings))
        residual = np.concatenate([view.residual for view in views])
        cost = sum(view.cost for view in views) - site_cost(site_mean, site_variance, seen, blur)
        evidence = log_evidence - w * cost
        return Fit(weight, mean, variance, seen, blur, residual, max(freedom, 1e-9), evidence), mismatch <= SETTLED

    def _pooled(self, variance: Array) -> Array:
        return np.array([solve.pooled(view) for solve, view in zip(self._solvers, variance, strict=True)])


@kernel
def refine_sites(
    site_mean: Array, site_variance: Array, seen: Array, blur: Array, mean: Array, variance: Array
) -> tuple[Array, Array, float]:
    """Move each site towards the one that, times the cavity, has the marginal's mean and variance."""
    new_mean, new_variance = np.empty_like(site_mean), np.empty_like(site_variance)
    moved = allowed = 0.0
    for v in range(seen.shape[0]):
        for i in range(seen.shape[1]):
            old, cavity = site_variance[v, i], blur[v, i]
            gaussian = site_mean[v, i] + old / (old + cavity) * (seen[v, i] - site_mean[v, i])
            moved += abs2(mean[v, i] - gaussian) / cavity
            allowed += variance[v, i] / cavity
            # A marginal wider than its cavity would need a site of negative variance.
            share = min(max(variance[v, i] / cavity, 1e-8), 0.999)
            ratio = share / (1 - share)
            wanted = mean[v, i] + ratio * (mean[v, i] - seen[v, i])
            trust = _STEP * old / (_STEP * old + (1 - _STEP) * ratio * cavity)
            new_mean[v, i] = trust * wanted + (1 - trust) * site_mean[v, i]
            new_variance[v, i] = old * (ratio * cavity / old) ** _STEP
    return new_mean, new_variance, moved / (allowed + 0.1)


@kernel
def site_cost(site_mean: Array, site_variance: Array, seen: Array, blur: Array) -> float:
    """The share of the Gaussian model's cost that the true priors replace."""
    cost = 0.0
    for v in range(seen.shape[0]):
        for i in range(seen.shape[1]):
            width = site_variance[v, i] + blur[v, i]
            cost += np.log(width) + abs2(seen[v, i] - site_mean[v, i]) / width
    return cost
