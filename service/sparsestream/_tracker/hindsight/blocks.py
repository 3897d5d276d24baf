"""For pictures, a prior that only a whole film allows: each small block of space and time has few large cosines.

It is iterative hard thresholding in overlapping blocks, with a threshold that falls, and a step back towards the
readings after each round. O. G. Guleryuz fills holes in a picture so, in "Nonlinear Approximation Based Image Recovery
Using Adaptive Sparse Reconstructions and Iterated Denoising".
"""

from collections.abc import Sequence

import numpy as np
from scipy import fft

from sparsestream._filters.models.pictures.step import single
from sparsestream._model.arrays import Array
from sparsestream._operators.base import Measurement
from sparsestream._solvers.linalg import energy

_BLOCK = 8  # frames, and pixels on a side
_THRESHOLDS = np.geomspace(3, 0.35, 20)  # on a cosine's square, in multiples of a pixel's expected error
_GRIDS = 4  # of blocks, each at a random shift, in a round
_ITERATIONS = 3  # of conjugate gradients, towards the readings
_WILD = 5.0  # times a frame's usual residual
_UNEXPLAINED = 4.0  # times the usual frame's


def refined(x: Array, std: Array, measurements: Sequence[Measurement], noise: float) -> Array:
    """`noise` is the variance of a reading."""
    error = float(np.median(np.mean(std**2, axis=(1, 2))))
    if not (error > 0 and noise >= 0) or min(x.shape) < _BLOCK // 2:
        return x
    random, unit = np.random.default_rng(0), np.sqrt(error)
    believed = _believed(measurements, x, noise / error)
    for threshold in _THRESHOLDS:
        scaled = single(x / unit)
        totals, weights = zip(*(_shrunk(scaled, threshold, random) for _ in range(_GRIDS)), strict=True)
        x = unit * np.divide(sum(totals), sum(weights), dtype=x.dtype)
        x = np.array([_drawn_to(each, picture) for each, picture in zip(believed, x, strict=True)])
    return x


def _believed(measurements: Sequence[Measurement], x: Array, noisiness: float) -> list[Measurement]:
    """Between the readings and what the pictures give, by the ratio of a reading's noise to a pixel's error.

    Where the filter has set a reading aside, or found an offset or a gain, only its own picture counts.
    """
    fits = [each.a.forward(picture.ravel()) for each, picture in zip(measurements, x, strict=True)]
    residuals = [each.y - fit for each, fit in zip(measurements, fits, strict=True)]
    sizes = np.array([np.median(np.abs(each)) if each.size else 0 for each in residuals])
    usual = np.median(sizes[sizes > 0]) if sizes.any() else 0
    believed = []
    for each, fit, residual, size in zip(measurements, fits, residuals, sizes, strict=True):
        if 0 < size < _UNEXPLAINED * usual:
            row_gain, centred = each.a.gain * x[0].size / len(fit), residual - np.median(residual.real)
            fit = fit + row_gain / (row_gain + noisiness) * centred * (np.abs(residual) < _WILD * size)
        believed.append(each._replace(y=fit))
    return believed


def _shrunk(x: Array, threshold: float, random: np.random.Generator) -> tuple[Array, Array]:
    """Weighted, and with the weights. A block that keeps few cosines counts for more."""
    shifts = random.integers(_BLOCK, size=3)
    padded = np.pad(x, [(k, -(n + k) % _BLOCK) for k, n in zip(shifts, x.shape, strict=True)], "symmetric")
    blocks, within = padded.reshape([side for n in padded.shape for side in (n // _BLOCK, _BLOCK)]), (1, 3, 5)
    cosines = fft.dctn(blocks, axes=within, norm="ortho")
    is_kept = np.abs(cosines) ** 2 > threshold
    is_kept[:, 0, :, 0, :, 0] = True
    weights = np.broadcast_to(1 / is_kept.sum(within, np.float32, keepdims=True), blocks.shape)
    weighted = weights * fft.idctn(cosines * is_kept, axes=within, norm="ortho")
    inside = tuple(slice(k, k + n) for k, n in zip(shifts, x.shape, strict=True))
    return weighted.reshape(padded.shape)[inside], weights.reshape(padded.shape)[inside]


def _drawn_to(measurement: Measurement, picture: Array) -> Array:
    """Towards the nearest picture that gives these readings."""
    y, a, *_ = measurement
    if not y.size:
        return picture
    x = picture.ravel()
    direction = residual = a.adjoint(y - a.forward(x))
    size = first = energy(residual)
    for _ in range(_ITERATIONS):
        if size <= 1e-4 * first:
            break
        product = a.adjoint(a.forward(direction))
        step = size / np.vdot(direction, product).real
        x, residual = x + step * direction, residual - step * product
        direction, size = residual + energy(residual) / size * direction, energy(residual)
    return x.reshape(picture.shape)
