"""`image-kf`: a matrix-free Kalman filter for pictures, with total variation and optical flow.

    x_t = warp(x_{t-1}) + w_t,    y_t = A_t x_t + v_t,    p(x_t) ∝ exp(−λ TV(x_t)).

The prediction's covariance is taken as W Tᴴ diag(P) T W. T is the instrument's transform, and P is kept by the Kalman
recursion for each coefficient (`variances`), so those that were measured long ago, or never, give way first. W is a map
of recent motion, so change goes where things move. With W = 1 and no total variation or flow, this is view sharing,
averaged over time at the best rate. `fit` solves for the most probable picture.
"""

import math

import numpy as np

from sparsestream._filters.base import Params, SelfTuning
from sparsestream._filters.belief import Belief
from sparsestream._filters.diagnosis import Diagnosis
from sparsestream._filters.image_kf import flow
from sparsestream._filters.image_kf import hyperparameters as h
from sparsestream._filters.image_kf.fit import Fit, Prior, Stated, density, fitted, prior_of, relative
from sparsestream._filters.image_kf.readings import Innovation, innovation_of, screened
from sparsestream._filters.image_kf.state import PixelError, State
from sparsestream._filters.image_kf.stencils import add_penalty, local_energy
from sparsestream._filters.image_kf.step import like
from sparsestream._filters.image_kf.variances import PICTURE, on_grid
from sparsestream._filters.problem import Variances
from sparsestream._model.arrays import Array
from sparsestream._operators.base import Measurement
from sparsestream._operators.mixed import scan_of
from sparsestream._operators.scan import Scan
from sparsestream._solvers.linalg import energy

_LONGEST_GAP = 1000  # frames


class ImageKf(SelfTuning[Params, State]):
    name = "image-kf"
    summary = "The default for pictures: a matrix-free Kalman filter with total variation and optical flow."
    operators = ("fourier", "hadamard", "dense", "select")
    outputs = ("x", "std")
    _uses_basis = False
    _revision = 2

    @classmethod
    def footprint(cls, n: int, m: int, params: Params) -> int:
        return 8 * m

    def start(self, first: Measurement, variances: Variances) -> State:
        basis = self.problem.basis
        scan, readings = scan_of(first, basis.shape)
        mean = basis.synthesise(self.problem.initial_mean).reshape(scan.grid.roughness.shape)
        mean = mean if mean.any() else like(mean, mean + scan.level(readings))
        unit = math.sqrt(max(scan.picture_energy(readings), energy(mean)) / mean.size)
        return State.blank(unit, _single(mean / unit))

    def predict(self, state: State, steps: float, variances: Variances) -> State:
        frames, average = min(steps, _LONGEST_GAP), state.average
        picture = average + state.steering.keep**frames * (state.picture - average)
        if not self.problem.transition.is_identity:
            picture, average = self._moved(picture, steps), self._moved(average, steps)
        kept = h.AGE_KEEP**frames
        drift = (1 - kept) / (1 - h.AGE_KEEP)
        predicted = kept * state.pixel_error.predicted + drift * state.levels.change
        return state._replace(
            picture=picture,
            average=average,
            errors=state.errors._replace(age=kept * state.errors.age + drift),
            pixel_error=state.pixel_error._replace(predicted=predicted),
        )

    def update(self, state: State, measurement: Measurement, variances: Variances) -> State:
        scan, readings = scan_of(measurement, self.problem.basis.shape)
        is_new = not (scan.is_mixed and state.frames and scan.digest == state.digest)
        seen = _innovation(state, scan, readings, is_new)
        surprise, missed = seen.surprise if state.levels.knows_change else 1.0, seen.missed
        if (surprise > h.CUT and not seen.missed_detail < h.CUT_SHARE) or not missed < 1e4:  # or out of float32's range
            unit = math.sqrt(scan.picture_energy(readings) / state.picture.size) or state.unit
            flat = like(state.picture, np.full(state.picture.shape, scan.level(readings) / unit))
            state, is_new = State.blank(unit, flat), True
            seen = _innovation(state, scan, readings, is_new)

        square, (low, high) = state.unit**2, self.problem.bounds
        stated = Stated(
            change=float(variances.process.mean()) / square,
            noise=variances.noise / scan.scale**2 / square,
            bounds=(low / state.unit, high / state.unit) if self.problem.is_bounded else None,
        )
        state, prior, fit, unwarped = _followed(state, seen, stated)

        errors = state.errors.after(prior.gain, scan.coverage, is_new)
        unseen, rest = (float(each.mean()) for each in on_grid(scan, errors, prior.levels))
        sparsity = min(density(fit.picture) / h.SPARSE, 1) ** 2 if scan.is_mixed else 1.0
        expected = prior.levels.values * seen.design.sum(axis=1)
        filled_in = float(expected[PICTURE].sum() / (expected.sum() + 1e-30))  # which is no departure from the average
        rate = max(h.AVERAGE_RATE, prior.filling, filled_in, 1 / max(state.frames - 2, 1))
        return state._replace(
            picture=fit.picture,
            average=state.average + rate * (fit.picture - state.average),
            motion=fit.motion,
            errors=errors,
            levels=prior.levels,
            steering=state.steering._replace(smoother=fit.smoother(), change=fit.picture - state.picture),
            detector=seen.detector,
            pixel_error=PixelError(h.UNSEEN_ERROR * sparsity * unseen, h.SEEN_ERROR * rest),
            frames=state.frames + 1,
            digest=scan.digest,
            scale=scan.scale,
            missed=missed,
            surprise=min(surprise, unwarped),
            set_aside=seen.set_aside,
        ).rescaled()

    def belief(self, state: State) -> Belief:
        """The error is mostly where the picture has detail, and where it moves."""
        (unseen, seen, predicted), picture = state.pixel_error, state.picture
        laplacian = add_penalty(np.zeros_like(picture), picture, np.ones(picture.shape, np.float32))
        variance = relative(local_energy(laplacian, 0.5), picture.shape) * (unseen + seen / 2)
        variance += relative(state.motion, picture.shape) * (seen / 2 + predicted)
        return Belief(self._mean(state), variance=np.multiply(variance.ravel(), state.unit**2, dtype=float))

    def diagnose(self, state: State, belief: Belief) -> Diagnosis:
        square = state.unit**2
        error, size = square * sum(state.pixel_error), energy(state.picture) / state.picture.size
        return Diagnosis(
            expected_mse=error,
            error=error,
            level=0.0,
            spread=square * size,
            is_noise=state.levels.noise > 2 * size and 10 * sum(state.pixel_error) > size,
            surprise=state.surprise,
        )

    def learnt(self, state: State) -> Variances:
        """For a filter that works in a basis, the usual decay of a picture and of its change."""
        frequency, square = self.problem.basis.frequency, state.unit**2
        if self.problem.basis.is_identity:
            frequency = np.ones_like(frequency)
        process, initial = (decay / decay.mean() for decay in (1 / frequency, 1 / frequency**2))
        noise = max(state.levels.noise, 0.01 * state.levels.change) * state.scale**2 * square
        return Variances(noise, state.levels.change * square * process, square * initial)

    def _belief_without_errors(self, state: State) -> Belief:
        return Belief(self._mean(state))

    def _misfit(self, prior: State, updated: State, measurement: Measurement) -> float:
        return updated.missed * energy(measurement.y)

    def _mean(self, state: State) -> Array:
        return np.multiply(state.picture.ravel(), state.unit, dtype=self.problem.dtype)

    def _moved(self, picture: Array, steps: float) -> Array:
        basis = self.problem.basis
        moved = basis.synthesise(self.problem.transition.move(basis.analyse(picture.ravel()), steps))
        return like(picture, moved.reshape(picture.shape))


