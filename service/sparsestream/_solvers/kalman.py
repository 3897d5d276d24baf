"""The Kalman update of a Gaussian (mean, covariance) by y = A x + v, with v white."""

from typing import NamedTuple

import numpy as np

from sparsestream._protocol.arrays import Array
from sparsestream._solvers.linalg import cholesky, energy, plus_diagonal, whitener

_FEW_UNKNOWNS = 256
_RESOLUTION = 1e-13  # noise below this share of the innovation's variance is lost in rounding


class Update(NamedTuple):
    mean: Array
    covariance: Array
    surprise: float
    """eᴴ S⁻¹ e, for the innovation e with covariance S. Its mean is M if the model holds."""


def kalman_update(mean: Array, covariance: Array, a: Array, y: Array, noise: float) -> Update:
    """Solves in the smaller of the two spaces, the unknowns' or the measurements'."""
    innovation = y - a @ mean
    if len(mean) <= min(len(y), _FEW_UNKNOWNS):
        # P⁺ = L (I + Lᴴ Aᴴ A L / r)⁻¹ Lᴴ, with P = L Lᴴ. Nothing is subtracted, so P⁺ stays positive.
        root = cholesky(covariance)
        seen = a @ root
        white = whitener(plus_diagonal(seen.conj().T @ seen / noise, 1.0))
        shift = (white @ (innovation @ seen.conj())) @ white.conj() / noise
        factor = root @ white.conj().T
        surprise = energy(innovation - seen @ shift) / noise + energy(shift)
        return Update(mean + root @ shift, factor @ factor.conj().T, surprise)
    cross = a @ covariance
    spread = cross @ a.conj().T
    white = whitener(plus_diagonal(spread, max(noise, _RESOLUTION * float(spread.diagonal().real.max()))))
    return condition(mean, covariance, white @ cross, white @ innovation)


def condition(mean: Array, covariance: Array, cross: Array, innovation: Array) -> Update:
    """The update, given A P and the innovation, both whitened by the innovation's covariance."""
    shrunk = cross.conj().T @ cross
    np.subtract(covariance, shrunk, out=shrunk)
    if shrunk.dtype.kind == "c":  # the real product is symmetric to the last bit; the complex one is not
        shrunk = (shrunk + shrunk.conj().T) / 2
    return Update(mean + innovation @ cross.conj(), shrunk, energy(innovation))
