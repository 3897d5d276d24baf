"""Coil maps from a fully sampled centre of k-space, by Uecker et al., "ESPIRiT: an eigenvalue approach to
autocalibrating parallel MRI".

Small patches of all coils' k-space lie in a subspace. In image space, the projection onto it acts on each pixel alone,
and that pixel's map is its leading eigenvector.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import linalg

from sparsestream._model.arrays import Array

KERNEL = 4  # samples along a patch's side
_LEAST_SINGULAR_VALUE = 0.01  # of the largest, for a direction that belongs to the subspace
_ITERATIONS = 30  # of the power method


def eigenmaps(centre: Array, guess: Array, rows: Array, columns: Array) -> Array:
    """(C, rows, columns), from k-space's `centre` as (C, lines, samples). Each pixel keeps the phase of `guess`.

    `rows` and `columns` are the pixels' places, in fields of view from the middle.
    """
    coils, height, width = guess.shape
    patches = sliding_window_view(centre / np.abs(centre).max(), (KERNEL, KERNEL), (1, 2))
    patches = patches.transpose(0, 3, 4, 1, 2).reshape(coils * KERNEL**2, -1).astype(np.complex64)
    vectors, values, _ = linalg.svd(patches, full_matrices=False, check_finite=False)
    kept = vectors[:, values > _LEAST_SINGULAR_VALUE * values[0]]
    projection = (kept @ kept.conj().T).reshape(coils, KERNEL, KERNEL, coils, KERNEL, KERNEL)

    # It is a convolution, whose weights are sums over the pairs of places in a patch that lie a given way apart.
    weights = np.zeros((2 * KERNEL - 1, 2 * KERNEL - 1, coils, coils), np.complex64)
    for i, j in np.ndindex(KERNEL, KERNEL):
        weights[i : i + KERNEL, j : j + KERNEL] += projection[:, i, j, :, ::-1, ::-1].transpose(2, 3, 0, 1)
    offsets = np.arange(1 - KERNEL, KERNEL)
    down, across = (np.exp(2j * np.pi * np.outer(each, offsets)).astype(np.complex64) for each in (rows, columns))
    by_column = across @ weights.reshape(len(weights), len(weights), -1) / np.float32(KERNEL**2)
    maps = np.moveaxis(guess, 0, -1)[..., None].astype(np.complex64)
    operator = np.tensordot(down, by_column, 1).reshape(height, width, coils, coils)
    for _ in range(_ITERATIONS):
        maps = operator @ maps
        maps /= np.linalg.norm(maps, axis=2, keepdims=True) + 1e-30
    return np.moveaxis(maps[..., 0], -1, 0)