def _followed(state: State, seen: Innovation, stated: Stated) -> tuple[State, Prior, Fit, float]:
    """Fits the frame. If the prediction is better once warped towards that fit, it fits again from there.

    Also gives the state that it was fitted from, and how surprising the warp leaves the frame.
    """
    scan, settings = seen.scan, h.settings_of(seen.scan)
    backprojected = like(state.picture, scan.adjoint(seen.values))
    if state.frames > 2:
        state = state._replace(
            steering=state.steering.after(backprojected, state.picture - state.average, settings.edge_leeway)
        )
    prior = prior_of(state, seen, backprojected, stated)
    is_costly = state.picture.dtype.kind == "c" and not scan.is_mixed
    passes = settings.first_passes if not state.frames else min(settings.passes, 2) if is_costly else settings.passes
    suits_flow = state.frames > 2 and not scan.redundant and min(state.picture.shape) >= flow.SMALLEST_SIDE
    # If much is unseen and frames show no more of it, nothing would correct what a warp makes of that part.
    suits_flow = suits_flow and (scan.is_mixed or seen.design[0].any() or state.errors.unseen.mean() < h.UNCHECKED)
    if state.flow_wait or not (suits_flow and prior.shows_motion):
        state = state._replace(flow_wait=max(state.flow_wait - 1, 0))
        return state, prior, fitted(state, seen, backprojected, prior, stated, passes), math.inf

    warp = flow.warp_between(state.picture, fitted(state, seen, backprojected, prior, stated, 2).picture)
    warped = warp(state.picture)
    rest = seen._replace(values=seen.values - scan.forward(warped - state.picture))
    if not (surprise := rest.mean_ratio(state.levels)) < seen.mean_ratio(state.levels):
        state = state._replace(flow_wait=h.FLOW_RETRY)
        return state, prior, fitted(state, seen, backprojected, prior, stated, passes), math.inf
    state, backprojected = (
        state._replace(picture=warped, average=warp(state.average)),
        like(warped, scan.adjoint(rest.values)),
    )
    prior = prior_of(state, rest, backprojected, stated)
    return state, prior, fitted(state, rest, backprojected, prior, stated, passes), surprise


def _innovation(state: State, scan: Scan, readings: Array, is_new: bool) -> Innovation:
    single = _single(readings * (1 / state.unit))
    seen = innovation_of(scan, single, state.picture, state.errors, state.levels, state.detector, is_new)
    return screened(seen, state.levels, state.picture)


def _single(values: Array) -> Array:
    return values.astype(np.complex64 if values.dtype.kind == "c" else np.float32)
