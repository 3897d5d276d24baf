"""`tv`: each frame alone, by total variation (Rudin, Osher and Fatemi), as in Lustig, Donoho and Pauly's sparse MRI."""

import math

import numpy as np

from sparsestream._filters.base import Filter, Params
from sparsestream._filters.belief import Belief
from sparsestream._filters.models.pictures import total_variation
from sparsestream._filters.models.pictures.step import like, single
from sparsestream._filters.problem import Variances
from sparsestream._model.arrays import Array
from sparsestream._model.schema import Count, Positive
from sparsestream._operators.base import Measurement
from sparsestream._operators.mixed import scan_of

_STEPS = 8  # of conjugate gradients, in each iteration
_LEAST_NOISE = 0.005**2  # of a pixel's mean square. With less, the iterations would hardly move what is not measured


class TvParams(Params):
    penalty: Positive | None = None
    """λ in min ½|y - A x|² + λ TV(x). By default, twice a column's norm times `noise_std`, or 0.5% noise."""
    iterations: Count = 12
    """Of reweighted least squares."""


class Tv(Filter[TvParams, Array]):
    name = "tv"
    summary = "A baseline: each frame alone, as the picture of least total variation that fits it."
    params_type = TvParams
    needs = frozenset()
    _uses_basis = False

    def start(self, first: Measurement, variances: Variances) -> Array:
        return self.problem.initial_mean

    def predict(self, state: Array, steps: float, variances: Variances) -> Array:
        return state

    def update(self, state: Array, measurement: Measurement, variances: Variances) -> Array:
        scan, readings = scan_of(measurement, self.problem.basis.shape)
        if not (unit := math.sqrt(scan.picture_energy(readings) / state.size)):
            return np.zeros_like(state)
        flat = like(single(state), np.full(scan.grid.roughness.shape, scan.level(readings) / unit))
        readings = single(readings / unit)
        if (penalty := self.params.penalty) is not None:
            weight = penalty / scan.scale**2 / unit
        else:
            noise = 0 if math.isnan(variances.noise) else variances.noise / (scan.scale * unit) ** 2
            weight = total_variation.usual_weight(scan, max(noise, _LEAST_NOISE))
        picture = total_variation.fit(scan, readings, weight, flat, self.params.iterations, _STEPS)
        return np.multiply(picture.ravel(), unit, dtype=state.dtype)

    def belief(self, state: Array) -> Belief:
        return Belief(state)
