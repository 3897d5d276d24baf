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

_PLAUSIBLE = 0.1
_SWEEPS, _LOOKS = 8, 4
_MOST_NEWCOMERS = 3
_FULLEST = 0.8  # of the readings
_FEW = 16  # coefficients, which may all be on


def fit_active_set(prior: Mixture, a: LinearMap, y: Array, noise: float) -> Fit:
    """Its log evidence is −∞ if the plausible coefficients are too many, keep changing, or do not settle."""
    return Fit(*active_set_fit(*prior, a.matrix, a.column_energy, y, noise, log_weight(y.dtype)))


@kernel
def active_set_fit(
    weight: Array, centre: Array, spread: Array, a: Array, column_energy: Array, y: Array, noise: float, w: float
) -> tuple[Array, Array, Array, Array, Array, Array, float, float]:
    m, n = a.shape
    most = n if n <= max(m, _FEW) else int(_FULLEST * m)
    chosen, count = np.empty(n, np.intp), 0
    for i in range(n):
        chosen[count] = i
        count += weight[0, i] < 1 - _PLAUSIBLE
    while count > most + 1:  # it will fail, but the likeliest still show which readings are wild
        least_likely, count = 0, count - 1
        for k in range(count + 1):
            least_likely = k if weight[0, chosen[k]] >= weight[0, chosen[least_likely]] else least_likely
        chosen[least_likely] = chosen[count]
    for _ in range(_LOOKS):
        columns, gram = _columns(a, chosen[:count])
        settled, seen, blur, residual, freedom, log_evidence = _settle(
            columns, gram, y, chosen[:count], weight, centre, spread, noise, w
        )
        posterior, mean, variance, seen, blur, gain, is_new, newcomers = _look_at_rest(
            chosen[:count],
            seen,
            blur,
            _adjoint(a, residual),
            column_energy,
            freedom / m,
            weight,
            centre,
            spread,
            noise,
            w,
        )
        if not (settled and count <= most and newcomers):
            break
        likeliest = -1
        for i in range(n):
            if is_new[i] and newcomers <= _MOST_NEWCOMERS:
                chosen[count], count = i, count + 1
            elif is_new[i] and (likeliest < 0 or abs2(seen[i]) / blur[i] > abs2(seen[likeliest]) / blur[likeliest]):
                likeliest = i
        if likeliest >= 0:  # one large error makes many columns look plausible
            chosen[count], count = likeliest, count + 1
    is_fitted = settled and count <= most and not newcomers
    return posterior, mean, variance, seen, blur, residual, freedom, log_evidence + gain if is_fitted else -np.inf


@kernel
def _settle(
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
def _look_at_rest(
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
        if is_new[i] and posterior[0, i] > 1 - _PLAUSIBLE:
            odds *= weight[0, i] / posterior[0, i]
            is_new[i] = False
        count += is_new[i]
    return posterior, mean[0], variance[0], seen[0], blur[0], np.log(min(max(odds, 1e-300), 1e300)), is_new, count


@kernel
def _columns(a: Array, chosen: Array) -> tuple[Array, Array]:
    """Those columns, and their Gram matrix."""
    count = len(chosen)
    columns, rows = np.empty((len(a), count), a.dtype), np.empty((count, len(a)), a.dtype)
    gram = np.zeros((count, count), a.dtype)
    for row in range(len(a)):
        for k in range(count):
            columns[row, k] = rows[k, row] = a[row, chosen[k]]
    for i in range(count):
        for j in range(i + 1):
            total = gram[i, j]
            for row in range(len(a)):
                total += np.conj(rows[i, row]) * rows[j, row]
            gram[j, i], gram[i, j] = np.conj(total), total
    return columns, gram


@kernel
def _adjoint(a: Array, y: Array) -> Array:
    total = np.zeros(a.shape[1], a.dtype)
    for row in range(len(a)):
        line, reading = a[row], y[row]
        for i in range(len(total)):
            total[i] += np.conj(line[i]) * reading
    return total
