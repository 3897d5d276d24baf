"""Nodes that move together, follow their own and each other's past, and repeat each day.

    z_t = W (z, m)_{t-1} + b · u_t + N(0, Q),    m_t = m_{t-1} + ρ (z − m)_{t-1},    y_t = z_t + N(0, diag r).

z holds the nodes' departures from their running means. m lags behind it, so that z − m is a trend. u is each node's
usual value at this time of day (`cycle`), and its change. A Kalman filter solves it (`dynamics`), within each of the
`neighbourhoods`. W, b, Q and r are fitted by expectation maximisation, a block of steps at a time (`learning`).

The random walk is the same model with W = I, and no m or u. It has a short memory, and so follows a change of regime.
"""

from typing import Any, NamedTuple

import numpy as np

from sparsestream._filters.models.sensors import dynamics as kalman
from sparsestream._filters.models.sensors.base import HOLDING, Guess, Reports, SensorModel
from sparsestream._filters.models.sensors.cycle import Cycle
from sparsestream._filters.models.sensors.dynamics import Dynamics, Gaussian
from sparsestream._filters.models.sensors.learning import INPUTS, PERSISTENCE, Habits, Learner
from sparsestream._filters.models.sensors.neighbourhoods import Neighbourhoods
from sparsestream._filters.models.sensors.smoother import Move
from sparsestream._model.arrays import Array

WHOLE = 128  # the most nodes that share one covariance
_FIRST_STEP, _FIRST_SHARED, _FIRST_WHITE = 0.8, 0.5, 0.03  # Q's diagonal and correlation, and r, until they are learnt
_UNREAD = 1e6  # the variance of a walk before its first reading
_LEVEL_MEMORY = 1000  # frames
_STEPWISE = 48  # steps of a gap that are taken one by one


class State(NamedTuple):
    field: Gaussian
    dynamics: Dynamics
    learner: Learner
    level: Array
    cycle: Cycle = Cycle()
    frames: int = 0
    step: int = 0


