"""Judges a support by description length: the nats that it takes to name, less those that it saves on a frame.

The evidence of later frames cannot do that under one matrix. Some support fits any one frame, and if the signal is
still, it then predicts all the rest.
"""

import math

import numpy as np

from sparsestream._filters.sparse_ep import hyperparameters as h
from sparsestream._filters.sparse_ep.frames import Frame, Window, is_same
from sparsestream._filters.sparse_ep.spike_slab import Outcome, Track
from sparsestream._solvers.linalg import energy, log_weight


def overfit(track: Track, window: Window) -> float:
    """How far a crowded support falls short of paying for itself, under a matrix that repeats.

    A signal that moves shows its support again in each further principal component of the frames. And a support that
    once paid for itself, and has grown since with no fall in the noise, has paid for each birth as it came.
    """
    frame, noise = window[-1], track.noise.variance
    (m, n), count = frame.a.shape, float(track.inclusion.sum())
    if not frame.is_repeat or m >= n or count <= h.FULLEST * m or 4 * noise >= track.proven_noise:
        return 0.0
    frames = np.array([past.y for past in window if is_same(past.a, frame.a)])
    snrs = np.linalg.svd(frames, compute_uv=False)[1:] ** 2 / (2 * m * noise)  # noise alone gives up to about 2
    further = log_weight(frame.y.dtype) * max(m - count, 0) * float(np.log(np.maximum(snrs, 1)).sum())
    return max(_length(count, noise, frame) - further - h.OVERFIT_LEEWAY * m, 0)


def with_proof(track: Track, frame: Frame) -> Track:
    """With its `proven_noise` brought up to date."""
    noise = track.noise.variance
    is_proven = noise < track.proven_noise and _length(float(track.inclusion.sum()), noise, frame) < -2 * h.DECISIVE
    return track._replace(proven_noise=noise) if is_proven else track


def shorter(held: Outcome | None, rival: Outcome | None, frame: Frame) -> Outcome | None:
    """The rival only if it describes the frame clearly better."""
    return rival if _fitted_length(rival, frame) < _fitted_length(held, frame) - 2 * h.DECISIVE else held


def _fitted_length(outcome: Outcome | None, frame: Frame) -> float:
    """With the noise that its own residual shows, as two fits may have learnt very different ones."""
    if outcome is None:
        return math.inf
    on, m = outcome.track.inclusion > 0.5, len(frame.y)
    if (count := int(on.sum())) > h.FULLEST * m:
        return math.inf
    misfit = energy(frame.y - frame.a.forward(outcome.track.mean * on))
    return _length(count, misfit / (m - count), frame)


def _length(count: float, noise: float, frame: Frame) -> float:
    m, n = frame.a.shape
    snr = max(energy(frame.y) / m / (noise + 1e-300), 1)
    naming = math.lgamma(n + 1) - math.lgamma(count + 1) - math.lgamma(max(n - count, 0) + 1)
    return naming - log_weight(frame.y.dtype) * max(m - count, 0) * math.log(min(snr, 1e14))
