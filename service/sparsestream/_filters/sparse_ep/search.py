"""Starts the two accounts afresh, and says which to go on with."""

import math
from typing import NamedTuple

import numpy as np

from sparsestream._filters.sparse_ep import hyperparameters as h
from sparsestream._filters.sparse_ep import moves, scale_mixture, spike_slab
from sparsestream._filters.sparse_ep.description import overfit, shorter
from sparsestream._filters.sparse_ep.discovery import Discovery, discover
from sparsestream._filters.sparse_ep.frames import LENGTH, Frame, View, Window, views_of
from sparsestream._filters.sparse_ep.spectrum import fit_spectrum
from sparsestream._filters.sparse_ep.spike_slab import Context
from sparsestream._solvers.linalg import energy


class Schedule(NamedTuple):
    """A search is due after `patience` doubtful frames, which doubles with each search that finds nothing better.

    The first few after a fresh start come even if there is no doubt, as a wrong track can be sure of itself.
    """

    patience: int = 1
    waited: float = 0
    searches: int = 0

    def later(self, is_doubtful: bool) -> "Schedule":
        counted = 1 if is_doubtful else (self.searches < h.FIRST_SEARCHES) / h.PATIENCE_IF_SURE
        return Schedule(self.patience, self.waited + counted, self.searches) if counted else self

    @property
    def is_due(self) -> bool:
        return self.waited >= self.patience

    def after_search(self, is_settled: bool) -> "Schedule":
        return Schedule(min(2 * self.patience, h.LONGEST_WAIT) if is_settled else 1, 0, self.searches + 1)


class Contest(NamedTuple):
    """Both accounts after the newest frame, which ends `window`. `log_odds` does not count that frame yet."""

    sparse: spike_slab.Outcome | None
    compressible: scale_mixture.Outcome | None
    log_odds: float
    window: Window
    schedule: Schedule

    def after_shock(self, context: Context) -> "Contest":
        """The newest frame alone, as at the start of a stream or after a cut."""
        frame, sparse, compressible = self.window[-1], self.sparse, self.compressible
        best = max(evidence(sparse), evidence(compressible))
        spectrum = fit_spectrum(frame, context)
        fresh = _from_one_frame(frame, context)
        if frame.a.has_like_columns:
            fresh = shorter(moves.afresh(spectrum.noise, frame, context), fresh, frame)
        is_simpler = _is_simpler(fresh, sparse)
        if is_simpler or evidence(fresh) > evidence(sparse) + h.DECISIVE:
            sparse = fresh
        if evidence(sparse) == -math.inf or frame.a.has_like_columns or not spectrum.is_flat:
            compressible = max(compressible, scale_mixture.afresh(spectrum, frame, context), key=evidence)
        if not is_simpler and max(evidence(sparse), evidence(compressible)) < best + h.DECISIVE:
            return self
        return Contest(sparse, compressible, 0.0, (frame._replace(log_evidence=evidence(sparse)),), Schedule())

    def after_search(self, context: Context) -> "Contest":
        """One search in three starts the scale mixture, unless that is running. The others look for a support."""
        frame, is_long = self.window[-1], len(self.window) >= LENGTH // 2
        # Under a matrix F the support moves, so the frames do not share one.
        if self.compressible is None and (self.schedule.searches % 3 == 1 or context.problem.transition.is_matrix):
            earlier = self.window[-2]
            track = scale_mixture.afresh(fit_spectrum(earlier, context), earlier, context).track
            track = scale_mixture.predict(track, frame.steps, context.problem)
            compressible = scale_mixture.update(track, frame, context)
            return self._replace(compressible=compressible, log_odds=0.0, schedule=self.schedule.after_search(is_long))
        found = discover(views_of(self.window, stack=self.schedule.searches % 2 == 0), context)
        rival, replayed = _replayed(found, self.window[-h.REPLAYED_FRAMES :], context)
        if frame.a.has_like_columns:
            running = self.sparse or self.compressible
            assert running is not None
            fresh = moves.afresh(running.track.noise, frame, context)
            sparse = fresh if evidence(fresh) > evidence(self.sparse) + h.DECISIVE else self.sparse
            return self._replace(sparse=shorter(sparse, rival, frame), schedule=self.schedule.after_search(is_long))
        # The first of those frames only sets the values. The rival chose its support after seeing the rest, and pays.
        compared = len(replayed) - 1
        lead = sum(
            new.log_evidence - old.log_evidence for new, old in zip(replayed[1:], self.window[-compared:], strict=True)
        )
        lead -= found.description_length * compared / len(self.window)
        if self.sparse is not None and not (lead > 0 or _is_simpler(rival, self.sparse)):
            return self._replace(schedule=self.schedule.after_search(is_long))
        is_settled = is_long and (self.sparse is None or lead < 2 * h.DECISIVE)
        window = (*self.window[:-compared], *replayed[1:])
        return Contest(rival, self.compressible, 0.0, window, self.schedule.after_search(is_settled))

    def decided(self) -> tuple[spike_slab.Outcome | None, scale_mixture.Outcome | None, float]:
        """The accounts that are worth going on with, and the log odds."""
        lead = evidence(self.sparse) - evidence(self.compressible)
        lead += h.MOVING_HANDICAP * self.window[-1].a.has_like_columns
        if self.sparse and self.compressible:
            lead -= h.OVERFIT_WEIGHT * overfit(self.sparse.track, self.window)
        if math.isnan(lead):
            raise FloatingPointError("no fit explains the frame")
        log_odds = lead + (h.EVIDENCE_MEMORY * self.log_odds if math.isfinite(self.log_odds) else 0.0)
        if abs(log_odds) < h.HOPELESS:
            return self.sparse, self.compressible, log_odds
        return (self.sparse, None, math.inf) if log_odds > 0 else (None, self.compressible, -math.inf)


