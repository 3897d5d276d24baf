"""The daily cycle: its period, found from the stream, and each node's usual value at each time of day."""

from typing import NamedTuple

import numpy as np
import scipy.fft

from sparsestream._filters.field_kf import hyperparameters as h
from sparsestream._model.arrays import Array

_PAGE = 32  # steps. Only the newest page is copied when a step is added
_SHORTEST = 6
_MULTIPLES = np.arange(1, 9)[:, None]


class Cycle(NamedTuple):
    origin: Array
    """Taken from every value, and `unit` divides it, so that single precision holds any stream."""
    unit: float
    pages: tuple[Array, ...] = ()
    """A row for each step, with every node's estimate and then the probes' readings. NaN where there was no frame."""
    end: int = 0
    """The step after the last row."""
    period: int = 0
    """0 while none is known."""

    def profile(self, step: int) -> Array:
        """The mean of the last cycles' values at this step's phase. NaN if there are none."""
        n = len(self.origin)
        rows = []
        if self.period:
            length = _PAGE * (len(self.pages) - 1) + len(self.pages[-1])
            ahead = step - self.end
            latest = length + min(ahead, ahead % self.period) - self.period
            rows = [self.pages[at // _PAGE][at % _PAGE] for at in range(latest, -1, -self.period)[: h.CYCLES]]
        values = np.array(rows).reshape(len(rows), n + len(_probes(n)))[:, :n]
        known, weights = np.isfinite(values), h.CYCLE_MEMORY ** np.arange(len(rows))
        return np.asarray(self.origin + self.unit * (weights @ np.where(known, values, 0)) / (weights @ known))

    def after(self, step: int, estimates: Array, readings: Array) -> "Cycle":
        if step < self.end:
            return self
        n, probes = len(estimates), _probes(len(estimates))
        kept = max(min(h.HISTORY, h.HISTORY_NUMBERS // n), 2 * _PAGE)
        missed = step - self.end
        rows = np.full((1 + missed * (missed < kept), n + len(probes)), np.nan, np.float32)
        rows[-1, :n], rows[-1, n:] = (estimates - self.origin) / self.unit, (readings - self.origin)[probes] / self.unit
        pages = self.pages if missed < kept else ()
        rows = np.concatenate([*pages[-1:], rows])
        pages = (*pages[:-1], *(rows[at : at + _PAGE] for at in range(0, len(rows), _PAGE)))[-kept // _PAGE :]
        every = h.SEARCH_EVERY * (1 + len(pages) // 16)
        is_due = (step + 1) // every > self.end // every
        period = _period(np.concatenate([page[:, n:] for page in pages])) if is_due else self.period
        return self._replace(pages=pages, end=step + 1, period=period)


def _probes(nodes: int) -> Array:
    return np.arange(0, nodes, -(-nodes // h.PROBES))


def _period(readings: Array) -> int:
    """The lag whose multiples stand highest above their surroundings in the autocorrelation, or 0 if none does."""
    steps, known = len(readings), np.isfinite(readings.T)
    lags = np.arange(_SHORTEST, int(steps / 2.5))
    if not len(lags):
        return 0
    counts = np.maximum(known.sum(axis=1, keepdims=True), 1).astype(np.float32)
    values = np.where(known, readings.T, 0)
    values = known * (values - values.sum(axis=1, keepdims=True) / counts)
    values /= np.sqrt((values**2).sum(axis=1, keepdims=True) / counts) + 1e-30
    length = scipy.fft.next_fast_len(2 * steps, real=True)
    spectra = scipy.fft.rfft(np.array([values, known], np.float32), length)
    products, pairs = scipy.fft.irfft((np.abs(spectra) ** 2).sum(axis=1), length)[:, :steps]
    # Under polling, most lags have no pair of readings. Left at 0, they would make the schedule look like a cycle.
    paired = np.flatnonzero((pairs > 0.5) | (np.arange(steps) == 0))
    correlation = np.interp(np.arange(steps), paired, np.nan_to_num(products / np.maximum(pairs, 1))[paired])

    area, reach = np.concatenate([[0], np.cumsum(correlation)]), lags // 4
    fits = _MULTIPLES * lags < steps - lags // 2
    at = np.where(fits, _MULTIPLES * lags, lags)
    lift = fits * (correlation[at] - (area[at + reach + 1] - area[at - reach]) / (2 * reach + 1))
    strength = lift.sum(axis=0) / np.sqrt(len(_MULTIPLES) * fits.sum(axis=0)) * (lift[:2].min(axis=0) > 0)
    return int(lags[strength.argmax()]) if strength.max() > h.LEAST_LIFT else 0
