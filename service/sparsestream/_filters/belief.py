"""What a filter holds to be true of the coefficients, in the one form that all of them report."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from sparsestream._model.arrays import Array
from sparsestream._operators.basis import Basis
from sparsestream._solvers.linalg import cholesky

_ROWS_AT_ONCE = 64


class Belief(NamedTuple):
    """What a filter reports of the N coefficients. The tracker turns it into an `Estimate` of the signal.

    Attributes:
        mean: The estimate, of shape (N,).
        support: The indices of the coefficients taken to be non-zero.
        variance: Of shape (N,), for the coefficients that are held to be independent, and 0 for the others.
        covariance: Of shape (K, K), for the coefficients in `tracked`.
        tracked: The K indices that `covariance` is about. None stands for all N.
        metrics: Numbers to add to the estimate's metrics.

    Example:
        >>> Belief(np.zeros(3), covariance=np.eye(3)).mean
        array([0., 0., 0.])
    """

    mean: Array
    support: Array | None = None
    variance: Array | None = None
    covariance: Array | None = None
    tracked: Array | None = None
    metrics: Mapping[str, float] = MappingProxyType({})


def marginal_variance(belief: Belief) -> Array:
    """Of each coefficient."""
    if belief.covariance is None:
        return np.zeros(len(belief.mean)) if belief.variance is None else belief.variance
    variance = np.zeros(len(belief.mean)) if belief.variance is None else belief.variance.copy()
    variance[slice(None) if belief.tracked is None else belief.tracked] += belief.covariance.diagonal().real
    return variance


def widened(belief: Belief, factor: float) -> Belief:
    """With its variances times `factor`."""
    variance, covariance = (None if each is None else factor * each for each in (belief.variance, belief.covariance))
    return belief._replace(variance=variance, covariance=covariance)


def signal_std(belief: Belief, basis: Basis) -> Array:
    """The standard deviation of each entry of the signal."""
    variance = np.zeros(basis.entries) if belief.variance is None else basis.spread(belief.variance).copy()
    if belief.covariance is not None:
        tracked = np.arange(basis.size) if belief.tracked is None else belief.tracked
        if basis.is_identity:
            variance[tracked] += belief.covariance.diagonal().real
        else:
            variance += _synthesised_variance(belief.covariance, tracked, basis)
    return np.asarray(np.sqrt(np.maximum(variance, 0)))


def _synthesised_variance(covariance: Array, tracked: Array, basis: Basis) -> Array:
    """diag(Ψ P Ψᵀ): the squares of Ψ L summed over its columns, for P = L Lᴴ."""
    modes = cholesky(covariance).T
    variance = np.zeros(basis.entries)
    for start in range(0, len(modes), _ROWS_AT_ONCE):
        some = modes[start : start + _ROWS_AT_ONCE]
        coefficients = np.zeros((len(some), basis.size), modes.dtype)
        coefficients[:, tracked] = some
        variance += np.sum(np.abs(basis.synthesise(coefficients)) ** 2, axis=0)
    return variance
