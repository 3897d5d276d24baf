"""Several vectors on one support, which may be too crowded for any of them to be found alone.

    Y = A C + V,    each row of C ~ N(0, γ_i I),    V ~ N(0, σ² I).

The γ and σ² are fitted to each frame by MacKay's fixed point, from those of the last (D. Wipf and B. Rao, "An Empirical
Bayesian Strategy for Solving the Simultaneous Sparse Approximation Problem"). Rows that do not pay for their place in
the support are then dropped.
"""

from typing import NamedTuple

import numpy as np

from sparsestream._model.arrays import Array
from sparsestream._solvers.linalg import energy

_FIRST_SWEEPS, _SWEEPS = 150, 30
_FIRST_NOISE, _QUIETEST = 1e-3, 1e-10  # of the readings' power
_REVIVAL = 1e-2  # of the mean γ: where a row that is off starts from in the next frame
_FULLEST = 0.85  # of the readings: a larger support would fit anything


class Fit(NamedTuple):
    sizes: Array
    """γ. It is 0 off the support."""
    mean: Array
    """(coefficients, channels)."""
    variance: Array
    """Of each row's entries."""
    noise: float
    missed: float
    """The mean squared error with which the other readings predict each. Infinite if the support is too full."""


def fitted(a: Array, y: Array, last: Fit | None, stated_noise: float) -> Fit:
    """`stated_noise` may be NaN."""
    (rows, size), power, gains = a.shape, energy(y) / y.size, np.sum(np.abs(a) ** 2, axis=0) + 1e-300
    sizes, noise = power * rows / size / gains, _FIRST_NOISE * power
    if is_warm := last is not None and last.missed < power:
        assert last is not None
        sizes, noise = last.sizes + _REVIVAL * last.sizes.mean(), last.noise
    noise = noise if np.isnan(stated_noise) else stated_noise
    for _ in range(_SWEEPS if is_warm else _FIRST_SWEEPS):
        seen, shown, _ = _statistics(a, y, sizes, noise)
        sizes = sizes * shown / seen
    for sweep in range(_SWEEPS // 2):
        seen, shown, inverse = _statistics(a, y, sizes, noise)
        left = np.maximum(1 - sizes * seen, 1e-12)
        ratio = np.maximum(shown / seen / left, 1)  # of what each row shows, to what chance would without it
        earns = y.shape[1] / 2 * (ratio - 1 - np.log(ratio)) > np.log(size) + 3
        if np.isnan(stated_noise):
            noise = max(noise * energy(inverse @ y) / y.shape[1] / np.trace(inverse).real, _QUIETEST * power)
        sizes = np.where(
            earns & ((sizes > 0) | (sweep > 0) & (ratio == ratio[sizes == 0].max(initial=0))),
            (ratio - 1) * left / seen,
            0,
        )
    seen, _, inverse = _statistics(a, y, sizes, noise)
    missed = float(np.mean(np.abs(inverse @ y / inverse.diagonal()[:, None]) ** 2))
    is_sparse = np.count_nonzero(sizes) <= _FULLEST * rows
    mean, variance = sizes[:, None] * (a.conj().T @ (inverse @ y)), sizes * np.maximum(1 - sizes * seen, 0)
    return Fit(sizes, mean, variance, noise, missed if is_sparse else np.inf)


def _statistics(a: Array, y: Array, sizes: Array, noise: float) -> tuple[Array, Array, Array]:
    """With S the readings' covariance: aᴴ S⁻¹ a and the mean of |aᴴ S⁻¹ y|² for each column a, and S⁻¹."""
    inverse = np.linalg.inv((a * sizes) @ a.conj().T + noise * np.eye(len(a)))
    whitened = inverse @ a
    seen = np.einsum("ij,ij->j", a.conj(), whitened).real + 1e-300
    return seen, np.mean(np.abs(whitened.conj().T @ y) ** 2, axis=1), inverse
