"""`field-kf`: Kalman filters over sensor nodes that learn how they move, together and through the day.

Each node is standardised by its own level and scale (`nodes`). Two experts follow the standardised field and learn
their `dynamics` from it: a vector autoregression with a long memory, driven by a daily profile (`cycle`), and a random
walk with a short one. The estimate blends them with the plain methods (`rivals`), after `screening` the readings.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sparsestream._filters.base import Params, SelfTuning
from sparsestream._filters.belief import Belief
from sparsestream._filters.diagnosis import Diagnosis
from sparsestream._filters.field_kf import hyperparameters as h
from sparsestream._filters.field_kf.cycle import Cycle
from sparsestream._filters.field_kf.dynamics import Gaussian
from sparsestream._filters.field_kf.expert import Expert
from sparsestream._filters.field_kf.neighbourhoods import Neighbourhoods
from sparsestream._filters.field_kf.nodes import Nodes, median
from sparsestream._filters.field_kf.rivals import Blend, first_gaussian, gaussian_guess
from sparsestream._filters.field_kf.screening import Screen, Verdict
from sparsestream._filters.field_kf.stated import Stated, real
from sparsestream._filters.problem import Problem, Variances
from sparsestream._model.arrays import Array
from sparsestream._operators.base import Measurement
from sparsestream._solvers.linalg import energy


class Report(NamedTuple):
    """What the newest frame's update gave."""

    mean: Array
    variance: Array
    verdict: Verdict


class State(NamedTuple):
    nodes: Nodes
    screen: Screen
    experts: tuple[Expert, ...]
    cycle: Cycle
    profile: Array
    """The cycle's, at this step."""
    static: Gaussian
    """The rival with no dynamics."""
    residuals: Array
    """Each node's last reading less that rival's guess, and less the profile."""
    blend: Blend
    frames: int = 0
    step: int = 0
    offset: float = 0.0
    """The model moves in whole steps. The present is this far past the last."""
    report: Report | None = None


