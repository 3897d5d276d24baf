"""The referee of a sensor network.

It judges each sensor's `health`, and puts the readings that it believes into common units (`nodes`). Each model then
guesses every node without that node's own reading. The estimate is the `blend` of those guesses, moved by the reading.
"""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from sparsestream._compiled import kernel
from sparsestream._filters.base import Params
from sparsestream._filters.belief import Belief
from sparsestream._filters.diagnosis import Diagnosis
from sparsestream._filters.models.sensors.base import Guess, Reports, SensorModel
from sparsestream._filters.problem import Variances
from sparsestream._filters.referee.base import Referee
from sparsestream._filters.referee.sensors.blend import Blend, Blended
from sparsestream._filters.referee.sensors.health import LEAP, Ruling, Sensors
from sparsestream._filters.referee.sensors.nodes import YOUNG, Nodes, median
from sparsestream._filters.referee.sensors.stated import Stated, real
from sparsestream._model.arrays import Array
from sparsestream._operators.base import Measurement
from sparsestream._solvers.linalg import energy

_PHASE_LOCK = 0.9  # how much of a frame's offset from the grid of steps is carried to the next
_FIRST_SCALE = 0.01  # of the first readings' size, until a node changes
_REGROWN = 3.0  # the factor by which a node's scale must change, to outdate what was learnt in the old unit
_OF_LATE = 60  # readings of a node
_MOST_NOISE = 9.0  # times the expected variance. Of a larger miss, ever less is put down to a learnt noise
_LEAST_SHARE = 0.1  # of a variance, which is left whatever the noise is said to be


class State(NamedTuple):
    nodes: Nodes
    sensors: Sensors
    blend: Blend
    rivals: tuple[Any, ...]
    """Each model's state."""
    mean: Array
    variance: Array
    """The present estimate in the models' units, before `Nodes.restored` and `Sensors.shown`."""
    weights: Array
    """(nodes, models), as that was blended."""
    learnt: Array
    """The mean and variance after the last update."""
    noise: Array
    set_aside: Array | None = None
    missed: float = 0.0
    """The energy of the last frame less its prediction."""
    step: int = 0
    offset: float = 0.0
    """The models move in whole steps. The present is this far past the last."""


