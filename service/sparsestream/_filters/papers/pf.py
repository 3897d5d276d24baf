"""`pf`: the plain particle filter of Das and Vaswani's slides, which samples the values too."""

import numpy as np

from sparsestream._filters.papers.particles import Cloud, ParticleFilter, ParticleParams
from sparsestream._filters.problem import Variances
from sparsestream._model.arrays import Array
from sparsestream._operators.base import Measurement


class Pf(ParticleFilter[ParticleParams]):
    name = "pf"
    summary = "A plain particle filter over support and values. It soon loses the signal, as the slides show."
    params_type = ParticleParams

    def move(
        self,
        cloud: Cloud,
        in_support: Array,
        measurement: Measurement,
        variances: Variances,
        random: np.random.Generator,
    ) -> tuple[Array, Array, Array]:
        """x ~ N(last x, Σ_ν) on the support, and w ∝ p(y | x)."""
        steps = random.standard_normal(in_support.shape)
        if cloud.values.dtype.kind == "c":
            steps = (steps + 1j * random.standard_normal(in_support.shape)) / np.sqrt(2)
        values = in_support * (cloud.values + np.sqrt(cloud.drift * variances.process) * steps)
        return values, in_support, self.log_likelihood(values, measurement, variances.noise)
