"""Lets the sparse account's support move to like columns, as under a blur or across an antenna array.

There, EP follows only a support that stays put, and a stale support goes on explaining the frames with values that
cancel. So each frame is also fitted by FOCUSS (Gorodnitsky and Rao), which minimises

    J(c) = |y − A c|² / σ² + (2κ / p) Σ |c_i ‖a_i‖ / σ|^p

by iteratively reweighted least squares, from the last estimate spread over like columns. The track stands only while it
is as good by that measure.
"""

import numpy as np

from sparsestream._filters.sparse_ep import hyperparameters as h
from sparsestream._filters.sparse_ep import spike_slab
from sparsestream._filters.sparse_ep.frames import Frame
from sparsestream._filters.sparse_ep.noise import Noise
from sparsestream._filters.sparse_ep.spike_slab import Context, Outcome, Track
from sparsestream._model.arrays import Array
from sparsestream._solvers.cavities import Cavities, Narrow
from sparsestream._solvers.linalg import energy, log_weight, plus_diagonal, whitener


def update(track: Track, frame: Frame, context: Context) -> Outcome | None:
    """None if the frame is not sparse."""
    stayed = spike_slab.routine_update(track, frame, context)
    cleaned = frame
    if stayed is not None:  # a stale support takes some of its own misfit for small glitches
        is_gross = stayed.readings.z_squared > (3 * h.GLITCH) ** 2
        cleaned = frame._replace(y=np.where(is_gross, stayed.readings.cleaned, frame.y))
    size = np.abs(track.inclusion * track.mean) * np.sqrt(frame.a.column_energy)
    movers = np.flatnonzero(track.inclusion > 0.5)
    spread = frame.a.likeness(movers) ** h.LIKENESS_POWER
    start = size[movers] / (spread.sum(axis=1) + 1e-9) @ spread
    moved = _focuss(start, track.noise, cleaned, context, h.FOCUSS_SWEEPS)
    if stayed is None or moved is None:
        return moved or stayed
    noise = stayed.track.noise.variance
    is_as_good = _cost(stayed.track, cleaned, noise) < _cost(moved.track, cleaned, noise)
    return stayed if is_as_good else moved


def afresh(noise: Noise, frame: Frame, context: Context) -> Outcome | None:
    start = np.abs(frame.a.with_unit_columns.adjoint(frame.y)) / 8
    return _focuss(start, noise, frame, context, 4 * h.FOCUSS_SWEEPS)


def _focuss(size: Array, known: Noise, frame: Frame, context: Context, sweeps: int) -> Outcome | None:
    """Works on unit columns. `size` is the first guess of each coefficient's magnitude."""
    a, y, sign = frame.a.with_unit_columns.matrix, frame.y, context.problem.sign
    power, noise = energy(y) / len(y), known
    size = size + h.FOCUSS_FLOOR * np.sqrt(noise.variance)
    for sweep in range(sweeps):
        variance = size ** (2 - h.FOCUSS_POWER) * noise.variance ** (h.FOCUSS_POWER / 2) / h.FOCUSS_WEIGHT
        live = np.flatnonzero(variance > 1e-6 * noise.variance)
        scaled = a[:, live] * np.sqrt(variance[live])
        white = whitener(plus_diagonal(scaled @ scaled.conj().T, max(noise.variance, 1e-12 * power)))
        residual = (white @ y) @ white.conj()
        values = variance * (residual @ a.conj())
        size = np.maximum(sign * values.real, 0.02 * size) if sign else np.abs(values)
        if sweep >= h.FOCUSS_SWEEPS // 2:
            noise = known.after(noise.variance**2 * energy(residual), noise.variance * energy(white), power)
    on = np.flatnonzero(size > h.LIVE * np.sqrt(noise.variance))
    rank = np.count_nonzero(frame.a.with_unit_columns.row_spectrum[0] * power > noise.variance)
    if not 0 < len(on) <= h.FULLEST * rank:
        return None
    fit = Narrow(np.ascontiguousarray(a[:, on]), y)(
        np.zeros(len(on), y.dtype), size[on] ** 2 + noise.variance, noise.variance
    )
    return _outcome(on, values[on], fit, known, noise, frame, context)


def _outcome(
    on: Array, values: Array, fit: Cavities, known: Noise, noise: Noise, frame: Frame, context: Context
) -> Outcome:
    n, energies = context.problem.size, frame.a.column_energy[on]
    # The truth may well lie a little on a neighbour.
    near = frame.a.likeness(on) ** h.LIKENESS_POWER
    inclusion, mean = h.NEIGHBOUR * near.max(axis=0) + 1e-12, np.zeros(n, frame.y.dtype)
    variance = (np.abs(values) ** 2 @ near / (near.sum(axis=0) + 1e-12)) * context.unit
    inclusion[on], mean[on] = 1, values / np.sqrt(energies)
    variance[on] = 1 / (1 / fit.variance + 1 / np.abs(values) ** 2) / energies + h.NEIGHBOUR / 4 * variance[on]
    track = spike_slab.start(inclusion, mean, variance, energy(values) / len(on), noise, context)
    return Outcome(
        track=track,
        log_evidence=-log_weight(mean.dtype) * fit.cost,
        is_shock=known.excess(energy(fit.residual), max(fit.freedom, 1e-9)) > h.SHOCK,
        readings=spike_slab.readings_of(frame, mean, 1 - inclusion, noise.variance * max(fit.freedom, 1e-9)),
        is_doubtful=True,
    )


def _cost(track: Track, frame: Frame, noise: float) -> float:
    mean = track.mean * (track.inclusion > 0.5)
    sizes = (np.abs(mean) ** 2 * frame.a.column_energy / noise) ** (h.FOCUSS_POWER / 2)
    return energy(frame.y - frame.a.forward(mean)) / noise + 2 * h.FOCUSS_WEIGHT / h.FOCUSS_POWER * float(sizes.sum())