class FieldKf(SelfTuning[State]):
    name = "field-kf"
    summary = "The default for sensor networks: Kalman filters that learn how the nodes move, together and by the day."
    operators = ("select",)
    outputs = ("x", "std")
    _uses_basis = False
    _revision = 2

    def __init__(self, problem: Problem, params: Params) -> None:
        super().__init__(problem, params)
        self._stated = Stated(problem)
        self._groups = self._stated.groups
        self._wide = Neighbourhoods(self._stated.nodes, h.STATIC_WHOLE)
        self._kinds = (h.WALK,) if self._stated.has_dynamics else (h.AUTOREGRESSION, h.WALK)

    @classmethod
    def footprint(cls, n: int, m: int, params: Params) -> int:
        experts, static = (
            count * (size + 1) ** 2 for count, size in map(Neighbourhoods.shape, (n, n), (h.WHOLE, h.STATIC_WHOLE))
        )
        return 32 * h.BLOCK * experts + 12 * static + min(h.HISTORY * n, h.HISTORY_NUMBERS) + 128 * n + 8 * m

    def start(self, first: Measurement, variances: Variances) -> State:
        y, _ = self._stated.readings(first, variances.noise)
        n, size, shape = len(y), math.sqrt(np.nanmean(y**2)), self._groups.split(y).shape
        cycle = Cycle(np.where(np.isnan(y), np.nanmedian(y), y), size)
        return State(
            Nodes.unheard(real(self.problem.initial_mean), self._stated.scale(np.full(n, size / 100))),
            Screen.blank(n),
            tuple(Expert.untaught(kind, *shape) for kind in self._kinds),
            cycle,
            cycle.profile(0),
            first_gaussian(*self._wide.split(y).shape),
            np.zeros((2, n)),
            Blend.untried(n),
        )

    def predict(self, state: State, steps: float, variances: Variances) -> State:
        nodes, experts, profile, groups = state.nodes, state.experts, state.profile, self._groups
        whole = max(math.floor(steps + state.offset + 0.5), 0)
        end = state.step + whole
        if self._stated.has_dynamics:
            experts = (self._stated.imposed(experts[0], nodes.scale),)
        if whole > h.STEPWISE:
            experts = tuple(each.leapt(whole - h.STEPWISE) for each in experts)
            profile = state.cycle.profile(end - h.STEPWISE)
        for step in range(end - min(whole, h.STEPWISE), end):
            before, profile = profile, state.cycle.profile(step + 1)
            inputs = np.stack(
                [groups.split(each / nodes.scale) for each in (before - nodes.level, profile - before)], 1
            )
            inputs[np.isnan(inputs)] = 0
            experts = tuple(each.moved(inputs) for each in experts)
        if self._stated.has_dynamics:  # the mean follows them exactly, across neighbourhoods too
            mean = groups.split(nodes.standardised(self._stated.moved(self._predicted(state), whole)))
            experts = (experts[0]._replace(field=experts[0].field._replace(mean=mean)),)
        offset = h.PHASE_LOCK * (steps - whole + state.offset)
        nodes = nodes._replace(age=nodes.age + whole)
        return state._replace(nodes=nodes, experts=experts, profile=profile, step=end, offset=offset, report=None)

    def update(self, state: State, measurement: Measurement, variances: Variances) -> State:
        groups, (read, stated_noise) = self._groups, self._stated.readings(measurement, variances.noise)
        state, y, verdict = self._screened(state, read, stated_noise)
        nodes, taken = state.nodes, ~np.isnan(y)
        rows = np.flatnonzero(taken & ~(alone := verdict.jump | verdict.restart))

        # What each expert and rival makes of every node, without that node's own reading.
        readings = nodes.standardised(y), self._field_mean(state, y, rows)
        z = groups.split(*readings)
        white = groups.split(np.maximum(stated_noise / nodes.scale**2, nodes.least_white), 0)
        updates = (e.updated(kind, z, white, state.offset) for e, kind in zip(state.experts, self._kinds, strict=True))
        experts, means, spreads = zip(*updates, strict=True)
        static, guess = gaussian_guess(state.static, self._wide.split(*readings), state.frames + 1)
        guess, expected = nodes.restored(self._wide.joined(guess)), self._pooled(state, spreads)
        guesses = self._guesses(state, means, guess)
        mean, variance = state.blend.of(guesses, expected, nodes)
        blend = state.blend
        if len(rows) and nodes.changes.any():
            errors = (guesses[rows] - y[rows, None]) / np.sqrt(expected[rows, None])
            blend = blend.after(rows, errors, (mean - y)[rows] / np.sqrt(variance[rows]), nodes.age)
        if state.frames % h.BLEND_EVERY == 0:
            blend = blend.refitted(expected / nodes.scale**2, nodes.age)

        # A node's own reading then moves its estimate, by all of the difference that is not noise.
        noise = np.minimum(self._noise(state, stated_noise) / expected, 1)
        trust = np.where(alone, 1, 1 - noise)
        mean = np.where(taken, mean + trust * (y - mean), mean)
        variance *= np.where(taken, noise * np.maximum(trust, 0.1), np.maximum(1 - noise * stated_noise.any(), 0.1))

        state = self._with_nodes(state._replace(experts=experts, static=static), nodes.after(y, mean))
        mean, variance = self._completed(state, mean, variance)
        return state._replace(
            cycle=state.cycle.after(state.step, np.where(state.nodes.heard, mean, np.nan), y),
            residuals=np.where(taken, y - np.array([guess, state.profile]), state.residuals),
            blend=blend,
            frames=state.frames + 1,
            report=Report(np.where(verdict.spike, read, mean), variance, verdict),
        )

    def belief(self, state: State) -> Belief:
        if state.report:
            mean, variance, _ = state.report
        else:
            guesses = self._guesses(state, [each.mean for each in state.experts], np.full(len(state.profile), np.nan))
            expected = self._pooled(state, [each.variance for each in state.experts])
            mean, variance = self._completed(state, *state.blend.of(guesses, expected, state.nodes))
        return Belief(mean.view(self.problem.dtype), variance=self._stated.summed(variance))

    def diagnose(self, state: State, belief: Belief) -> Diagnosis:
        assert belief.variance is not None
        junk = stuck = None
        if state.report:
            verdict = state.report.verdict
            junk, stuck = (np.flatnonzero(self._stated.summed(each)) for each in (verdict.junk, verdict.stuck))
        signal = max(energy(belief.mean), energy(state.nodes.level * state.nodes.heard))  # a lull is no cause for doubt
        error = float(belief.variance.sum())
        return Diagnosis(error / len(belief.mean), error, 0.0, signal, set_aside=junk, stuck=stuck)

    def learnt(self, state: State) -> Variances:
        inflation, summed = state.blend.inflation(np.ones(len(state.profile))), self._stated.summed
        step = summed(inflation * self._pooled(state, [state.experts[-1].dynamics.process.diagonal(0, 1, 2)]))
        noise = median(summed(inflation * self._noise(state, np.zeros(len(inflation)))))
        return Variances(noise, step, energy(self._mean(state) - self.problem.initial_mean) / len(step) + step)

    def _misfit(self, prior: State, updated: State, measurement: Measurement) -> float:
        return energy(measurement.y - measurement.a.forward(self._predicted(prior).view(self.problem.dtype)))

    def _screened(self, state: State, read: Array, noise: Array) -> tuple[State, Array, Verdict]:
        """The state with the nodes' new scales and their jumps, and the readings that are believed."""
        nodes, predicted = state.nodes, self._predicted(state)
        variance = self._pooled(state, [each.variance for each in state.experts]) * state.blend.inflation(nodes.age)
        screen, verdict = state.screen.judge(read, predicted, variance + noise, nodes)
        y = np.where(verdict.spike | verdict.junk | verdict.stuck, np.nan, read)
        misjudged = np.zeros(len(y), bool)
        if (rescaled := nodes.rescaled(y)) is not nodes:
            state = self._with_nodes(state, rescaled._replace(scale=self._stated.scale(rescaled.scale)))
            misjudged = nodes.heard & (np.abs(np.log(state.nodes.scale / nodes.scale)) > h.MISJUDGED)
        if verdict.jump.any():
            miss = self._groups.split(np.where(verdict.jump, y - predicted, 0) / state.nodes.scale)
            state = state._replace(experts=tuple(e.standardised_anew(np.ones_like(miss), miss) for e in state.experts))
        if (restarts := verdict.restart | misjudged).any():
            prior = self._stated.initial_variance(state.step)
            y = np.where(nodes.heard | np.isnan(prior), y, y - (y - predicted) * noise / (noise + prior + 1e-300))
            state = self._restarted(state, restarts, np.where(np.isnan(y), nodes.last, y))
        return state._replace(screen=screen), y, verdict

    def _restarted(self, state: State, restarts: Array, values: Array) -> State:
        """With these nodes at these values, as their new levels, and the others left as they are."""
        nodes = state.nodes._replace(level=np.where(restarts, values, state.nodes.level))
        return self._mapped(state, nodes, ~restarts, np.zeros(len(values)))

    def _with_nodes(self, state: State, nodes: Nodes) -> State:
        """The same means under new levels and scales. The covariances follow the scales."""
        return self._mapped(state, nodes, state.nodes.scale / nodes.scale, nodes.standardised(state.nodes.level))

    def _mapped(self, state: State, nodes: Nodes, ratio: Array, shift: Array) -> State:
        """With each standardised mean times `ratio`, plus `shift`."""
        split, wide = self._groups.split, self._wide.split
        experts = tuple(each.standardised_anew(split(ratio, 1), split(shift)) for each in state.experts)
        static = Gaussian(state.static.mean * wide(ratio, 1) + wide(shift), state.static.covariance)
        return state._replace(nodes=nodes, experts=experts, static=static)

    def _field_mean(self, state: State, y: Array, rows: Array) -> float:
        """A reading of the standardised field's mean, if neighbourhoods need one: as predicted, plus the mean miss."""
        if not (self._groups.is_split and len(rows)):
            return math.nan
        predicted = state.nodes.standardised(self._predicted(state))
        return float(predicted.mean() + (state.nodes.standardised(y) - predicted)[rows].mean())

    def _guesses(self, state: State, means: Sequence[Array], static: Array) -> Array:
        """A column for each rival. The autoregression stands in for one with no guess, and the walk at a new node."""
        nodes = state.nodes
        first, walk = (nodes.restored(self._groups.joined(each)) for each in (means[0], means[-1]))
        guesses = np.array(
            [first, walk, static, static + state.residuals[0], nodes.last, state.profile + state.residuals[1]]
        )
        if self._stated.has_dynamics:
            return np.tile(np.maximum(walk, nodes.floor)[:, None], len(guesses))
        departures = np.where(np.isnan(guesses), first, guesses) - walk
        return np.asarray(np.maximum(walk + nodes.experience * departures, nodes.floor).T)

    def _completed(self, state: State, mean: Array, variance: Array) -> tuple[Array, Array]:
        """With the doubts of screening. Nodes that were never read are taken to be like the rest."""
        heard = state.nodes.heard
        if not self._stated.has_dynamics:
            mean = np.where(state.nodes.is_constant, state.nodes.last, mean)
        if heard.any() and not heard.all():
            mean = mean if self.problem.has_initial_mean else np.where(heard, mean, median(mean[heard]))
            unlike = np.var(mean[heard]) + variance[heard].mean() + np.mean(mean[heard] ** 2) / heard.sum() ** 3
            prior = self._stated.initial_variance(state.step)
            variance = np.where(heard, variance, np.where(np.isnan(prior), unlike, prior))
        return mean, variance + state.screen.doubt

    def _predicted(self, state: State) -> Array:
        return state.nodes.restored(self._groups.joined((state.experts[0].mean + state.experts[-1].mean) / 2))

    def _pooled(self, state: State, variances: Sequence[Array]) -> Array:
        """The harmonic mean of the experts' variances, in the nodes' own units."""
        return np.asarray(self._groups.joined(2 / (1 / variances[0] + 1 / variances[-1])) * state.nodes.scale**2)

    def _noise(self, state: State, stated: Array) -> Array:
        """Of a node's white variance, the part that is no signal. Unless it is stated, that is what most nodes show."""
        if stated.any():
            return stated
        white = self._pooled(state, [state.experts[0 if state.blend.prefers_first else -1].dynamics.white])
        return np.asarray(np.minimum(white, median(white)))
