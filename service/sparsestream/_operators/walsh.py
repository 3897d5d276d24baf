"""The Walsh-Hadamard transform of a picture, and the orders that its patterns are listed in."""

import math

import numpy as np

from sparsestream._compiled import kernel
from sparsestream._model.arrays import Array
from sparsestream._operators.scan import RealGrid

_ONE, _TWO, _FOUR = np.uint64(1), np.uint64(2), np.uint64(4)


class WalshGrid(RealGrid):
    """The transform x ↦ H x H, normalised, where H is Sylvester's Hadamard matrix. It is its own inverse."""

    def __init__(self, shape: tuple[int, int]) -> None:
        self.frequency = down, across = self.frequencies(shape)
        self.roughness = 4 * (down + across).astype(np.float32)

    def transform(self, picture: Array) -> Array:
        if picture.dtype.kind == "c":
            return np.asarray(self.transform(picture.real) + 1j * self.transform(picture.imag))
        scaled = np.multiply(picture, 1 / math.sqrt(picture.size), order="C")
        return _butterflies(scaled.ravel()).reshape(picture.shape)

    @staticmethod
    def frequencies(shape: tuple[int, ...]) -> tuple[Array, Array]:
        down, across = (sign_changes(side) / side for side in shape)
        return down[:, None], across


def sign_changes(side: int) -> Array:
    """The sequency of each row of Sylvester's matrix: how often it changes sign."""
    changes = np.zeros(1, np.intp)
    while len(changes) < side:  # a row is followed by itself or its negative, and the seam may add a change
        changes = np.r_[2 * changes + changes % 2, 2 * changes + 1 - changes % 2]
    return changes


def natural_indices(shape: tuple[int, int], order: str) -> Array:
    """The flat index in H x H of each pattern, listed in `order`."""
    if order == "natural":
        return np.arange(shape[0] * shape[1])
    down = sign_changes(shape[0])[:, None]
    across = sign_changes(shape[1])
    sequency = (down * shape[1] + across).ravel()
    pieces = ((down + 1) * (across + 1)).ravel()
    return np.asarray(np.argsort(sequency) if order == "sequency" else np.lexsort((sequency, pieces)))


@kernel
def _butterflies(values: Array) -> Array:
    """H values, which spoils them. Sylvester's matrices nest, so a picture's transform is that of its flat form.

    Every stage has the same geometry (Pease's): it reads neighbours, and writes runs. That vectorises, at any stage.
    """
    n, spare = len(values), np.empty_like(values)
    done = 1
    while 4 * done <= n:
        first, second, third, fourth = spare[: n // 4], spare[n // 4 :], spare[n // 2 :], spare[3 * n // 4 :]
        for i in range(np.uint64(n // 4)):  # unsigned, or each index would be checked for a wrap
            k = _FOUR * i
            a, b, c, d = values[k], values[k + _ONE], values[k + _TWO], values[k + _ONE + _TWO]
            first[i], second[i] = (a + b) + (c + d), (a - b) + (c - d)
            third[i], fourth[i] = (a + b) - (c + d), (a - b) - (c - d)
        values, spare, done = spare, values, 4 * done
    if done == n:
        return values
    for i in range(n // 2):
        spare[i], spare[n // 2 + i] = values[2 * i] + values[2 * i + 1], values[2 * i] - values[2 * i + 1]
    return spare
