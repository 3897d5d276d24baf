"""The orthonormal DCT-II along each axis."""

import functools

import numpy as np
from scipy import fft

from sparsestream._model.arrays import Array
from sparsestream._operators.basis import Basis


@functools.lru_cache(maxsize=8)
def lowest_cosines(shape: tuple[int, ...], count: int) -> tuple[Array, Array]:
    """The smoothest atoms, as flat rows, and their frequencies in radians for each entry."""
    indices = np.indices(shape).reshape(len(shape), -1)
    frequency = np.pi * np.linalg.norm(indices / np.array(shape)[:, None], axis=0)
    lowest = np.argsort(frequency, kind="stable")[:count]
    picks = np.zeros((count, len(frequency)))
    picks[np.arange(count), lowest] = 1
    return Dct(shape).synthesise(picks), frequency[lowest]


class Dct(Basis):
    def analyse(self, signal: Array) -> Array:
        return np.reshape(fft.dctn(self._unflatten(signal), axes=self._axes, norm="ortho"), signal.shape)

    def synthesise(self, coefficients: Array) -> Array:
        signal = fft.idctn(self._unflatten(coefficients), axes=self._axes, norm="ortho")
        return np.reshape(signal, coefficients.shape)

    def spread(self, variance: Array) -> Array:
        # A squared atom is a constant plus a cosine of twice the frequency, so an FFT sums them.
        variance = self._unflatten(variance)
        for axis, n in enumerate(self.shape):
            along = np.moveaxis(variance, axis, -1) * np.r_[0.5, np.ones(n - 1)] / n
            ripple = fft.fft(along * np.exp(-1j * np.pi * np.arange(n) / n)).real
            variance = np.moveaxis(along.sum(-1, keepdims=True) + ripple, -1, axis)
        return np.asarray(np.maximum(variance, 0)).ravel()
