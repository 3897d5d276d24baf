"""The change d from a prediction x, which minimises

    |A d − innovation|²  +  |T (stiffness · d)|² weighted by `precision`  +  weighted |∇d|²  +  weighted |∇(x + d)|²

T is the instrument's transform. Conjugate gradients run in image space: cut short they degrade gently there, while in
measurement space they diverge.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sparsestream._compiled import kernel
from sparsestream._filters.models.pictures.stencils import add_penalty
from sparsestream._model.arrays import Array
from sparsestream._operators.scan import Filtering, Scan
from sparsestream._solvers.linalg import energy
from sparsestream._solvers.second_core import side_by_side

_WORTH_A_THREAD = 2**15  # pixels. Below this, the hand-over takes all that it saves


class Change(NamedTuple):
    value: Array
    seen: Array
    """AᴴA value, kept so that the next pass need not compute it."""
    direction: Array
    residual_size: float


class Step:
    """The normal equations. Every term is over the noise's variance, and in single precision.

    `precision` is on the grid: the noise over each coefficient's prior variance. `stiffness` is large for a pixel
    where nothing has been moving. `weights` are those of both gradient terms together. `anchoring`
    weighs each pixel's own change.
    """

    def __init__(self, scan: Scan, precision: Array, stiffness: Array, weights: Array, anchoring: Array | None) -> None:
        self._anchoring = None if anchoring is None else anchoring.astype(np.float32, copy=False)
        self._scan, self._stiffness, self._weights = scan, stiffness, weights
        self._prior_term = scan.grid.filter(precision, stiffness)
        roughness = scan.grid.roughness * float(weights.mean()) + (0 if anchoring is None else float(anchoring.mean()))
        self._scaling = 1 / (
            scan.preconditioner_coverage + precision * (energy(stiffness) / stiffness.size) + roughness
        )

    def solve(self, target: Array, start: Change | None, iterations: int) -> Change:
        """Goes on from `start` in its last direction, as the equations have changed little. Spoils both arguments."""
        value, seen, direction, before = start or Change(0 * target, 0 * target, 0 * target, np.inf)
        residual = target
        if start is not None:
            residual -= seen
            residual -= self._priors(value)
        # Coils leave many coefficients half measured, and there it pays to precondition for the motion map too.
        ease = np.minimum(1 / np.sqrt(np.sqrt(self._stiffness)), 1.25) if self._scan.redundant else None
        precondition = self._preconditioner(ease)
        for iteration in range(iterations):
            guess = like(residual, precondition(residual))
            now = float(np.vdot(residual, guess).real)
            if now < 1e-20:
                break
            _turn(
                direction,
                np.float32(now / before if iteration else 0 if self._scan.is_mixed else min(now / before, 1)),
                guess,
            )
            measured, held = self._left_side(direction)
            curvature = float((np.vdot(direction, measured) + np.vdot(direction, held)).real)
            length, before = float(np.vdot(direction, residual).real) / curvature, now
            _advance(value, seen, residual, direction, measured, held, np.float32(length))
        return Change(value, seen, direction, before)

    def solve_roughly(self, target: Array) -> Array:
        return like(target, self._preconditioner(None)(target))

    def _left_side(self, change: Array) -> tuple[Array, Array]:
        """Of the equations: AᴴA change, and the rest."""
        normal = partial(self._scan.normal, change)
        priors = partial(self._priors, change)
        measured, held = side_by_side(normal, priors) if change.size >= _WORTH_A_THREAD else (normal(), priors())
        return like(change, measured), held

    def _priors(self, change: Array) -> Array:
        """The equations' left side, without AᴴA."""
        total = add_penalty(like(change, self._prior_term(change)), change, self._weights)
        if self._anchoring is not None:
            _add_product(total, self._anchoring, change)
        return total

    def _preconditioner(self, mask: Array | None) -> Filtering:
        """One over the equations' diagonal on the grid. It leaves the pixels that are not seen at 0."""
        grid, mask = self._scan.grid, np.ones_like(self._stiffness) if mask is None else mask
        return grid.filter(self._scaling, mask if grid.visible is None else mask * grid.visible)


def like(model: Array, picture: Array) -> Array:
    """`picture` in `model`'s type: a real signal takes the real part of what a complex instrument gives."""
    return np.ascontiguousarray(picture if model.dtype.kind == "c" else picture.real, model.dtype)


def single(values: Array) -> Array:
    return values.astype(np.complex64 if values.dtype.kind == "c" else np.float32)


@kernel
def _add_product(total: Array, weights: Array, values: Array) -> None:
    for i in range(total.shape[0]):
        for j in range(total.shape[1]):
            total[i, j] += weights[i, j] * values[i, j]


@kernel
def _turn(direction: Array, kept: Any, guess: Array) -> None:
    for i in range(direction.shape[0]):
        for j in range(direction.shape[1]):
            direction[i, j] = kept * direction[i, j] + guess[i, j]


@kernel
def _advance(
    value: Array, total: Array, residual: Array, direction: Array, seen: Array, held: Array, length: Any
) -> None:
    for i in range(value.shape[0]):
        for j in range(value.shape[1]):
            value[i, j] += length * direction[i, j]
            total[i, j] += length * seen[i, j]
            residual[i, j] -= length * (seen[i, j] + held[i, j])
