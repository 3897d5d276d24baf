"""The principal axes of a picture's channels, learnt from its readings. A few of them hold nearly all of a spectrum.

An axis stays as it was found, since a filter runs along it. What none of them explains is watched, and gets a new axis
once it stands above the noise, and is more than a small share of the error that there is anyway.
"""

from typing import NamedTuple

import numpy as np

from sparsestream._model.arrays import Array

_MEMORY = 0.7  # of the moments, for each frame
_FEW = 4  # channels, which all get an axis at once
_EDGE = 1.15  # times the largest eigenvalue that noise alone would give (Marchenko and Pastur's)


class Candidates(NamedTuple):
    """Directions that no axis has, the strongest first."""

    vectors: Array
    """(channels, candidates)."""
    excess: Array
    """The power of a reading along each, less the noise's."""
    is_real: Array


class Axes(NamedTuple):
    vectors: Array
    """(channels, axes), orthonormal."""
    moments: Array
    """The fading mean of y yᴴ over a frame's rows."""
    left_out: Array
    """The variance in each channel's pixels that the axes leave out."""

    @classmethod
    def of(cls, readings: Array) -> "Axes":
        """From the first readings, of shape (rows, channels)."""
        moments, count = _moments(readings), readings.shape[1]
        vectors = np.linalg.eigh(moments)[1][:, ::-1]
        return cls(_upright(vectors[:, : count if count <= _FEW else 1], readings), moments, np.zeros(count))

    def after(self, readings: Array) -> "Axes":
        return self._replace(moments=_MEMORY * self.moments + (1 - _MEMORY) * _moments(readings))

    def candidates(self, readings: Array, most_noise: float) -> Candidates:
        """Most rows are of fine detail, and so outside the axes a middling one holds little but noise."""
        count, known = self.vectors.shape
        outside = np.linalg.qr(self.vectors, mode="complete")[0][:, known:]
        powers, turns = np.linalg.eigh(outside.conj().T @ self.moments @ outside)
        vectors = outside @ turns[:, ::-1]
        along = np.abs(readings @ vectors[:, (count - known) // 2 :].conj()) ** 2
        noise = min(float(np.median(along.mean(axis=1))), most_noise)
        edge = _EDGE * noise * (1 + np.sqrt((count - known) / len(readings))) ** 2
        return Candidates(_upright(vectors, readings), np.maximum(powers[::-1] - noise, 0), powers[::-1] > edge)

    def completed(self, y: Array) -> Array:
        """A row that lacks some channels gets their regression on the others."""
        is_missing = np.isnan(y)
        is_partial = is_missing.any(axis=1) & ~is_missing.all(axis=1)
        y = y.copy()
        for lacking in np.unique(is_missing[is_partial], axis=0):
            rows, known = np.flatnonzero((is_missing == lacking).all(axis=1)), ~lacking
            weights = np.linalg.lstsq(self.moments[np.ix_(known, known)], self.moments[np.ix_(known, lacking)])[0]
            y[np.ix_(rows, lacking)] = y[np.ix_(rows, known)] @ weights.conj()
        return y


def are_alike(readings: Array) -> bool:
    """Whether the channels' detail lies along few axes. Mixing unlike pictures would give each the edges of all."""
    detail = readings - np.median(readings.real, axis=0)  # patterns of 0 and 1 all read the mean
    sizes = np.linalg.norm(detail, axis=1, keepdims=True)
    strong = (detail / (sizes + 1e-300))[sizes[:, 0] >= np.quantile(sizes, 0.75)]
    moments = _moments(strong / (np.linalg.norm(strong, axis=0) + 1e-300))
    return bool(np.trace(moments).real ** 2 < (len(moments) + 2) / 3 * np.sum(np.abs(moments) ** 2))


def _moments(readings: Array) -> Array:
    return np.asarray(readings.T @ readings.conj() / len(readings))


def _upright(vectors: Array, readings: Array) -> Array:
    """So that the largest reading, which is the picture's mean, is positive along each."""
    largest = readings[np.abs(readings).sum(axis=1).argmax()] @ vectors.conj()
    return np.asarray(vectors * np.where(largest.real < 0, -1, 1))
