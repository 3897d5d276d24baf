"""`sparse-ep`: tracks a sparse or compressible signal, and learns its whole model from the stream.

    y_t = A_t c_t + g_t + v_t,    v white noise,    g a glitch in a few readings (`noise`).

Two priors on c_t compete: a Markov spike and slab (`spike_slab`) and a scale mixture (`scale_mixture`). The one with
the greater recent evidence gives the estimate, and one that is far behind is dropped. A filter that has gone wrong
tends to stay wrong, so both are also started afresh by a *search*: after a shock, and ever less often while in doubt. A
search tries one prior in each frame, for a fixed number of sweeps, which bounds a frame's work.
"""

import math
from typing import NamedTuple

import numpy as np

from sparsestream._compiled import abs2, kernel
from sparsestream._filters.base import Params, SelfTuning
from sparsestream._filters.belief import Belief
from sparsestream._filters.diagnosis import Diagnosis
from sparsestream._filters.problem import Variances
from sparsestream._filters.sparse_ep import moves, scale_mixture, spike_slab
from sparsestream._filters.sparse_ep.description import overfit, with_proof
from sparsestream._filters.sparse_ep.frames import Frame, Window, is_same, remember, reweighting_of, to_frame
from sparsestream._filters.sparse_ep.noise import Channels, Noise
from sparsestream._filters.sparse_ep.search import Contest, Schedule, evidence
from sparsestream._filters.sparse_ep.spike_slab import Context
from sparsestream._model.arrays import Array
from sparsestream._operators.base import Measurement
from sparsestream._solvers.linalg import energy

_UNCHANGED = np.ones(1)


class State(NamedTuple):
    sparse: spike_slab.Track | None
    compressible: scale_mixture.Track | None
    unit: Array
    """The variance at which each coefficient puts unit energy into a frame."""
    channels: Channels
    log_odds: float = math.inf
    """Of the sparse account against the compressible one, over the last few frames."""
    window: Window = ()
    steps: float = 0
    """Frames since the last update."""
    updates: int = 0
    schedule: Schedule = Schedule()
    set_aside: Array | None = None
    """The channels that glitched in the last frame."""

    @property
    def track(self) -> spike_slab.Track | scale_mixture.Track:
        """The account that gives the estimate."""
        leader = self.sparse if self.log_odds >= 0 else self.compressible
        assert leader is not None
        return leader


