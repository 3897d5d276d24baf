"""The change d from a prediction x, which minimises

    |A d − innovation|²  +  |T (stiffness · d)|² weighted by `resistance`  +  weighted |∇d|²  +  weighted |∇(x + d)|²

T is the instrument's transform. Conjugate gradients run in image space: cut short they degrade gently there, while in
measurement space they diverge.
"""

from typing import Any, NamedTuple

import numpy as np

from sparsestream._compiled import kernel
from sparsestream._filters.image_kf.stencils import add_penalty, scale
from sparsestream._operators.scan import Scan
from sparsestream._protocol.arrays import Array


class Change(NamedTuple):
    value: Array
    seen: Array
    """AᴴA value, kept so that the next pass need not compute it."""
    direction: Array
    residual_size: float


class Step(NamedTuple):
    """The normal equations. Every term is over the noise's variance, and in single precision."""

    scan: Scan
    resistance: Array
    """On the grid: the noise over each coefficient's prior variance."""
    stiffness: Array
    """For each pixel: large where nothing has been moving."""
    weights: Array
    """Of both gradient terms together."""

    def solve(self, target: Array, start: Change | None, iterations: int) -> Change:
        """Goes on from `start`, in place, and in its last direction: the equations have changed only a little."""
        value, seen, direction, before = start or Change(0 * target, 0 * target, 0 * target, np.inf)
        residual = target.copy() if start is None else target - seen - self.priors(value)
        scaling = self.scaling()
        # Coils leave many coefficients half measured, and there it pays to precondition for the motion map too.
        ease = np.minimum(1 / np.sqrt(np.sqrt(self.stiffness)), 1.25) if self.scan.redundant else None
        for _ in range(iterations):
            guess = self.filtered(residual, scaling) if ease is None else self.between(ease, residual, scaling)
            now = float(np.vdot(residual, guess).real)
            if now < 1e-20:
                break
            direction *= min(now / before, 1)
            direction += guess
            measured, held = like(direction, self.scan.normal(direction)), self.priors(direction)
            curvature = float((np.vdot(direction, measured) + np.vdot(direction, held)).real)
            length, before = float(np.vdot(direction, residual).real) / curvature, now
            _advance(value, seen, residual, direction, measured, held, np.float32(length))
        return Change(value, seen, direction, before)

    def priors(self, change: Array) -> Array:
        """The equations' left side, without AᴴA."""
        return add_penalty(self.between(self.stiffness, change, self.resistance), change, self.weights)

    def between(self, mask: Array, picture: Array, gains: Array) -> Array:
        """mask · Tᴴ (gains · T (mask · picture))"""
        return scale(self.filtered(scale(picture.copy(), mask), gains), mask)

    def scaling(self) -> Array:
        """The preconditioner: one over the equations' diagonal on the grid."""
        roughness = self.scan.grid.roughness * float(self.weights.mean())
        return np.asarray(1 / (self.scan.pressure + self.resistance * float(np.mean(self.stiffness**2)) + roughness))

    def filtered(self, picture: Array, gains: Array) -> Array:
        return like(picture, self.scan.grid.inverse(scale(self.scan.grid.transform(picture), gains)))


def like(model: Array, picture: Array) -> Array:
    """`picture` in `model`'s type: a real signal takes the real part of what a complex instrument gives."""
    return np.ascontiguousarray(picture if model.dtype.kind == "c" else picture.real, model.dtype)


@kernel
def _advance(
    value: Array, total: Array, residual: Array, direction: Array, seen: Array, held: Array, length: Any
) -> None:
    for i in range(value.shape[0]):
        for j in range(value.shape[1]):
            value[i, j] += length * direction[i, j]
            total[i, j] += length * seen[i, j]
            residual[i, j] -= length * (seen[i, j] + held[i, j])
