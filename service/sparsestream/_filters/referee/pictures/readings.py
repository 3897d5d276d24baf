"""Judges a frame's readings against the lead's prediction: which are wild, and whether the scene is another."""

import math
from typing import NamedTuple

import numpy as np

from sparsestream._filters.models.pictures.base import Look, Spread
from sparsestream._model.arrays import Array
from sparsestream._solvers.linalg import energy

# In multiples of an innovation's predicted variance.
WILD = 150.0
CUT = 10.0  # for a whole frame, which must also miss this share of its detail:
CUT_SHARE = 0.25
_HEAVIEST = 50.0  # the most that one reading counts for in that

_OUT_OF_RANGE = 1e4  # an innovation's energy over the readings', past which single precision would lose them
_FEWEST = 16  # readings, to tell which are wild
_LOUD = 0.95, 4.0  # a quantile of the readings' surprise, and what it should be. More excuses a wild one
_LEAST_WILD = 0.003  # of a picture's energy, for a reading of a pattern
_BRIGHTEST = 4.0  # of a pixel's mean square, and twice that of the brightest, for a reading of a pixel


class Miss(NamedTuple):
    surprise: float = 1.0
    """The innovation's typical power, over what was predicted."""
    share: float = 1.0
    """Its energy over the readings'."""
    detail: float = 0.0
    """The same without the largest reading, which a picture's mean gives whatever the scene."""

    @classmethod
    def of(cls, look: Look) -> "Miss":
        power, size = look.scan.power(look.innovation), look.scan.power(look.readings)
        if not size.any():
            missed, total = energy(look.innovation), energy(look.readings)
            return cls(share=missed / total if total else math.inf if missed > 1e-6 * look.readings.size else 0.0)
        largest = size.argmax()
        return cls(
            surprise=float(np.mean(np.minimum(power / look.spread.variance, _HEAVIEST))),
            share=energy(look.innovation) / energy(look.readings),
            detail=float((power.sum(dtype=float) - power[largest]) / (size.sum(dtype=float) - size[largest] + 1e-30)),
        )

    @property
    def is_cut(self) -> bool:
        return (self.surprise > CUT and not self.detail < CUT_SHARE) or not self.share < _OUT_OF_RANGE


def screened(look: Look, picture: Array, doubted: tuple[int, ...]) -> tuple[Look, Array, tuple[int, ...]]:
    """Without the few readings that are far beyond both their variance and the others. Also gives their rows.

    `doubted` are the rows whose last reading was set aside, which it brings up to date. Their next is believed, as the
    picture may be what is wrong.
    """
    scan, none = look.scan, np.empty(0, np.intp)
    if scan.rows is None or len(look.readings) < _FEWEST:
        return look, none, doubted
    power = scan.power(look.innovation)
    ratio = power / look.spread.variance
    least = max(_BRIGHTEST, 2 * float(np.abs(picture).max()) ** 2) if scan.is_mixed else _LEAST_WILD * picture.size
    is_wild = (ratio > WILD) & (power > least)
    if is_wild.any():
        is_wild &= ratio > WILD * float(np.quantile(ratio, _LOUD[0])) / _LOUD[1]
    if not (is_wild.any() or doubted):
        return look, none, doubted
    is_wild &= ~np.isin(scan.rows, doubted)
    doubted = tuple(np.union1d(np.setdiff1d(doubted, scan.rows), scan.rows[is_wild]).astype(int).tolist())
    if is_wild.any():
        kept = np.flatnonzero(~is_wild)
        spread = Spread(look.spread.levels, look.spread.design[:, kept])
        look = look._replace(
            scan=scan.only(kept), readings=look.readings[kept], innovation=look.innovation[kept], spread=spread
        )
    return look, scan.listed[is_wild], doubted
