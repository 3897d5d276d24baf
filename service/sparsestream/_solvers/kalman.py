"""The Kalman update of a Gaussian (mean, covariance) by y = A x + v, with v white."""

from typing import NamedTuple

import numpy as np

from sparsestream._compiled import abs2, kernel
from sparsestream._model.arrays import Array
from sparsestream._solvers.linalg import cholesky, energy, invert_lower, plus_diagonal, whitener

_FEW_UNKNOWNS = 256
_RESOLUTION = 1e-13  # noise below this share of the innovation's variance is lost in rounding


class Update(NamedTuple):
    mean: Array
    covariance: Array
    nis: float
    """The normalised innovation squared, eᴴ S⁻¹ e, where S is the covariance of e. Its mean is M if the model holds."""


def kalman_update(mean: Array, covariance: Array, a: Array, y: Array, noise: float) -> Update:
    """Update by y, whose noise has variance `noise`. It factors an N×N matrix if N is small, and else an M×M one."""
    innovation = y - a.dot(mean)
    if not len(mean):
        return Update(mean, covariance, energy(innovation) / noise)
    if len(mean) <= min(len(y), _FEW_UNKNOWNS):
        return Update(*_square_root_update(mean, np.ascontiguousarray(covariance), a, innovation, noise))
    cross = a @ covariance
    innovation_covariance = cross @ a.conj().T
    floor = _RESOLUTION * float(innovation_covariance.diagonal().real.max())
    white = whitener(plus_diagonal(innovation_covariance, max(noise, floor)))
    return condition(mean, covariance, white @ cross, white @ innovation)


def root_update(mean: Array, root: Array, a: Array, y: Array, noise: float) -> tuple[Array, Array]:
    """The update of the mean and of a root of the covariance, which is never squared, and so keeps twice the digits."""
    left, gains, right = np.linalg.svd(a @ root / np.sqrt(noise), full_matrices=len(y) < len(mean))
    axes, shrinking = root @ right.conj().T, np.ones(len(mean))
    shrinking[: len(gains)] = 1 / np.hypot(1, gains)
    seen = (y - a @ mean) @ left.conj() / np.sqrt(noise)
    return mean + axes[:, : len(gains)] @ (gains * shrinking[: len(gains)] ** 2 * seen), axes * shrinking


def condition(mean: Array, covariance: Array, cross: Array, innovation: Array) -> Update:
    """The update, given A P and the innovation, both whitened by the innovation's covariance."""
    return Update(mean + innovation @ cross.conj(), shrink(covariance, cross), energy(innovation))


def shrink(covariance: Array, rows: Array) -> Array:
    """P − Gᴴ G, where G is `rows`: a low-rank downdate of the covariance."""
    shrunk = rows.conj().T @ rows
    np.subtract(covariance, shrunk, out=shrunk)
    # The real product is symmetric to the last bit; the complex one is not.
    return np.asarray((shrunk + shrunk.conj().T) / 2 if shrunk.dtype.kind == "c" else shrunk)


@kernel
def _square_root_update(
    mean: Array, covariance: Array, a: Array, innovation: Array, noise: float
) -> tuple[Array, Array, float]:
    """The Woodbury form, P⁺ = L (I + Lᴴ Aᴴ A L / r)⁻¹ Lᴴ with P = L Lᴴ. Nothing is subtracted, so P⁺ stays positive."""
    root = cholesky(covariance)
    a_root = a @ root
    precision = np.conj(a_root).T @ a_root * (1 / noise)
    for i in range(len(mean)):
        precision[i, i] += 1
    white = invert_lower(cholesky(precision))
    shift = (white @ (innovation @ np.conj(a_root))) @ np.conj(white) * (1 / noise)
    factor = root @ np.conj(white).T
    nis = abs2(innovation - a_root @ shift).sum() / noise + abs2(shift).sum()
    return mean + root @ shift, factor @ np.conj(factor).T, nis