def evidence(outcome: spike_slab.Outcome | scale_mixture.Outcome | None) -> float:
    return -math.inf if outcome is None or not math.isfinite(outcome.log_evidence) else outcome.log_evidence


def _is_simpler(rival: spike_slab.Outcome | None, held: spike_slab.Outcome | None) -> bool:
    """Half the coefficients, and no more noise. The evidence misses this, as a crowded support also predicts well."""
    if rival is None or held is None:
        return False
    is_smaller = 1 + rival.track.inclusion.sum() < held.track.inclusion.sum() / 2
    return bool(is_smaller and rival.track.noise.variance < 2 * held.track.noise.variance)


def _from_one_frame(frame: Frame, context: Context) -> spike_slab.Outcome | None:
    found = discover([View(frame.a, frame.y)], context)
    if found.inclusion.sum() > len(frame.y) / 4:
        second = discover([View(frame.a, frame.y)], context, h.SECOND_GUESS)
        found = max(found, second, key=lambda each: each.log_evidence)
    if not energy(frame.y - frame.a.forward(found.mean)) <= 1.01 * energy(frame.y):  # the sweeps have diverged
        return None
    moments = spike_slab.if_on(1 - found.inclusion, found.mean, found.variance)
    track = spike_slab.start(*moments, found.amplitude, found.noise, context)
    is_doubtful = not found.is_clear or found.noise.variance > 0.1 * energy(frame.y) / len(frame.y)
    readings = spike_slab.readings_of(frame, found.mean, 1 - found.inclusion, found.noise.variance * len(frame.y))
    return spike_slab.Outcome(track, found.log_evidence, False, readings, is_doubtful)


def _replayed(found: Discovery, window: Window, context: Context) -> tuple[spike_slab.Outcome, Window]:
    problem, replayed = context.problem, []
    inclusion, mean = np.clip(found.inclusion, 1e-12, 0.99), np.zeros(problem.size, problem.dtype)
    track = spike_slab.start(inclusion, mean, found.amplitude * context.unit, found.amplitude, found.noise, context)
    for place, frame in enumerate(window):
        if place:
            track = spike_slab.predict(track, frame.steps, problem)
        outcome = spike_slab.update(track, frame, context, h.TRACKING_SWEEPS // 3)
        track = outcome.track
        replayed.append(frame._replace(log_evidence=evidence(outcome)))
    return outcome, tuple(replayed)