class SensorReferee(Referee[SensorModel[Any], Params, State]):
    @cached_property
    def stated(self) -> Stated:
        return Stated(self.problem)

    def start(self, first: Measurement, variances: Variances) -> State:
        y, _ = self.stated.readings(first, variances.noise)
        scale = self.stated.scale(np.full(len(y), _FIRST_SCALE * (math.sqrt(np.nanmean(y**2)) or 1)))
        return self._untaught(Nodes.unheard(real(self.problem.initial_mean), scale), Sensors.unheard(len(y)))

    def predict(self, state: State, steps: float, variances: Variances) -> State:
        whole = max(math.floor(steps + state.offset + 0.5), 0)
        state = state._replace(offset=_PHASE_LOCK * (steps - whole + state.offset), set_aside=None)
        if not whole:
            return state
        nodes, sensors = state.nodes, state.sensors._replace(silence=state.sensors.silence + whole)
        moved = [model.predict(each, whole) for model, each in zip(self.models, state.rivals, strict=True)]
        rivals, _, stacked = self._sound([(each, m.guess(each)) for m, each in zip(self.models, moved, strict=True)])
        mean, variance, weights = state.blend.of(stacked, age := nodes.age + whole)
        if not self.problem.transition.is_identity:
            x = self.stated.moved(nodes.shift + nodes.scale * state.mean, whole)
            nodes = nodes._replace(shift=x - nodes.scale * mean)
        return state._replace(
            nodes=nodes._replace(age=age),
            sensors=sensors,
            rivals=rivals,
            mean=mean,
            variance=variance,
            weights=weights,
            step=state.step + whole,
        )

    def update(self, state: State, measurement: Measurement, variances: Variances) -> State:
        read, stated_noise = self.stated.readings(measurement, variances.noise)
        predicted = state.nodes.shift + state.nodes.scale * state.mean
        expected = np.maximum(state.variance, state.nodes.age == 0) * state.nodes.scale**2 + stated_noise
        sensors, ruling = state.sensors.judged(read, predicted, expected, state.nodes)
        y = np.where(ruling.used, read, np.nan)
        state, is_alone = self._standardised(state, y, predicted, ruling, stated_noise)
        nodes = state.nodes
        z, stated_noise = (
            state.mean + np.where(is_alone, 0 * y, y - predicted) / nodes.scale,
            stated_noise / nodes.scale**2,
        )

        reports = Reports(z, stated_noise, nodes.scale, abs(state.offset), state.mean, *state.learnt)
        updates = [model.update(each, reports) for model, each in zip(self.models, state.rivals, strict=True)]
        rivals, guesses, stacked = self._sound(updates)
        blended = state.blend.of(stacked, nodes.age)
        estimate, noise = _with_readings(blended, guesses, z, stated_noise, is_alone)
        return state._replace(
            nodes=nodes.after(y),
            sensors=sensors,
            blend=state.blend.after(np.where(is_alone | (nodes.changes == 0), np.nan, z), stacked, nodes.age, blended),
            rivals=rivals,
            mean=estimate[0],
            variance=estimate[1],
            weights=blended.weights,
            learnt=estimate,
            noise=noise,
            set_aside=None if ruling.is_routine else ruling.set_aside,
            missed=energy(measurement.y - measurement.a.forward(predicted.view(self.problem.dtype))),
        )

    def belief(self, state: State) -> Belief:
        nodes = state.nodes
        mean, variance = nodes.restored(state.mean, state.variance, is_free=not self.problem.has_stated_dynamics)
        if not nodes.readings.all() and (heard := nodes.readings > 0).any():  # the others are taken to be like these
            mean = mean if self.problem.has_initial_mean else np.where(heard, mean, median(mean[heard]))
            unlike = np.var(mean[heard]) + variance[heard].mean() + np.mean(mean[heard] ** 2) / heard.sum() ** 3
            prior = self.stated.initial_variance(state.step)
            variance = np.where(heard, variance, np.where(np.isnan(prior), unlike, prior))
        mean, variance = state.sensors.shown(mean, variance)
        return Belief(mean.view(self.problem.dtype), variance=self.stated.summed(variance))

    def diagnose(self, state: State, belief: Belief) -> Diagnosis:
        assert belief.variance is not None
        masks = state.sensors.accused()
        if state.set_aside is not None and state.set_aside.any():
            masks["readings_set_aside"] = state.set_aside
        faults = {code: np.flatnonzero(self.stated.summed(mask)) for code, mask in masks.items()}
        return Diagnosis.of_blend(belief.mean, float(belief.variance.sum()) / len(belief.mean))._replace(faults=faults)

    def learnt(self, state: State) -> Variances:
        square, summed = state.nodes.scale**2, self.stated.summed
        sizes = (model.step_variance(each) for model, each in zip(self.models, state.rivals, strict=True))
        step = summed(square * next(each for each in sizes if each is not None))
        spread = energy(self._mean(state) - self.problem.initial_mean) / len(step)
        return Variances(median(summed(square * state.noise)), step, spread + step)

    def standings(self, state: State) -> dict[int, dict[str, Any]]:
        """A weight is the mean over the nodes."""
        rivals = zip(self.models, state.rivals, state.weights.mean(axis=0).tolist(), strict=True)
        return {place: {"weight": weight} | model.learnt(each) for place, (model, each, weight) in enumerate(rivals)}

    def _turned(self, state: State) -> State:
        return state._replace(rivals=tuple(m.turned(each) for m, each in zip(self.models, state.rivals, strict=True)))

    def _misfit(self, prior: State, updated: State, measurement: Measurement) -> float:
        return updated.missed

    def _untaught(self, nodes: Nodes, sensors: Sensors) -> State:
        """With every model at its start."""
        n, count = len(nodes.scale), len(self.models)
        blend = Blend.untried(n, np.array([each.handicap for each in self.models]))
        rivals, nothing, ones = tuple(each.start() for each in self.models), np.zeros(n), np.ones(n)
        weights = np.full((n, count), 1 / count)
        return State(nodes, sensors, blend, rivals, nothing, ones, weights, np.array([nothing, ones]), nothing)

    def _sound(self, turns: list[tuple[Any, Guess]]) -> tuple[tuple[Any, ...], tuple[Guess, ...], Array]:
        """The models' states and guesses, and those as one array. A model that has broken down starts afresh."""
        stacked = np.array([guess[:2] for _, guess in turns])
        if not math.isfinite(stacked.sum()):
            for place in np.flatnonzero(~np.isfinite(stacked).all(axis=(1, 2))):
                state = self.models[place].start()
                turns[place] = state, self.models[place].guess(state)
                stacked[place] = turns[place][1][:2]
        states, guesses = zip(*turns, strict=True)
        return states, guesses, stacked

    def _standardised(
        self, state: State, y: Array, predicted: Array, ruling: Ruling, noise: Array
    ) -> tuple[State, Array]:
        """The state in the nodes' units for this frame, and the mask of the readings that say nothing of other nodes.

        Each such reading moves its node's shift instead. A stated prior moves a first one in `y`. If most nodes have
        fallen to a smaller scale of late, all that the models have learnt is outdated, and they start afresh.
        """
        if ruling.is_routine and state.nodes.is_settled:
            return state, ruling.moved
        nodes = state.nodes.rescaled(y, ruling.restless)
        is_first = ruling.used & (nodes.readings == 0)
        is_alone = is_first | ruling.moved
        if nodes is state.nodes and not is_alone.any():
            return state, is_alone
        prior, scale = self.stated.initial_variance(state.step), self.stated.scale(nodes.scale)
        y -= np.where(is_first & ~np.isnan(prior), noise / (noise + prior + 1e-300), 0) * (y - predicted)
        doubt = scale**2 * np.maximum(state.variance, 1) + noise
        is_alone |= (nodes.changes < YOUNG) & ((y - predicted) ** 2 > LEAP**2 * doubt)  # `health` cannot tell yet
        if (has_grown := scale > _REGROWN * state.nodes.scale).any():
            ratio = np.where(has_grown, state.nodes.scale / scale, 1)
            rivals = tuple(model.shrunk(each, ratio) for model, each in zip(self.models, state.rivals, strict=True))
            state = state._replace(rivals=rivals, mean=ratio * state.mean, learnt=ratio * state.learnt)
        has_fallen = state.nodes.scale > _REGROWN * scale
        blend = state.blend.forgetting(has_grown | has_fallen)
        if has_fallen.any() and median(blend.readings) + YOUNG < min(median(nodes.readings) / 4, _OF_LATE):
            state = self._untaught(state.nodes, state.sensors)._replace(step=state.step, offset=state.offset)
            blend = state.blend
        shift = np.where(is_alone, y, predicted) - scale * state.mean
        return state._replace(nodes=nodes._replace(shift=shift, scale=scale), blend=blend), is_alone


