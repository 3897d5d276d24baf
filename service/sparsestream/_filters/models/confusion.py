"""What a sparse fit leaves open by choosing between columns that the noise cannot tell apart."""

from typing import NamedTuple

import numpy as np

from sparsestream._model.arrays import Array
from sparsestream._operators.linear import Matrix
from sparsestream._solvers.linalg import log_weight

_PLAIN = 20.0  # times the noise's variance


class Confusion(NamedTuple):
    shift: Array
    """From the fit to the mean, which shares each source among the columns where it may lie."""
    variance: Array
    """About that mean."""


def confusion_of(a: Matrix, fit: Array, noise: float) -> Confusion | None:
    """None if it is less than the noise, or if the fit is too full for its sources to be judged one by one."""
    on = np.flatnonzero(fit)
    if not 0 < len(on) < a.shape[0]:
        return None
    units, norms = a.with_unit_columns.matrix, np.sqrt(a.column_gain)
    sources = (fit[on] * norms[on])[:, None]
    elsewhere = sources * (units[:, on].T @ units.conj())  # the value that each would have on each column
    unexplained = np.maximum(np.abs(sources) ** 2 - np.abs(elsewhere) ** 2, 0)
    odds = np.exp(-np.minimum(log_weight(fit.dtype) * unexplained / noise, 200))
    chance = odds / odds.sum(axis=1, keepdims=True)
    # A source near the noise could be anywhere or nowhere, which its own probability of being on already says.
    is_plain = np.abs(sources[:, 0]) ** 2 > _PLAIN * noise
    chance, elsewhere = chance[is_plain], elsewhere[is_plain]
    variance = np.sum(chance * (1 - chance) * np.abs(elsewhere) ** 2, axis=0)
    if variance.sum() < noise:
        return None
    shift = np.sum(chance * elsewhere, axis=0)
    shift[on[is_plain]] -= sources[is_plain, 0]
    return Confusion(shift / norms, variance / norms**2)
