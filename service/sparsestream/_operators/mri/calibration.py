"""Self-calibration: the coil maps are estimated from the stream itself.

Each map is a spline, fitted by least squares so that map · picture matches its coil's image. At first the picture is a
low-pass image of all the k-space so far, and ESPIRiT sharpens that guess where whole lines allow. Once the centre of
k-space is filled, the picture is the filter's last estimate, and a coil's image is that estimate corrected by the new
frame. So the picture and the maps are fitted alternately.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy import fft, linalg

from sparsestream._model.arrays import Array
from sparsestream._operators.mri.espirit import KERNEL, eigenmaps
from sparsestream._operators.mri.grid import FourierGrid, around_centre, centred
from sparsestream._operators.mri.samples import Samples

_KNOTS = 14  # along a side
_SMOOTHING = 1e-2  # the weight of the splines' bending energy, relative to the data's mean weight
_MOST_COILS = 12  # virtual coils after compression
_COMPRESSION_LOSS = 2e-3  # the share of energy that coil compression may drop

# The first calibration
_CALIBRATION_RADIUS = 10  # samples on each side of the centre of k-space that make a good calibration region
_WIDEST_RADIUS = 16  # of the region that ESPIRiT is given
_EIGENMAP_SIDE = 64  # pixels, about, at which its maps are found
_MOST_GATHERED = 32  # frames to wait for that region to fill
_ROUNDS = 3  # of fitting the picture and the maps alternately
_EARLY_FILL = 0.78  # the share of the region that must be filled before its holes are inpainted
_LATE_FILL = 0.55  # the share that is enough after `_EARLY_FRAMES` frames
_EARLY_FRAMES = 6
_INPAINTING_ROUNDS = 24  # fits of the maps while inpainting
_PROJECTIONS = 4  # projections onto the maps and the data, for each such fit

# Later refinement
_WARM_UP_FRAMES = 16  # the maps are refined in each of this many frames at first
_REFINE_PERIOD = 8  # and then once in this many
_REFINE_STEP = 0.5  # the largest step towards a new frame's coil images
_USUAL_RESIDUAL = 0.25  # the relative residual at which that step is halved


class Calibration(NamedTuple):
    mix: Array | None
    """(virtual coils, C): the coil compression matrix, or None if the coils are not compressed."""
    splines: Array
    """(virtual coils, knots, knots): the B-spline coefficients of each map."""
    gathered: Samples | None
    """The samples of every frame so far. None once they have filled the centre of k-space."""
    frames: int
    """The number of frames in `gathered`. Once that is None, the number of frames since."""

    @property
    def is_due(self) -> bool:
        """Whether to refine the maps in this frame."""
        return self.frames <= _WARM_UP_FRAMES or not self.frames % _REFINE_PERIOD

    def compress(self, samples: Samples) -> Samples:
        return samples if self.mix is None else samples._replace(y=np.tensordot(self.mix, samples.y, 1))

    def maps(self, shape: tuple[int, int]) -> Array:
        """(virtual coils, H, W): the coil maps, with a root sum of squares of 1."""
        return _normalise(_evaluate(self.splines, shape))


def first_guess(samples: Samples, before: Calibration | None, shape: tuple[int, int]) -> tuple[Calibration, Samples]:
    """Calibrate from this frame and those gathered before it. Also returns all their samples, as one frame."""
    earlier = before and before.gathered
    samples = samples.merged_with(earlier) if earlier else samples
    frames = 1 if before is None else before.frames + 1
    mix = _coil_compression(samples.y)
    gathered = samples._replace(y=samples.y.copy(), where=samples.where.copy())
    guess = Calibration(mix=mix, splines=np.empty(0), gathered=gathered, frames=frames)
    compressed = guess.compress(samples).y
    y = np.nan_to_num(compressed)
    scan, readings = samples._replace(y=compressed).scan(FourierGrid(np.ones((len(y), *shape))), np.abs(y).max() or 1)
    filled = scan.density > 0.2
    radius = _filled_radius(filled)
    measured = scan.coil_pictures(np.nan_to_num(readings))
    maps = _normalise(_low_pass(measured, np.full(2, 2)))
    images = _low_pass(measured, np.maximum(radius, 3))
    for _ in range(_ROUNDS):
        splines = _fit_splines(images, np.sum(maps.conj() * images, axis=0))
        maps = _normalise(_evaluate(splines, shape))
    if samples.is_cartesian and radius.min() > KERNEL:
        splines = _fit_to_eigenmaps(maps, measured, np.abs(np.sum(maps.conj() * images, axis=0)), radius)
    wanted = np.minimum(_CALIBRATION_RADIUS, np.array(shape) // 4)
    if (radius >= wanted).all():
        return Calibration(mix=mix, splines=splines, gathered=None, frames=0), samples
    centre = fft.fftshift(filled)[
        tuple(slice(n // 2 - half, n // 2 + half + 1) for n, half in zip(shape, wanted, strict=True))
    ]
    stalled = frames >= _MOST_GATHERED or (earlier and earlier.y.shape == samples.y.shape and radius.min() > 3)
    if not (stalled or centre.mean() >= (_EARLY_FILL if frames < _EARLY_FRAMES else _LATE_FILL)):
        return guess._replace(splines=splines), samples
    splines = _fit_with_inpainting(splines, measured, filled, 2 * np.maximum(wanted, 1))
    return Calibration(mix=mix, splines=splines, gathered=None, frames=0), samples


def _fit_to_eigenmaps(guess: Array, measured: Array, brightness: Array, radius: Array) -> Array:
    """A low-pass image blurs the maps along with the picture, which ESPIRiT does not."""
    centre = centred(measured.copy(), (1, 2))
    for axis, half in enumerate(np.minimum(radius, _WIDEST_RADIUS).astype(int), 1):
        centre = around_centre(centre, axis, 2 * half - 1)
    step = -(-np.array(brightness.shape) // _EIGENMAP_SIDE)
    down, across = (
        np.linspace(0, side - 1, side // each).round().astype(int)
        for side, each in zip(brightness.shape, step, strict=True)
    )
    coarse, brightness = guess[:, down][:, :, across], brightness[down][:, across]
    places = [(kept - side // 2) / side for kept, side in zip((down, across), guess.shape[1:], strict=True)]
    return _fit_splines(eigenmaps(centre, coarse, *places) * brightness, brightness)


def _fit_with_inpainting(splines: Array, measured: Array, filled: Array, radius: Array) -> Array:
    """Fit the maps to a wider centre of k-space, alternately filling its holes with what the maps predict there."""
    shape = np.minimum(4 * radius, filled.shape)
    centre = np.ix_(*(fft.fftfreq(side, 1 / side).round().astype(int) for side in shape))
    known = fft.fft2(measured)[:, *centre]
    filled = filled[centre]
    spectra = known
    for _ in range(_INPAINTING_ROUNDS):
        maps = _normalise(_evaluate(splines, tuple(shape)))
        for _ in range(_PROJECTIONS):
            spectra = np.where(filled, known, fft.fft2(maps * np.sum(maps.conj() * fft.ifft2(spectra), axis=0)))
        images = fft.ifft2(spectra)
        splines = _fit_splines(images, np.sum(maps.conj() * images, axis=0))
    return splines


def refined(calibration: Calibration, samples: Samples, grid: FourierGrid, picture: Array) -> Calibration:
    """Refit the maps to a new frame. `picture` must predate it, or it would have absorbed the maps' errors."""
    if not (peak := float(np.abs(picture).max())):
        return calibration
    scan, readings = calibration.compress(samples).scan(grid, peak)
    picture = (picture / peak).astype(np.complex64)
    residual = np.nan_to_num(readings) - scan.forward(picture)
    # A large residual comes from sudden motion or a change of scene, and says little about the coils.
    relative_residual = np.linalg.norm(residual) / np.linalg.norm(np.nan_to_num(readings))
    step = _REFINE_STEP / (1 + (relative_residual / _USUAL_RESIDUAL) ** 4)
    correction = scan.coil_pictures(residual)
    # What all coils share is a change of the picture, such as the phase of flow, which the maps must not take up.
    correction -= grid.maps * np.sum(grid.maps.conj() * correction, axis=0)
    images = grid.maps * picture + float(step) * correction
    return calibration._replace(splines=_fit_splines(images, picture))