class SparseEp(SelfTuning[State]):
    name = "sparse-ep"
    summary = "The default for dense measurements: it tracks a sparse or compressible signal, and learns its model."
    operators = ("dense", "select")
    outputs = ("x", "support", "std")
    _revision = 2

    @classmethod
    def footprint(cls, n: int, m: int, params: Params) -> int:
        return 6 * m * n + 6 * m * m + 120 * n

    def start(self, first: Measurement, variances: Variances) -> State:
        """Until the first update has fitted them, the variances are guesses from the frame's size."""
        problem, frame = self.problem, to_frame(first, None, 0)
        size, unit = energy(frame.y), self._unit(frame)
        loudness = np.abs(problem.initial_mean) ** 2 / unit
        inclusion = (loudness > 1e-4 * loudness.max()).astype(float)
        amplitude = size / max(inclusion.sum(), 1)
        noise = (
            Noise(size / len(first.y) / 100, 1.0) if math.isnan(variances.noise) else Noise(variances.noise, math.inf)
        )
        variance = np.where(np.isnan(variances.initial), amplitude * unit / 100, variances.initial)
        context = Context(problem, variances, unit)
        given = spike_slab.start(inclusion, problem.initial_mean, variance, amplitude, noise, context)
        return State(given._replace(proven_noise=0.0), None, unit, Channels.unknown())

    def predict(self, state: State, steps: float, variances: Variances) -> State:
        return state._replace(
            sparse=state.sparse and spike_slab.predict(state.sparse, steps, self.problem),
            compressible=state.compressible and scale_mixture.predict(state.compressible, steps, self.problem),
            steps=state.steps + steps,
        )

    def update(self, state: State, measurement: Measurement, variances: Variances) -> State:
        rows = np.arange(len(measurement.y)) if measurement.rows is None else measurement.rows
        channels, unit = (
            state.channels.covering(len(rows) if measurement.rows is None else int(rows.max()) + 1),
            state.unit,
        )
        frame = to_frame(measurement, None if channels.is_even else channels.level[rows], state.steps)
        if state.window and is_same(frame.a, state.window[-1].a):
            frame = frame._replace(reweighting=_UNCHANGED)
        elif state.window:
            frame = frame._replace(reweighting=reweighting_of(frame.a, state.window[-1].a))
            # A running mean of the columns' energies.
            unit = 1 / (1 / unit + (1 / self._unit(frame) - 1 / unit) / min(state.updates + 1, 64))
        context = Context(self.problem, variances, unit, channels.glitch_rate)

        sparse = compressible = None
        if state.sparse and (state.window or state.sparse.mean.any()):
            sparse = (moves if frame.a.has_like_columns else spike_slab).update(state.sparse, frame, context)
        if state.compressible:
            compressible = scale_mixture.update(state.compressible, frame, context)
        leader = sparse if state.log_odds >= 0 else compressible
        window = remember(state.window, frame._replace(log_evidence=evidence(sparse)))
        is_doubtful = sparse is None or sparse.is_doubtful or compressible is not None
        contest = Contest(sparse, compressible, state.log_odds, window, state.schedule.later(is_doubtful))
        if leader is None or (leader.is_shock and frame.y.any()):
            contest = contest.after_shock(context)
        elif contest.schedule.is_due and len(window) > 1 and frame.y.any():
            contest = contest.after_search(context)
        sparse, compressible, log_odds = contest.decided()
        leader = sparse if log_odds >= 0 else compressible
        assert leader is not None
        return State(
            sparse=sparse and with_proof(sparse.track, frame),
            compressible=compressible and compressible.track,
            unit=unit,
            channels=channels.after(rows, leader.readings),
            log_odds=log_odds,
            window=contest.window,
            updates=state.updates + 1,
            schedule=contest.schedule,
            set_aside=rows[leader.readings.set_aside],
        )

    def belief(self, state: State) -> Belief:
        track = state.track
        return spike_slab.belief(track) if isinstance(track, spike_slab.Track) else scale_mixture.belief(track)

    def learnt(self, state: State) -> Variances:
        track = state.track
        if isinstance(track, spike_slab.Track):
            return Variances(track.noise.variance, track.steps.variance, track.amplitude * state.unit)
        return Variances(track.noise.variance, track.step_variance, track.variance)

    def diagnose(self, state: State, belief: Belief) -> Diagnosis:
        """Each coefficient counts by what it puts into a frame, so that its units do not matter."""
        track = state.track
        variance = belief.variance if isinstance(track, spike_slab.Track) else scale_mixture.marginal_variance(track)
        assert variance is not None
        error, signal = _in_frame_units(variance, belief.mean, state.unit)
        if isinstance(track, spike_slab.Track):
            error = max(error, signal * _undetermined_share(belief, state.window, track))
        elif state.window and self.problem.basis.is_identity and not self.problem.transition.is_matrix:
            error = max(error, _beyond_recovery(np.abs(belief.mean) ** 2 / state.unit, state.window[-1]))
        noise = track.noise.variance * len(state.window[-1].y) if state.window else 0.0
        return Diagnosis(error=float(error), signal=signal, noise=noise, set_aside=state.set_aside)

    def _mean(self, state: State) -> Array:
        track = state.track
        return track.inclusion * track.mean if isinstance(track, spike_slab.Track) else track.mean

    def _unit(self, frame: Frame) -> Array:
        """Columns may be in unlike units. A basis mixes them, so its coefficients are all in the same."""
        gain = frame.a.column_gain
        return 1 / (gain if self.problem.basis.is_identity else np.full(len(gain), np.median(gain)))


def _undetermined_share(belief: Belief, window: Window, track: spike_slab.Track) -> float:
    """Of the estimate, what one matrix cannot settle, though the variances, taken singly, say that it has.

    That is all of it if the support is nearly as large as a frame, or is overfitted. Otherwise it is the coefficients
    for which another column would do as well, to within the noise.
    """
    on = belief.support
    if len(window) < 2 or not window[-1].is_repeat or on is None or not len(on):
        return 0.0
    a, noise = window[-1].a, track.noise.variance
    if (a.shape[0] < a.shape[1] and len(on) > 0.75 * a.shape[0]) or overfit(track, window):
        return 1.0
    if not a.has_like_columns:
        return 0.0
    sizes = np.abs(belief.mean[on]) ** 2 * a.column_energy[on]
    nearest = np.partition(a.likeness(on), -2, axis=1)[:, -2]  # the likest is the column itself
    return float(sizes[sizes * (1 - nearest) < noise].sum() / (sizes.sum() + 1e-300))


def _beyond_recovery(energies: Array, frame: Frame) -> float:
    """The energy outside of the M / (2 log(N / M)) largest coefficients, which are all that one matrix can find."""
    m, n = frame.a.shape
    if not frame.is_repeat or 2 * m > n or frame.a.has_like_columns:
        return 0.0
    return float(np.sort(energies)[: n - int(m / (2 * math.log(n / m)))].sum())


@kernel
def _in_frame_units(variance: Array, mean: Array, unit: Array) -> tuple[float, float]:
    error = signal = 0.0
    for i in range(len(unit)):
        error += variance[i] / unit[i]
        signal += abs2(mean[i]) / unit[i]
    return error, signal
