"""What the spokes of a radial scan show of themselves: how far the body reaches, and how late the gradients are.

Delays shift a spoke of direction n by S n, for a symmetric matrix S. Two spokes agree where they really cross, which
gives S. That is the idea of Rosenzweig, Holme and Uecker, "Simple auto-calibrated gradient delay estimation from few
spokes using radial intersections (RING)". Here S is fitted to all the crossings at once.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import fft, optimize

from sparsestream._model.arrays import Array

_LONGEST_DELAY = 6  # samples
_FINE = 16  # points between two samples
_MOST_SPOKES = 48
_STEEPEST_COSINE = 0.75  # of the angle between two spokes whose crossing is clear
_EXPLAINED = 0.6  # a delay is believed if it leaves less than this share of the disagreement
_WARM_UP_FRAMES, _PERIOD = 8, 16  # the delays are estimated in each of the first frames, and then now and again
_FAINT = 3e-3  # of a projection's peak power


class Spoke(NamedTuple):
    """A straight, evenly sampled readout that passes well through the centre of k-space."""

    y: Array
    """(coils, samples)"""
    step: Array
    """(ky, kx) from one sample to the next."""
    centre: float
    """The index at which its trajectory says k = 0."""

    @classmethod
    def of(cls, y: Array, points: Array) -> "Spoke | None":
        count = len(points)
        if count < 4 * _LONGEST_DELAY or not (step := (points[-1] - points[0]) / (count - 1)).any():
            return None
        centre = float(-points[0] @ step / (step @ step))
        astray = np.abs(points - np.outer(np.arange(count) - centre, step)).max()
        is_spoke = astray < 0.05 * np.hypot(*step) and count / 5 < centre < 4 * count / 5
        return cls(y, step, centre) if is_spoke and np.isfinite(y).all() else None

    @property
    def direction(self) -> Array:
        return np.asarray(self.step / np.hypot(*self.step))

    @property
    def reach(self) -> float:
        """How far the body extends from the middle, along this spoke. The whole readout's field of view is 1."""
        power = np.sum(np.abs(fft.ifft(self.y.astype(complex), norm="ortho")) ** 2, axis=0)
        outer = np.argsort(-np.abs(np.arange(len(power)) - self.centre))[: len(power) // 4]
        noise = np.median(np.sum(np.abs(self.y[:, outer].astype(complex)) ** 2, axis=0))
        power = (power + np.roll(power, 1) + np.roll(power, -1)) / 3
        return float(np.abs(fft.fftfreq(len(power)))[power > _FAINT * power.max() + 4 * noise].max(initial=0))


def spokes_of(readouts: Iterable[tuple[Array, Array]]) -> list[Spoke]:
    """From each readout's samples and their (ky, kx). There are none unless all of them are spokes."""
    spokes = [Spoke.of(y, points) for y, points in readouts]
    return [each for each in spokes if each] if all(spokes) else []


class Delays:
    """A running estimate of S, in samples."""

    def __init__(self) -> None:
        self.matrix: Array = np.zeros((2, 2))
        self._frames = self._crossings = 0

    def __str__(self) -> str:
        down, across = self.matrix.diagonal()
        found = f"gradient delays of {across:.2f} samples along x and {down:.2f} along y"
        return f"{found} were corrected (--no-gradient-delays)"

    def corrected(self, readouts: list[tuple[Array, Array]]) -> list[Array]:
        """The points at which a frame's readouts were really taken."""
        is_due = self._frames < _WARM_UP_FRAMES or not self._frames % _PERIOD
        self._frames += 1
        if is_due and (found := _estimate(spokes_of(readouts[:_MOST_SPOKES]))):
            self._crossings += found[1]
            self.matrix = self.matrix + (found[0] - self.matrix) * found[1] / self._crossings
        if not self.matrix.any():
            return [points for _, points in readouts]
        return [points + self.matrix @ (points[-1] - points[0]) / max(len(points) - 1, 1) for _, points in readouts]


def _estimate(spokes: list[Spoke]) -> tuple[Array, int] | None:
    """S, and the number of crossings that it rests on."""
    directions = np.reshape([each.direction for each in spokes], (-1, 2))
    cosines = np.abs(directions @ directions.T)
    first, second = np.nonzero(np.triu(cosines < _STEEPEST_COSINE))
    if len(first) < 2 or not (size := max(np.abs(each.y).max() for each in spokes)):
        return None
    squarest = np.argsort(cosines[first, second], kind="stable")[: 2 * len(spokes)]
    first, second = first[squarest], second[squarest]
    middles = np.array([_middle(each) for each in spokes]) / size
    # Spokes i and j cross where (a n + S n)_i = (a n + S n)_j.
    solvers = np.linalg.inv(np.stack([directions[first], -directions[second]], axis=2))
    apart = directions[second] - directions[first]

    def disagreement(entries: Array) -> Array:
        along = np.einsum("pij,pj->ip", solvers, apart @ _symmetric(entries))
        one, other = _at(middles, first, along[0]), _at(middles, second, along[1])
        return np.asarray((one - other).ravel() / (np.linalg.norm([one, other]) + 1e-30)).view(float)

    def misfit(entries: Array) -> float:
        return float(np.sum(disagreement(entries) ** 2))

    start = min(
        (delay * np.array([1, 1, 0]) for delay in np.arange(1 - _LONGEST_DELAY, _LONGEST_DELAY, 0.25)), key=misfit
    )
    fitted = optimize.least_squares(disagreement, start + 1e-2, diff_step=1e-3, max_nfev=20).x
    is_real = misfit(fitted) < _EXPLAINED * misfit(np.zeros(3)) and np.abs(fitted).max() > 0.02
    return _symmetric(fitted) * is_real, len(first)


def _middle(spoke: Spoke) -> Array:
    """(places, coils): the spoke's middle, finely interpolated as a signal of its own field of view."""
    places = spoke.centre + np.arange(-_LONGEST_DELAY * _FINE, _LONGEST_DELAY * _FINE + 1) / _FINE
    return np.asarray(np.sinc(places[:, None] - np.arange(spoke.y.shape[1])) @ spoke.y.T.astype(complex))


def _at(middles: Array, spokes: Array, offsets: Array) -> Array:
    places = np.clip((offsets + _LONGEST_DELAY) * _FINE, 0, middles.shape[1] - 1.001)
    below = places.astype(int)
    return np.asarray(
        middles[spokes, below] + (places - below)[:, None] * (middles[spokes, below + 1] - middles[spokes, below])
    )


def _symmetric(entries: Array) -> Array:
    return np.array([[entries[0], entries[2]], [entries[2], entries[1]]])
