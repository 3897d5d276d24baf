"""A matrix-free Kalman filter for pictures, with total variation and optical flow.

    x_t = warp(x_{t-1}) + w_t,    y_t = A_t x_t + v_t,    p(x_t) ∝ exp(−λ TV(x_t)).

The prediction's covariance is taken as W Tᴴ diag(P) T W. T is the instrument's transform, and P is kept by the Kalman
recursion for each coefficient (`variances`), so those that were measured long ago, or never, give way first. W is a map
of recent motion, so change goes where things move. With W = 1 and no total variation or flow, this is view sharing,
averaged over time at the best rate. `fit` solves for the most probable picture.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from sparsestream._filters.models.pictures.base import Hindsight, Lead, Look, Spread
from sparsestream._filters.models.pictures.moving import flow
from sparsestream._filters.models.pictures.moving import hyperparameters as h
from sparsestream._filters.models.pictures.moving.fit import (
    Fit,
    Prior,
    density,
    edge_weight_of,
    fitted,
    prior_of,
    relative,
)
from sparsestream._filters.models.pictures.moving.state import PixelError, State, Steering
from sparsestream._filters.models.pictures.moving.variances import PICTURE, Errors, Levels, design_of, on_grid
from sparsestream._filters.models.pictures.stencils import add_penalty, local_energy
from sparsestream._filters.models.pictures.step import like
from sparsestream._filters.problem import Problem
from sparsestream._model.arrays import Array
from sparsestream._operators.scan import Scan

_LONGEST_GAP = 1000  # frames


class MovingPicture(Lead[State]):
    name = "moving-total-variation"

    def __init__(self, problem: Problem, edge_weight: float | None, follows_motion: bool) -> None:
        """`edge_weight` is λ, which is otherwise steered."""
        self._problem, self._edge_weight, self._follows_motion = problem, edge_weight, follows_motion

    def start(self, picture: Array) -> State:
        ones = np.ones(picture.shape, np.float32)
        errors, steering = Errors(ones, 0 * ones, 0 * ones), Steering(0 * picture, 0 * picture)
        return State(picture, picture, None, errors, Levels.unknown(), steering)

    def predict(self, state: State, steps: float) -> State:
        frames, average = min(steps, _LONGEST_GAP), state.average
        picture = average + state.steering.keep**frames * (state.picture - average)
        if not self._problem.transition.is_identity:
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

    def spread(self, state: State, scan: Scan, is_new: bool) -> Spread:
        return Spread(state.levels.values, design_of(scan, state.errors, is_new))

    def update(self, state: State, look: Look) -> tuple[State, Hindsight]:
        scan = look.scan
        state, prior, fit, innovation = self._followed(state, look)
        errors = state.errors.after(prior.gain, scan.coverage, look.is_new)
        unseen, rest = (float(each.mean()) for each in on_grid(scan, errors, prior.levels))
        noisy = prior.levels.noise * float(errors.noisy.mean())
        sparsity = min(density(fit.picture) / h.SPARSE, 1) ** 2 if scan.is_mixed else 1.0
        expected = prior.levels.values * look.spread.design.sum(axis=1)
        filled_in = float(expected[PICTURE].sum() / (expected.sum() + 1e-30))  # which is no departure from the average
        rate = max(h.AVERAGE_RATE, prior.filling, filled_in, 1 / max(state.frames - 2, 1))
        updated = state._replace(
            picture=fit.picture,
            average=state.average + rate * (fit.picture - state.average),
            motion=fit.motion,
            errors=errors,
            levels=prior.levels,
            steering=state.steering._replace(smoother=fit.smoother(), change=fit.picture - state.picture),
            pixel_error=PixelError(
                h.UNSEEN_ERROR * sparsity * unseen, h.SEEN_ERROR * (rest - noisy), h.SEEN_ERROR * noisy
            ),
            frames=state.frames + 1,
            has_moved=innovation is not look.innovation,
        )
        return updated, Hindsight(
            state.picture, innovation, Spread(prior.levels.values, look.spread.design), prior.error
        )

    def picture(self, state: State) -> Array:
        return state.picture

    def error(self, state: State) -> float:
        return sum(state.pixel_error)

    def variance(self, state: State) -> Array:
        """The error is mostly where the picture has detail, and where it moves."""
        (unseen, changed, noisy, predicted), picture = state.pixel_error, state.picture
        laplacian = add_penalty(np.zeros_like(picture), picture, np.ones(picture.shape, np.float32))
        variance = relative(local_energy(laplacian, 0.5), picture.shape) * (unseen + changed / 2 + h.AT_EDGES * noisy)
        variance += relative(state.motion, picture.shape) * (changed / 2 + predicted)
        return np.asarray(variance + (1 - h.AT_EDGES) * noisy)

    def levels(self, state: State) -> tuple[float, float | None]:
        return state.levels.noise, state.levels.change if state.levels.knows_change else None

    def learnt(self, state: State) -> dict[str, Any]:
        return {"edge_weight": edge_weight_of(state, state.levels, self._edge_weight)}

    def guide(self, before: State, after: State) -> tuple[State, Callable[[Array], Array] | None]:
        has_moved = after.has_moved and before.picture.any()
        return after, flow.warp_between(before.picture, after.picture) if has_moved else None

    def guided(self, state: State, guide: tuple[State, Callable[[Array], Array] | None]) -> State:
        """It takes the other's flow and its map of motion, which are less noisy than its own."""
        leader, warp = guide
        if warp is not None:
            state = state._replace(picture=warp(state.picture), average=warp(state.average))
        motion = state.motion
        if motion is not None and leader.motion is not None:
            motion = motion.mean() * relative(leader.motion, motion.shape)
        return state._replace(motion=motion, flow_wait=1)

    def rescaled(self, state: State, size: float) -> State:
        return state._replace(
            picture=state.picture / size,
            average=state.average / size,
            motion=None if state.motion is None else state.motion / size**2,
            levels=state.levels.rescaled(size),
            pixel_error=PixelError(*(each / size**2 for each in state.pixel_error)),
        )

    def _moved(self, picture: Array, steps: float) -> Array:
        basis = self._problem.basis
        moved = basis.synthesise(self._problem.transition.move(basis.analyse(picture.ravel()), steps))
        return like(picture, moved.reshape(picture.shape))

    def _followed(self, state: State, look: Look) -> tuple[State, Prior, Fit, Array]:
        """Fits the frame. If the prediction is better once warped towards that fit, it fits again from there.

        Also gives the state that it was fitted from, and that one's innovation.
        """
        scan, settings = look.scan, h.settings_of(look.scan)
        backprojected = like(state.picture, scan.adjoint(look.innovation))
        if state.frames > 2:
            steering = state.steering.after(backprojected, state.picture - state.average, settings.edge_leeway)
            state = state._replace(steering=steering)
        prior = prior_of(state, look, backprojected, self._edge_weight)
        passes = min(settings.passes, 2) if state.picture.dtype.kind == "c" and not scan.is_mixed else settings.passes
        passes = passes if state.frames else settings.first_passes
        if state.flow_wait or not (self._follows_motion and prior.shows_motion and _suits_flow(state, look)):
            state = state._replace(flow_wait=max(state.flow_wait - 1, 0))
            return state, prior, fitted(state, look, backprojected, prior, passes), look.innovation

        warp = flow.warp_between(state.picture, fitted(state, look, backprojected, prior, 2).picture)
        warped = warp(state.picture)
        rest = look._replace(innovation=look.innovation - scan.forward(warped - state.picture))
        if not look.surprise_of(rest.innovation) < look.surprise_of(look.innovation):
            state = state._replace(flow_wait=h.FLOW_RETRY)
            return state, prior, fitted(state, look, backprojected, prior, passes), look.innovation
        state = state._replace(picture=warped, average=warp(state.average))
        backprojected = like(warped, scan.adjoint(rest.innovation))
        prior = prior_of(state, rest, backprojected, self._edge_weight)
        return state, prior, fitted(state, rest, backprojected, prior, passes), rest.innovation


def _suits_flow(state: State, look: Look) -> bool:
    """If much is unseen and frames show no more of it, nothing would correct what a warp makes of that part."""
    is_checked = look.scan.is_mixed or look.spread.design[0].any() or state.errors.unseen.mean() < h.UNCHECKED
    return bool(state.frames > 2 and not look.scan.redundant and flow.suits(state.picture.shape) and is_checked)
