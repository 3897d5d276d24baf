"""The daily cycle: its period, found from the stream, and each node's usual value at each time of day."""

from typing import NamedTuple

import numpy as np
import scipy.fft

from sparsestream._model.arrays import Array

HISTORY = 4096  # steps
HISTORY_NUMBERS = 2**22  # which shortens it for large networks
_PAGE = 32  # steps. Only the newest page is copied when a step is added
_PROBES = 24  # nodes whose readings are searched for a period
_SEARCH_EVERY = 24  # steps, and more once the history is long
_SHORTEST = 6  # steps
_MULTIPLES = np.arange(1, 9)[:, None]
_LEAST_LIFT = 0.08  # of the autocorrelation at a period, above its surroundings
_CYCLES, _MEMORY = 28, 0.9  # how many are averaged, and the weight of each against the next


class Cycle(NamedTuple):
    pages: tuple[Array, ...] = ()
    """A row for each step, with every node's estimate and then the probes' readings. NaN where there was no frame."""
    end: int = 0
    """The step after the last row."""
    period: int = 0
    """0 while none is known."""
    profile: Array = np.empty(0)
    """The mean of the last cycles' estimates, for each remainder of a step over the period."""

    def after(self, step: int, estimates: Array, readings: Array) -> "Cycle":
        if step < self.end:
            return self
        n, probed = estimates.size, readings[:: -(-len(readings) // _PROBES)]
        kept, missed = max(min(HISTORY, HISTORY_NUMBERS // n), 2 * _PAGE), step - self.end
        rows = np.concatenate([estimates.ravel(), probed], dtype=np.float32)[None]
        if 0 < missed < kept:
            rows = np.pad(rows, [(missed, 0), (0, 0)], constant_values=np.nan)
        pages = self.pages if missed < kept else ()
        rows = np.concatenate([*pages[-1:], rows])
        pages = (*pages[:-1], *[rows[at : at + _PAGE] for at in range(0, len(rows), _PAGE)])[-kept // _PAGE :]
        every = _SEARCH_EVERY * (1 + len(pages) // 16)
        if (step + 1) // every == self.end // every:
            return Cycle(pages, step + 1, self.period, self.profile)
        if not (period := _period(np.concatenate([page[:, n:] for page in pages]))):
            return Cycle(pages, step + 1)
        history = np.concatenate([page[:, :n] for page in pages[-_CYCLES * period // _PAGE - 1 :]])
        profile = np.roll(_profile(history, period), step + 1, axis=0)
        return Cycle(pages, step + 1, period, profile.reshape(period, *estimates.shape))

    def turned(self) -> "Cycle":
        """For time that runs the other way from the last step. Its past is then the last whole cycles, reversed."""
        if not self.period:
            return self
        history = np.concatenate(self.pages)
        history = history[(len(history) - 1) % self.period :][::-1]
        pages = tuple(history[at : at + _PAGE] for at in range(0, len(history), _PAGE))
        mirrored = (2 * (self.end - 1) - np.arange(self.period)) % self.period
        return self._replace(pages=pages, profile=self.profile[mirrored])

    def shrunk(self, ratio: Array) -> "Cycle":
        factors = np.pad(ratio.ravel().astype(np.float32), (0, _PROBES), constant_values=1)
        pages = tuple(page * factors[: page.shape[1]] for page in self.pages)
        return self._replace(pages=pages, profile=self.profile * ratio if self.period else self.profile)


def _profile(history: Array, period: int) -> Array:
    """For the steps that follow the history. One that was never seen lies between its neighbours."""
    cycles = np.pad(history, [(-len(history) % period, 0), (0, 0)], constant_values=np.nan)
    cycles = cycles.reshape(-1, period, history.shape[1])
    weights = _MEMORY ** np.arange(len(cycles))[::-1, None] * np.isfinite(cycles[..., 0])
    total, seen = np.einsum("cp,cpn->pn", weights, np.nan_to_num(cycles, copy=False)), weights.sum(axis=0)
    known = np.flatnonzero(seen)
    if len(known) == period:
        return np.asarray(total / seen[:, None])
    columns = (total[known] / seen[known, None]).T if len(known) else total.T[:, :1]
    return np.transpose(
        [np.interp(np.arange(period), known if len(known) else [0], each, period=period) for each in columns]
    )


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
    return int(lags[strength.argmax()]) if strength.max() > _LEAST_LIFT else 0
