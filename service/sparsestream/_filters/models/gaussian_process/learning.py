"""Learns a Gaussian process's scales: from one frame by MacKay's fixed point, and over time by the prediction error."""

import math
from typing import NamedTuple

import numpy as np

from sparsestream._filters.models.base import QUIETEST, Readings
from sparsestream._model.arrays import Array
from sparsestream._solvers.linalg import energy, log_weight, whitener

# Set on simulated streams.
_FIRST_ITERATIONS = 20
_FIRST_NOISE = 0.01  # of the readings' power, from where those iterations start
_INDIFFERENCE, _NOISE_INDIFFERENCE = 0.1, 2.0  # degrees of freedom. With fewer, a kernel or the noise hardly moves
_UNSEEN = 0.3  # degrees of freedom
_FAINTEST = 1e-7  # of the largest scale

_FIRST_STEP = 0.01  # a step's variance over the signal's
_SHARED_DOUBT, _OWN_DOUBT = 9.0, 2.0  # the first variances of the steps' log scales: of all together, and of each
_REVERSION_DOUBT, _NOISE_DOUBT = 0.01, 4.0
_DRIFT = 2e-3  # the share of those variances that comes back in a frame
_LONGEST_STRIDE = 1.5  # of a log scale in a frame
_PLAIN = 2.0  # standard deviations, which chance seldom reaches
_CALL_MEMORY = 0.95
_REVIVAL = 0.2  # the stride of a log scale, for each standard deviation by which the call for it is more than plain
_FASTEST_REVERSION = 3.0
_MOVES_SPAN = 60  # frames
_MOVES_SCALES = 1e-3, 0.1, 0.7  # the least, the first and the most. At 1 that kernel would feed on itself


def first_scales(
    grams: Array, shares: Array, error: Array, outside: Array, readings: Readings, most_noise: float
) -> tuple[Array, float]:
    """The likeliest scales and noise for one frame. What it leaves open stays in the proportions of `shares`."""
    size = max(energy(error), QUIETEST * energy(readings.y), 1e-290)
    is_stated, spare = not math.isnan(readings.stated_noise), len(readings.y) - len(error)
    noise = readings.stated_noise if is_stated else _FIRST_NOISE * size / len(readings.y)
    scales = shares * size / (shares @ np.trace(grams, axis1=1, axis2=2).real + 1e-300)
    identity = np.eye(len(error))
    for _ in range(_FIRST_ITERATIONS):
        scales, determined, misfit, freedom = mackay_step(scales, grams, noise * identity, error)
        if not is_stated:
            misfit, freedom = noise**2 * misfit + energy(outside), noise * freedom + spare
            noise = min((misfit + _NOISE_INDIFFERENCE * noise) / (freedom + _NOISE_INDIFFERENCE), most_noise)
            noise = max(noise, QUIETEST * readings.power)
    for finer in reversed(range(len(scales) - 1)):  # detail too fine to be seen has no more than the next coarser
        if determined[finer] < _UNSEEN:
            scales[finer] = min(scales[finer], scales[finer + 1] * shares[finer] / shares[finer + 1])
    return scales, noise


def mackay_step(scales: Array, grams: Array, rest: Array, error: Array) -> tuple[Array, Array, float, float]:
    """One step towards the likeliest scales s, for an error of covariance C = rest + Σ s_j G_j.

    Also gives each scale's degrees of freedom; and |C⁻¹ e|² and the trace of C⁻¹, which do the same for the noise.
    """
    white = whitener(rest + (scales @ grams.reshape(len(grams), -1)).reshape(rest.shape))
    precision = white.conj().T @ white
    weighted = precision @ error
    fitted = scales * ((grams @ weighted) @ weighted.conj()).real
    freedom = scales * (grams.reshape(len(grams), -1) @ precision.conj().ravel()).real
    scales = scales * (fitted + _INDIFFERENCE) / (freedom + _INDIFFERENCE)
    return np.maximum(scales, _FAINTEST * scales.max()), freedom, energy(weighted), float(np.trace(precision).real)


class Whitened(NamedTuple):
    """A frame, with each row divided by the root of the innovation's covariance."""

    innovation: Array  # (R,)
    a: Array  # (R, K)
    cross: Array  # (R, K): A P
    grams: Array  # (J, R, R): each A K_j Aᴴ
    pushes: Array  # (J, K): each K_j Aᴴ e, by which a step of that kernel would move the mean
    noise: Array  # (R, R): the noise's share of the innovation's covariance, or 0 if that was stated
    spare: int  # readings that a tall matrix leaves to the noise alone