class RandomWalk(SensorModel[State]):
    name = "random-walk"
    handicap = HOLDING
    habits = Habits(memory=100, block=12, prior=1.5, pooling=0.3, calm=1)

    def __init__(self, nodes: int) -> None:
        self._groups = Neighbourhoods(nodes, WHOLE)

    def start(self) -> State:
        count, n = self._groups.shape
        process = _FIRST_STEP * kalman.equicorrelated(np.full(count, _FIRST_SHARED), n)
        identity, level = np.tile(np.eye(n), (count, 1, 1)), np.zeros((count, n))
        dynamics = Dynamics(identity, np.zeros((count, 0, n)), process, np.full((count, n), _FIRST_WHITE))
        return State(Gaussian(level, _UNREAD * identity), dynamics, Learner(), level)

    def predict(self, state: State, steps: float) -> State:
        field, dynamics, learner, *_ = state
        end = state.step + int(steps)
        if steps > _STEPWISE:
            field = kalman.leapt(field, dynamics, int(steps) - _STEPWISE)
            learner = learner.restarted()
        for step in range(max(state.step, end - _STEPWISE), end):
            move = Move(*field, self._inputs(state, step))
            learner, field = learner.after_move(move), kalman.moved(field, dynamics, move.inputs)
        return State(field, dynamics, learner, state.level, state.cycle, state.frames, end)

    def update(self, state: State, reports: Reports) -> tuple[State, Guess]:
        groups, dynamics = self._groups, state.dynamics
        noise = white = np.maximum(dynamics.white, groups.split(reports.stated_noise, 0))
        if reports.offset:
            noise = white + reports.offset * dynamics.process.diagonal(0, 1, 2)
        field, correction, guess, variance = kalman.corrected(
            state.field, groups.readings(reports) - state.level, noise
        )
        learner, dynamics = state.learner.after(correction, dynamics, white, self.habits)
        updated = State(field, dynamics, learner, state.level, state.cycle, state.frames + 1, state.step)
        return updated, Guess(groups.joined(state.level + guess), groups.joined(variance), groups.joined(white))

    def guess(self, state: State) -> Guess:
        (mean, covariance), white, joined = state.field, state.dynamics.white, self._groups.joined
        n = white.shape[1]
        variance = np.abs(covariance.diagonal(0, 1, 2)[:, :n]) + white
        return Guess(joined(state.level + mean[:, :n]), joined(variance), joined(white))

    def shrunk(self, state: State, ratio: Array) -> State:
        (mean, covariance), ratio = state.field, self._groups.split(ratio, 1)
        field = Gaussian(mean * np.tile(ratio, mean.size // ratio.size), covariance)
        return state._replace(field=field, level=ratio * state.level, cycle=state.cycle.shrunk(ratio))

    def step_variance(self, state: State) -> Array:
        return self._groups.joined(state.dynamics.process.diagonal(0, 1, 2))

    def _inputs(self, state: State, step: int) -> Array:
        return state.dynamics.drive


class StatedWalk(RandomWalk):
    """With the session's F, and its sizes of step where they are not NaN. Their correlations are still learnt."""

    name = "stated-dynamics"
    handicap = 0.0

    def __init__(self, transition: Array, process: Array) -> None:
        super().__init__(len(process))
        self._transition, self._process = transition, process

    def predict(self, state: State, steps: float) -> State:
        """F acts on the signal, which a model sees only shifted. So the referee moves the mean."""
        moved = super().predict(state, steps)
        return moved._replace(field=Gaussian(state.field.mean, moved.field.covariance))

    def update(self, state: State, reports: Reports) -> tuple[State, Guess]:
        state, guess = super().update(state, reports)
        f, process, scale = self._transition, state.dynamics.process, reports.scale
        if f.ndim:
            f = self._groups.blocks(f * scale / scale[:, None])
        else:
            f = np.tile(f * np.eye(process.shape[1]), (len(process), 1, 1))
        if not np.isnan(self._process[0]):
            wanted = self._groups.split(self._process / scale**2 + 1e-12)
            process = process * kalman.outer(np.sqrt(wanted / process.diagonal(0, 1, 2)))
        return state._replace(dynamics=state.dynamics._replace(transition=f, process=process)), guess


class Autoregression(RandomWalk):
    name = "autoregression"
    handicap = 0.0
    habits = Habits(memory=2000, block=24, prior=0.3, pooling=0, calm=0.1)

    def start(self) -> State:
        walk = super().start()
        (count, n), (identity, _, process, white) = self._groups.shape, walk.dynamics
        transition = kalman.with_lag(np.concatenate([PERSISTENCE * identity, 0 * identity], axis=2))
        field = Gaussian(np.zeros((count, 2 * n)), np.tile(process, (1, 2, 2)))
        dynamics = Dynamics(transition, np.zeros((count, INPUTS, n)), process, white)
        return State(field, dynamics, Learner(), walk.level)

    def update(self, state: State, reports: Reports) -> tuple[State, Guess]:
        state, guess = super().update(state, reports)
        (mean, covariance), level = state.field, state.level
        departure = mean[:, : level.shape[1]]
        cycle = state.cycle.after(state.step, level + departure, reports.z)
        drift = departure / min(state.frames, _LEVEL_MEMORY)
        field = Gaussian(mean - np.concatenate([drift, drift], axis=1), covariance)
        return State(field, state.dynamics, state.learner, level + drift, cycle, state.frames, state.step), guess

    def turned(self, state: State) -> State:
        return state._replace(cycle=state.cycle.turned())

    def learnt(self, state: State) -> dict[str, Any]:
        return {"period_steps": state.cycle.period or None}

    def _inputs(self, state: State, step: int) -> Array:
        if not (period := state.cycle.period):
            return np.zeros_like(state.dynamics.drive)
        now, following = state.cycle.profile[step % period], state.cycle.profile[(step + 1) % period]
        return np.stack([now - state.level, following - now], axis=1)
