"""`pf-mt`: the particle filter with mode tracking of Das and Vaswani's slides."""

import numpy as np

from sparsestream._filters.papers.modified_cs import RegModCsParams
from sparsestream._filters.papers.particles import Cloud, ParticleFilter, ParticleParams
from sparsestream._filters.problem import Variances
from sparsestream._model.arrays import Array
from sparsestream._operators.base import Measurement
from sparsestream._solvers.convex import solve_lasso
from sparsestream._solvers.lasso import Penalty, lasso
from sparsestream._solvers.linalg import log_weight

_TOLERANCE = 2e-2  # of the lasso: loose, since the noise and the particles' differences are much larger


class ModeTrackingParams(ParticleParams, RegModCsParams):
    pass


class PfMt(ParticleFilter[ModeTrackingParams]):
    name = "pf-mt"
    summary = "A particle filter that samples the support, and finds the values by regularised modified-CS."
    params_type = ModeTrackingParams

    def move(
        self,
        cloud: Cloud,
        in_support: Array,
        measurement: Measurement,
        variances: Variances,
        random: np.random.Generator,
    ) -> tuple[Array, Array, Array]:
        """x = argmin reg-mod-cs(x) with T the sampled support, and w ∝ p(y | x) p(x | support, last x)."""
        values = self._modes(cloud, in_support, measurement, variances)
        in_support = self.next_support(values, in_support, measurement, variances)
        noise_floor = variances.noise / measurement.a.column_gain
        step_variance = (cloud.drift * variances.process if cloud.drift else variances.initial) + noise_floor
        # Off the support x should be zero, so its prior there is as narrow as the noise allows.
        cost = np.where(
            in_support,
            np.abs(values - cloud.values) ** 2 / step_variance + np.log(step_variance / noise_floor),
            np.abs(values) ** 2 / noise_floor,
        )
        log_prior = -log_weight(values.dtype) * cost.sum(axis=1)
        return values, in_support, self.log_likelihood(values, measurement, variances.noise) + log_prior

    def next_support(self, values: Array, sampled: Array, measurement: Measurement, variances: Variances) -> Array:
        return sampled

    def _modes(self, cloud: Cloud, in_support: Array, measurement: Measurement, variances: Variances) -> Array:
        """Each particle's posterior mode. Equal particles share a solve, and all start from one common solution."""
        a = measurement.a
        params = self.params
        values = np.empty_like(cloud.values)
        repeats = (in_support[1:] == in_support[:-1]).all(axis=1) & (cloud.values[1:] == cloud.values[:-1]).all(axis=1)
        weight, ridge, centre, _ = params.penalty(a, in_support, cloud.values, variances, cloud.drift)
        unchanged = params.penalty(a, cloud.on[0], cloud.values[0], variances, cloud.drift)
        start = x = lasso(a, measurement.y, unchanged._replace(tolerance=_TOLERANCE), cloud.values[0])
        for k in range(len(values)):
            if not (k and repeats[k - 1]):
                penalty = Penalty(weight[k], ridge[k], centre[k], _TOLERANCE)
                x = solve_lasso(params.solver, a, measurement.y, penalty, start)
            values[k] = x
        return values