class Dynamics(NamedTuple):
    """φ and ρ, learnt by the recursive prediction error method (Ljung and Söderström).

    The covariance's derivative by φ_j is taken as K_j times the frames that the filter remembers. The referee learns
    σ², but it has a place here too, as one frame can hardly tell more noise from larger steps.
    """

    scales: Array  # (J,): φ
    fitted_reversion: float
    """−log ρ, before it is tested against chance."""
    moves: Array  # (K, K): the last kernel, a running mean of the outer products of the mean's own corrections
    doubt: Array  # (J + 2, J + 2): the covariance of log φ, the reversion and log σ²
    sensitivity: Array  # (J + 1, K): the mean's derivative by log φ and the reversion, for one remembered frame
    calls: Array | float = 0.0
    """For each kernel, a running score test of whether it should be larger, in standard deviations."""
    frames: int = 0

    @classmethod
    def untaught(cls, initial: Array, mean: Array) -> "Dynamics":
        scales, moves = np.append(_FIRST_STEP * initial, _MOVES_SCALES[1]), np.zeros((len(mean), len(mean)), mean.dtype)
        return cls(scales, 0.0, moves, _first_doubt(len(scales)), np.zeros((len(scales) + 1, len(mean)), mean.dtype))

    @property
    def reversion(self) -> float:
        return self.fitted_reversion * (self.fitted_reversion > _PLAIN * math.sqrt(self.doubt[-2, -2]))

    def moved(self, steps: float, departure: Array) -> "Dynamics":
        """`departure` is the mean's from its level."""
        sensitivity = self.sensitivity.copy()
        sensitivity[-1] -= steps * departure
        return self._replace(sensitivity=math.exp(-self.reversion * steps) * sensitivity)

    def after(self, frame: Whitened, steps: float, is_determined: bool) -> "Dynamics":
        """One step of Gauss and Newton, as a Kalman filter on the parameters would take it.

        Only the corrections of a state that `is_determined` show how it moves.
        """
        frames, sizes = self.frames + 1, steps * self.scales
        gradient, information = self._score(frame, sizes, frames)
        doubt = self.doubt + _DRIFT * (_first_doubt(len(sizes)) - self.doubt)
        doubt = np.linalg.solve(np.eye(len(doubt)) + doubt @ information, doubt)
        stride = doubt @ gradient
        stride /= max(np.abs(stride).max() / _LONGEST_STRIDE, 1)

        # The gradient by a log scale vanishes with that scale, but a score test still sees that it is too small.
        call = np.clip(gradient[:-2] / (np.sqrt(information.diagonal()[:-2]) + 1e-300), -3, 3)
        calls = _CALL_MEMORY * self.calls + math.sqrt(1 - _CALL_MEMORY**2) * call
        stride[:-2] += _REVIVAL * np.maximum(calls - _PLAIN, 0)
        scales = self.scales * np.exp(stride[:-2])
        scales[:-1] = np.maximum(scales[:-1], max(_FAINTEST * scales[:-1].max(), 1e-300))
        scales[-1] = min(max(scales[-1], _MOVES_SCALES[0]), _MOVES_SCALES[2])

        sensitivity = self.sensitivity.copy()
        sensitivity[:-1] += sizes[:, None] * frame.pushes
        sensitivity -= sensitivity @ frame.a.T @ frame.cross.conj()
        correction, rate = frame.innovation @ frame.cross.conj(), 1 / min(frames + _MOVES_SPAN / 4, _MOVES_SPAN)
        return Dynamics(
            scales=scales,
            fitted_reversion=min(max(self.fitted_reversion + float(stride[-2]), 0.0), _FASTEST_REVERSION),
            moves=(1 - rate) * self.moves + np.outer(rate * is_determined / steps * correction, correction.conj()),
            doubt=(doubt + doubt.T) / 2 + np.outer(stride, stride),  # while they move, they are not yet known
            sensitivity=sensitivity,
            calls=calls,
            frames=frames,
        )

    def _score(self, frame: Whitened, sizes: Array, frames: int) -> tuple[Array, Array]:
        """The gradient of the frame's log evidence by each parameter, and Fisher's information."""
        e, w = frame.innovation, log_weight(frame.innovation.dtype)
        grams = sizes[:, None, None] * frame.grams
        renewed = float(np.trace(grams.sum(axis=0)).real) / (np.vdot(frame.a, frame.cross).real + 1e-300)
        memory = max(1 / (2 * renewed + 3 / frames), 1)  # as in the steady state, or since a start from a wide prior

        # The derivatives of the innovation's mean and covariance.
        shifts = np.vstack([self.sensitivity @ frame.a.T, np.zeros(len(e))])
        shifts[:-2] *= memory
        spreads = np.concatenate([memory * grams, [0 * frame.noise, frame.noise]]).reshape(len(shifts), -1)
        gradient = w * (2 * shifts @ e.conj() + spreads @ (np.outer(e.conj(), e) - np.eye(len(e))).ravel()).real
        information = w * (2 * shifts @ shifts.conj().T + spreads @ spreads.conj().T).real
        information[-1, -1] += w * frame.spare
        return gradient, information


def _first_doubt(kernels: int) -> Array:
    doubt = np.diag([_OWN_DOUBT] * kernels + [_REVERSION_DOUBT, _NOISE_DOUBT])
    doubt[:-2, :-2] += _SHARED_DOUBT
    return doubt
