"""Expectation propagation on the few coefficients that are plausibly on, with one look at the rest.

This is the whole work of a frame that holds no surprise. Component 0 of the prior must be the spike at zero.
"""

import numpy as np

from sparsestream._compiled import abs2, kernel
from sparsestream._model.arrays import Array
from sparsestream._operators.linear import LinearMap
from sparsestream._solvers.cavities import narrow_cavities, narrow_precision
from sparsestream._solvers.ep import SETTLED, refine_sites, site_cost
from sparsestream._solvers.linalg import cholesky, invert_lower, log_weight
from sparsestream._solvers.mixture import Fit, Mixture, marginals

PLAUSIBLE = 0.1
_SWEEPS, _LOOKS = 8, 4
_MOST_NEWCOMERS = 3
_FULLEST = 0.8  # of the readings
_FEW = 16  # coefficients, which may all be on


def fit_active_set(prior: Mixture, a: LinearMap, y: Array, noise: float) -> Fit:
    """Its log evidence is −∞ if the plausible coefficients are too many, keep changing, or do not settle."""
    w = log_weight(y.dtype)
    chosen = (prior.weight[0] < 1 - PLAUSIBLE).nonzero()[0]
    most = most_chosen(*a.shape)
    if len(chosen) > most:  # it will fail, but the likeliest still show which readings are wild
        chosen = np.sort(np.argsort(prior.weight[0], kind="stable")[: most + 1])
    for _ in range(_LOOKS):
        columns = a.columns(chosen)
        settled, chosen_seen, chosen_blur, residual, freedom, log_evidence = settle(
            columns, columns.conj().T.dot(columns), y, chosen, *prior, noise, w
        )
        posterior, mean, variance, seen, blur, gain, is_new, count = look_at_rest(
            chosen, chosen_seen, chosen_blur, a.adjoint(residual), a.column_energy, freedom / len(y), *prior, noise, w
        )
        if not settled or len(chosen) > most:
            break
        if not count:
            return Fit(posterior, mean, variance, seen, blur, residual, freedom, log_evidence + gain)
        newcomers = np.flatnonzero(is_new)
        if count > _MOST_NEWCOMERS:  # one large error makes many columns look plausible
            newcomers = newcomers[[np.argmax(abs2(seen[newcomers]) / blur[newcomers])]]
        chosen = np.concatenate((chosen, newcomers))
    return Fit(posterior, mean, variance, seen, blur, residual, freedom, -np.inf)


@kernel
def most_chosen(rows: int, size: int) -> int:
    return size if size <= max(rows, _FEW) else int(_FULLEST * rows)


@kernel
def settle(
    a: Array,
    gram: Array,
    y: Array,
    chosen: Array,
    all_weight: Array,
    all_centre: Array,
    all_spread: Array,
    noise: float,
    w: float,
) -> tuple[bool, Array, Array, Array, float, float]:
    """Sweeps over the chosen coefficients, whose columns are `a`, until their sites stop moving."""
    components, n = len(all_weight), len(chosen)
    weight = np.empty((components, n))
    centre = np.empty((components, 1, n), y.dtype)
    spread = np.empty((components, 1, n))
    site_mean = np.empty((1, n), y.dtype)
    site_variance = np.empty((1, n))
    for i in range(n):
        slab = 1  # starting at the likeliest one, most frames need one sweep
        for c in range(components):
            weight[c, i] = all_weight[c, chosen[i]]
            centre[c, 0, i] = all_centre[c, 0, chosen[i]]
            spread[c, 0, i] = all_spread[c, 0, chosen[i]]
            if c > 1 and weight[c, i] > weight[slab, i]:
                slab = c
        site_mean[0, i] = centre[slab, 0, i]
        site_variance[0, i] = max(spread[slab, 0, i], 1e-150)
    for _ in range(_SWEEPS):
        white = invert_lower(cholesky(narrow_precision(gram, site_variance[0], noise)))
        centres, widths, residual, freedom, cost = narrow_cavities(white, a, y, site_mean[0], site_variance[0], noise)
        seen, blur = centres.reshape(1, -1), widths.reshape(1, -1)
        _, mean, variance, log_evidence = marginals(weight, centre, spread, seen, blur, w, np.True_)
        evidence = w * (site_cost(site_mean, site_variance, seen, blur) - cost) + log_evidence
        site_mean, site_variance, mismatch = refine_sites(site_mean, site_variance, seen, blur, mean, variance)
        if mismatch <= SETTLED:
            break
    return mismatch <= SETTLED, centres, widths, residual, max(freedom, 1e-9), evidence


@kernel
def look_at_rest(
    chosen: Array,
    chosen_seen: Array,
    chosen_blur: Array,
    backprojected: Array,
    column_energy: Array,
    share: float,
    weight: Array,
    centre: Array,
    spread: Array,
    noise: float,
    w: float,
) -> tuple[Array, Array, Array, Array, Array, float, Array, int]:
    """Every marginal, the log evidence that the rest add, and a mask and count of those that now look plausible.

    Each column is taken to have the same `share` of its energy outside the chosen ones' span.
    """
    n = len(backprojected)
    seen = np.empty((1, n), backprojected.dtype)
    blur = np.empty((1, n))
    is_new = np.empty(n, np.bool_)
    for i in range(n):
        inverse = 1 / (share * column_energy[i] + 1e-200)
        seen[0, i] = backprojected[i] * inverse
        blur[0, i] = noise * inverse
        is_new[i] = True
    for k in range(len(chosen)):
        seen[0, chosen[k]] = chosen_seen[k]
        blur[0, chosen[k]] = chosen_blur[k]
        is_new[chosen[k]] = False
    posterior, mean, variance, _ = marginals(weight, centre, spread, seen, blur, w, np.False_)
    odds = 1.0
    count = 0
    for i in range(n):
        if is_new[i] and posterior[0, i] > 1 - PLAUSIBLE:
            odds *= weight[0, i] / posterior[0, i]
            is_new[i] = False
        count += is_new[i]
    return posterior, mean[0], variance[0], seen[0], blur[0], np.log(min(max(odds, 1e-300), 1e300)), is_new, count