def _with_readings(
    blended: Blended, guesses: tuple[Guess, ...], z: Array, stated: Array, is_alone: Array
) -> tuple[Array, Array]:
    """The mean and variance, and the noise. A reading moves its node by all of the difference that is not noise.

    Unless it is stated, that is the white variance that the heaviest model finds in most nodes. Any more is signal.
    """
    weights = blended.weights.sum(axis=0).tolist()
    _, expected, white = guesses[max(range(len(guesses)), key=lambda k: (guesses[k].white is not None, weights[k]))]
    assert white is not None
    noise = stated if (is_stated := bool(stated[0])) else np.minimum(white, median(white))
    return _trusted(blended.mean, blended.variance, z, noise, expected, is_alone, is_stated), noise


@kernel
def _trusted(
    mean: Array, variance: Array, z: Array, noise: Array, expected: Array, is_alone: Array, is_stated: bool
) -> Array:
    estimate = np.empty((2, len(z)))
    for i in range(len(z)):
        share = min(noise[i] / expected[i], 1)
        surprise = (z[i] - mean[i]) ** 2 / (_MOST_NOISE * expected[i])
        if surprise > 1 and not is_stated:
            share /= surprise
        trust = 1.0 if is_alone[i] else 1 - share
        if np.isnan(z[i]):
            estimate[0, i], estimate[1, i] = mean[i], variance[i] * (max(trust, _LEAST_SHARE) if is_stated else 1)
        else:
            estimate[0, i] = mean[i] + trust * (z[i] - mean[i])
            unsure = 0 if is_stated else _LEAST_SHARE * min(variance[i], 1)  # such noise cannot be told from the step
            estimate[1, i] = max(variance[i] * share * max(trust, _LEAST_SHARE), unsure)
    return estimate
