"""`cskf`: the CS-embedded Kalman filter. Numbers in brackets are equations of the report.

A. Carmi, P. Gurfil and D. Kanevsky, "A simple method for sparse signal recovery from noisy observations using Kalman
filtering", IBM Research Report, 2008.
"""

import math
from typing import TypeVar

import numpy as np

from sparsestream._compiled import abs2, kernel
from sparsestream._filters.base import Params
from sparsestream._filters.papers.kalman import FullOrder, Gaussian
from sparsestream._filters.problem import Variances
from sparsestream._model.arrays import Array
from sparsestream._model.schema import Count, Positive
from sparsestream._operators.base import Measurement
from sparsestream._solvers.kalman import shrink

_BATCH = 128  # rank-one updates that are applied to the covariance at once


class CskfParams(Params):
    iterations: Count | None = None
    """N_τ: each update is followed by N_τ − 1 pseudo-measurements. By default 100, and up to 800 at low noise."""
    pseudo_noise_std: Positive | None = None
    """√R_ε, or σ: the pseudo-measurement's noise. Less gives a sparser estimate. By default it follows the signal."""


P = TypeVar("P", bound=CskfParams)


class Embedded(FullOrder[P]):
    """A full Kalman update, (12) and (13), followed by repeats of the pseudo-measurement 0 = sign(x)ᴴ x − ε."""

    def update(self, state: Gaussian, measurement: Measurement, variances: Variances) -> Gaussian:
        mean, covariance, _ = self.measurement_update(state, measurement, variances)
        iterations = self.params.iterations or self._default_iterations(measurement, variances)
        pseudo_noise = self._pseudo_noise(mean, iterations, variances)
        for done in range(1, iterations, _BATCH):
            mean, gains = _pseudo_measure(mean, covariance, pseudo_noise, min(_BATCH, iterations - done))
            covariance = shrink(covariance, gains.conj())  # (14d)
        return Gaussian(mean, covariance)

    def measurement_update(self, state: Gaussian, measurement: Measurement, variances: Variances) -> Gaussian:
        return super().update(state, measurement, variances)

    def _pseudo_noise(self, mean: Array, iterations: int, variances: Variances) -> float:
        """R_ε. Together the iterations act as an ℓ1 penalty of weight N_τ |x|₁ / R_ε.

        The default makes that weight inversely proportional to the deviation of one step of the signal.
        """
        if self.params.pseudo_noise_std is not None:
            return self.params.pseudo_noise_std**2
        magnitude = np.abs(mean)
        step_std = max(math.sqrt(variances.process.mean()), float(magnitude.max()) / 50)
        return 8 * math.sqrt(iterations) * float(magnitude.sum()) * step_std + 1e-300

    def _default_iterations(self, measurement: Measurement, variances: Variances) -> int:
        """More at a high SNR, since the jitter that each pseudo-measurement leaves must stay below the noise."""
        snr = float(variances.process.mean()) * measurement.a.gain / variances.noise
        return int(np.clip(20 * snr**0.4, 100, 800))


class Cskf(Embedded[CskfParams]):
    name = "cskf"
    summary = "Carmi et al.'s CSKF: a full Kalman filter, with the ℓ1 norm as a repeated pseudo-measurement."
    params_type = CskfParams


@kernel
def _pseudo_measure(mean: Array, covariance: Array, pseudo_noise: float, count: int) -> tuple[Array, Array]:
    """(14a) to (14c), `count` times. Returns the mean, and the rows G with which the covariance becomes P − Gᵀ Ḡ."""
    mean = mean.copy()
    gains = np.zeros((count, len(mean)), mean.dtype)
    sign = np.zeros_like(mean)
    change = np.zeros_like(mean)
    p_sign = np.zeros_like(mean)
    for step in range(count):
        for i in range(len(mean)):
            new = mean[i] / abs(mean[i]) if abs2(mean[i]) > 0 else 1 + 0 * mean[i]
            change[i] = new - sign[i]
            sign[i] = new
        _add_rows(p_sign, covariance, change)  # keeps p_sign = P sign
        cross = p_sign.copy()
        row = np.conj(sign)
        if step:
            cross -= np.conj(gains[:step] @ row) @ gains[:step]
        innovation_variance = max((row * cross).sum().real, 0.0) + pseudo_noise
        mean -= cross * ((row * mean).sum() * (1 / innovation_variance))
        gains[step] = cross * (1 / np.sqrt(innovation_variance))
    return mean, gains


@kernel
def _add_rows(total: Array, covariance: Array, change: Array) -> None:
    """total += P change. Most signs stay as they were, so only some rows are read, four at a time."""
    rows = np.flatnonzero(change)
    whole = len(rows) - len(rows) % 4
    for k in range(0, whole, 4):
        a = rows[k]
        b = rows[k + 1]
        c = rows[k + 2]
        d = rows[k + 3]
        wa = np.conj(change[a])
        wb = np.conj(change[b])
        wc = np.conj(change[c])
        wd = np.conj(change[d])
        pa = covariance[a]
        pb = covariance[b]
        pc = covariance[c]
        pd = covariance[d]
        for j in range(len(total)):
            total[j] += np.conj(wa * pa[j] + wb * pb[j] + wc * pc[j] + wd * pd[j])
    for i in rows[whole:]:
        total += change[i] * np.conj(covariance[i])