def _coil_compression(y: Array) -> Array | None:
    """The matrix that projects the coils onto their principal components. None for 8 coils or fewer."""
    if len(y) <= 8:
        return None
    flat = np.nan_to_num(y).reshape(len(y), -1).astype(complex)
    flat /= np.abs(flat).max() or 1
    eigenvalues, eigenvectors = np.linalg.eigh(flat @ flat.conj().T)
    kept = len(y) - int(np.searchsorted(eigenvalues.cumsum(), _COMPRESSION_LOSS * eigenvalues.sum()))
    return np.ascontiguousarray(eigenvectors[:, -min(max(kept, 8), _MOST_COILS) :].conj().T, np.complex64)


def _filled_radius(filled: Array) -> Array:
    """How far k-space is filled, down and across from its centre."""
    bands: list[Any] = [filled.take([0, 1, -1], 1, mode="wrap").all(axis=1), filled[0]]
    return np.array(
        [np.abs(fft.fftfreq(len(band), 1 / len(band)))[~band].min(initial=len(band) // 2) for band in bands]
    )


def _low_pass(images: Array, radius: Array) -> Array:
    down, across = (
        np.cos(np.pi / 2 * np.minimum(np.abs(fft.fftfreq(side, 1 / side)) / (cutoff + 0.5), 1)).astype(np.float32)
        for side, cutoff in zip(images.shape[1:], radius, strict=True)
    )
    return np.asarray(fft.ifft2(fft.fft2(images) * down[:, None] * across))


def _fit_splines(images: Array, picture: Array) -> Array:
    """The splines for which spline · picture is nearest to each coil's image. They stay smooth where it is dark."""
    down, across = map(_b_splines, picture.shape)
    weights = np.abs(picture) ** 2
    scale = 1 / (float(weights.mean()) + 1e-30)
    gram = (_b_spline_products(len(down)).T @ (scale * weights) @ _b_spline_products(len(across))).astype(float)
    knots = down.shape[1], across.shape[1]
    gram = gram.reshape(knots[0], knots[0], knots[1], knots[1]).swapaxes(1, 2).reshape(np.prod(knots), -1)
    targets = (down.T @ (images * (scale * picture.conj())) @ across).reshape(len(images), -1)
    gram += _SMOOTHING * picture.size / len(gram) * _bending_energy(*knots)
    parts = linalg.solve(gram, np.ascontiguousarray(targets.T).view(np.float32), assume_a="pos", check_finite=False)
    return np.ascontiguousarray(parts, np.float32).view(np.complex64).T.reshape(-1, *knots).copy()


def _evaluate(splines: Array, shape: tuple[int, ...]) -> Array:
    return np.asarray(_b_splines(shape[0]) @ (splines @ _b_splines(shape[1]).T))


def _normalise(maps: Array) -> Array:
    """Scale the maps to a root sum of squares of 1 at each pixel."""
    size = np.sqrt(np.sum(maps.real**2 + maps.imag**2, axis=0))
    return np.asarray(maps * (1 / np.maximum(size, 1e-6 * size.max() + 1e-30)))


@lru_cache(maxsize=16)
def _b_splines(side: int) -> Array:
    """(side, knots): cubic B-splines. They do not wrap around, as a coil's field does not."""
    knots = max(min(_KNOTS, side // 2), 4)
    distance = np.abs(np.linspace(1, knots - 2, side)[:, None] - np.arange(knots))
    return np.asarray((np.maximum(2 - distance, 0) ** 3 - 4 * np.maximum(1 - distance, 0) ** 3) / 6, np.float32)


@lru_cache(maxsize=16)
def _b_spline_products(side: int) -> Array:
    return np.asarray(_b_splines(side)[:, :, None] * _b_splines(side)[:, None]).reshape(side, -1)


@lru_cache(maxsize=16)
def _bending_energy(down: int, across: int) -> Array:
    first, second = (np.diff(np.eye(knots), 2, axis=0) for knots in (down, across))
    bending = np.kron(first.T @ first, np.eye(across)) + np.kron(np.eye(down), second.T @ second)
    return np.asarray(bending + 1e-2 * np.eye(down * across))
