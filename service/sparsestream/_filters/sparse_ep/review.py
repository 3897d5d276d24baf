"""Checks a track against rivals fitted from nothing, and says which to go on with."""

import math
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from sparsestream._filters.problem import Problem, Variances
from sparsestream._filters.sparse_ep import compressible, spike_slab
from sparsestream._filters.sparse_ep.discovery import Discovery, discover, sample
from sparsestream._filters.sparse_ep.spectrum import Spectrum, fit_spectrum
from sparsestream._filters.sparse_ep.window import Past, View, Window, readings_of

Track: TypeAlias = spike_slab.Track | compressible.Track

_DECISIVE = 5.0  # nats
_WITHIN_REACH = 25.0  # nats that sampling may add to a fit


@dataclass(frozen=True)
class Reviewer:
    problem: Problem
    stated: Variances
    seed: int

    def afresh(self, frame: Past) -> tuple[Track, Past]:
        """The best account of one frame alone, as at the start of a stream or after a cut."""
        view = View(frame.a, frame.y)
        found = discover([view], self.stated)
        spectrum = fit_spectrum([view], self.problem.basis.frequency, self.stated.noise)
        to_beat = max(frame.log_evidence, -math.inf if spectrum is None else spectrum.log_evidence)
        if found.log_evidence > to_beat - _WITHIN_REACH:
            found = sample(found, view, self.stated, self.seed)
        if spectrum is not None and spectrum.log_evidence > found.log_evidence:
            return self._replay_compressible(spectrum, (frame,)), frame._replace(log_evidence=spectrum.log_evidence)
        moments = spike_slab.if_on(1 - found.on, found.mean, found.variance)
        track = spike_slab.start(*moments, found.amplitude, found.noise, self.stated)
        return track, frame._replace(log_evidence=found.log_evidence)

    def in_hindsight(self, track: Track, window: Window) -> tuple[Track, Window, bool]:
        """Fit the whole window at once. The flag says whether that overturned the track."""
        readings = readings_of(window)
        views, founds = readings[0], [discover(views, self.stated) for views in readings]
        spectrum = fit_spectrum(views, self.problem.basis.frequency, self.stated.noise)
        was_compressible = isinstance(track, compressible.Track)
        if spectrum is not None:
            lead = spectrum.log_evidence - founds[0].log_evidence
            if isinstance(track, compressible.Track) and lead > -_DECISIVE:
                return replace(track, law=spectrum.variance, noise=spectrum.noise), window, False
            if lead > _DECISIVE:
                return self._replay_compressible(spectrum, window), window, True
        rivals = [self._replay_sparse(found, window) for found in founds]
        rival, replayed = max(rivals, key=lambda rival: _log_evidence(rival[1]))
        if was_compressible:
            return rival, replayed, True
        lead = _log_evidence(replayed) - _log_evidence(window)
        return (rival, replayed, lead > 2 * _DECISIVE) if lead > 0 else (track, window, False)

    def _replay_sparse(self, found: Discovery, window: Window) -> tuple[Track, Window]:
        on, n = np.clip(found.on, 1e-12, 0.99), self.problem.size
        mean, variance = np.zeros(n, self.problem.dtype), np.full(n, found.amplitude)
        track = spike_slab.start(on, mean, variance, found.amplitude, found.noise, self.stated)
        replayed: list[Past] = []
        for past in window:
            if replayed:
                track = spike_slab.predict(track, past.steps, self.problem)
            track, log_evidence, *_ = spike_slab.update(track, past.a, past.y, self.stated, self.seed)
            # The rival chose its support after seeing these frames, and pays for that.
            fee = 0.0 if replayed else found.description_length
            replayed.append(past._replace(log_evidence=log_evidence - fee))
        return track, tuple(replayed)

    def _replay_compressible(self, spectrum: Spectrum, window: Window) -> Track:
        track = compressible.start(spectrum, self.problem.dtype)
        for index, past in enumerate(window):
            if index:
                track = compressible.predict(track, past.steps, self.problem, self.stated)
            track, _ = compressible.update(track, past.a, past.y)
        return track


def _log_evidence(window: Window) -> float:
    return sum(past.log_evidence for past in window)
