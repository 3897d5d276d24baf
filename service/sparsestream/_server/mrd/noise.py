"""Prewhitening: the mix of coils that makes their noise alike and independent, from the noise scans."""

import numpy as np

from sparsestream._model.arrays import Array


class Whitener:
    def __init__(self) -> None:
        self._products: Array = np.zeros((0, 0))
        self._count = 0
        self._mix: Array | None = None

    def add_noise_scan(self, noise: Array) -> bool:
        """Add to the noise covariance. False once imaging has begun, as a series must keep one scale."""
        if self._mix is None:
            if len(noise) != len(self._products):
                self._products = np.zeros((len(noise),) * 2, complex)
                self._count = 0
            self._products += noise.astype(complex) @ noise.conj().T
            self._count += noise.shape[1]
        return self._mix is None

    def apply(self, data: Array) -> Array:
        """Whiten data of shape (channels, samples). The mean power of the noise is unchanged."""
        if self._mix is None:
            self._mix = (
                self._whitening_matrix() if len(self._products) == len(data) and self._products.any() else np.empty(0)
            )
        return np.asarray(self._mix @ data) if len(self._mix) == len(data) else data

    def _whitening_matrix(self) -> Array:
        """C^(−½), with the covariance C shrunk towards the identity by as much as sampling error would explain."""
        channels = len(self._products)
        eigenvalues, eigenvectors = np.linalg.eigh(self._products * (channels / np.trace(self._products).real))
        shrinkage = min(channels**2 / self._count / max(float(np.sum((eigenvalues - 1) ** 2)), 1e-12), 1)
        eigenvalues = np.maximum(shrinkage + (1 - shrinkage) * eigenvalues, 1e-3)
        return np.asarray((eigenvectors / np.sqrt(eigenvalues)) @ eigenvectors.conj().T, np.complex64)
