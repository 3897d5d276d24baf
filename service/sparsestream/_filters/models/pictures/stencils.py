"""Compiled passes over a picture. The gradient across its border is 0."""

import numpy as np

from sparsestream._compiled import abs2, kernel
from sparsestream._model.arrays import Array

_BAND = 8  # rows that are filtered together, as each step along one row waits for the last


@kernel
def edge_weights(picture: Array, softness: float) -> Array:
    """1 / √(|∇ picture|² + softness²): with these weights, a squared gradient stands in for total variation."""
    height, width = picture.shape
    weights, floor = np.empty((height, width), np.float32), np.float32(softness**2)
    for i in range(height):
        row, below, out = picture[i], picture[min(i + 1, height - 1)], weights[i]
        for j in range(width - 1):
            out[j] = abs2(row[j + 1] - row[j])
        out[width - 1] = 0
        for j in range(width):
            out[j] = np.float32(1) / np.sqrt(out[j] + abs2(below[j] - row[j]) + floor)
    return weights


@kernel
def add_penalty(total: Array, picture: Array, weights: Array) -> Array:
    """total += ∇ᴴ (weights ∇ picture), the gradient of the weighted squared gradient. Returns `total`."""
    height, width = picture.shape
    flow = np.empty(width + 1, picture.dtype)
    for i in range(height):
        above, row, below = picture[max(i - 1, 0)], picture[i], picture[min(i + 1, height - 1)]
        weight, weight_above, out = weights[i], weights[i - 1], total[i]
        for j in range(width - 1):
            flow[j + 1] = weight[j] * (row[j + 1] - row[j])
        flow[0] = flow[width] = 0
        for j in range(width):
            down = weight_above[j] * (row[j] - above[j]) - weight[j] * (below[j] - row[j])
            out[j] += down + flow[j] - flow[j + 1]
    return total


@kernel
def local_energy(picture: Array, radius: float) -> Array:
    """|picture|², averaged over about `radius` pixels in each direction by a recursive filter."""
    height, width = picture.shape
    keep = np.float32(radius / (radius + 1))
    energy = np.empty((height, width), np.float32)
    for i in range(height):
        for j in range(width):
            energy[i, j] = abs2(picture[i, j])
    for top in range(0, height, _BAND):
        band = energy[top : top + _BAND]
        for j in range(1, width):
            for i in range(len(band)):
                band[i, j] += keep * (band[i, j - 1] - band[i, j])
        for j in range(width - 2, -1, -1):
            for i in range(len(band)):
                band[i, j] += keep * (band[i, j + 1] - band[i, j])
    for i in range(1, height):
        row, before = energy[i], energy[i - 1]
        for j in range(width):
            row[j] += keep * (before[j] - row[j])
    for i in range(height - 2, -1, -1):
        row, before = energy[i], energy[i + 1]
        for j in range(width):
            row[j] += keep * (before[j] - row[j])
    return energy
