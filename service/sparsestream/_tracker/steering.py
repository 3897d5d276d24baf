"""Chooses the rows to measure next. It asks a filter only for its estimates and their errors.

Taking the largest errors would starve the rows that look quiet, and the filter would never learn otherwise. So a row's
worth is its error times about its age, as Whittle's index is for a random walk. And a steady share of each plan goes to
the rows that have waited longest. That bounds every wait, and gives the referee readings that it did not choose.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sparsestream._model.arrays import Array
from sparsestream._model.frame import Frame
from sparsestream._tracker.setup import Setup

_IN_TURN = {"readings": 0.3, "spectrum": 0.05}  # of the rows
_FIRST_AGE = 3.0  # frames, of a row that has not been read
_JITTER = 0.3  # on each worth, so that the rows fall into no pattern

_AGEING = 1.4  # the power of its age in a reading's worth
_CHANGE_RATE = 0.05  # at which a node's usual change is renewed

_SPECTRUM_RATE = 0.3  # likewise, for the spectrum of a picture's change
_LIFETIME = 2.0  # of a reading, in multiples of the picture's power there over its change's
_UNSEEN = 3.0  # the error of a row that was never read, over what the estimate has there


class Plan(NamedTuple):
    """Its arrays have an entry for each of the operator's `choices`, but for `last`."""

    age: Array
    """Frames since each was read, as it will be in the next."""
    readings: Array
    change: Array
    """The power of each one's change in a frame."""
    last: Array
    """The estimate before."""
    frames: int = 0


def planned(setup: Setup, plan: Plan | None, frame: Frame, x: Array, std: Callable[[], Array]) -> tuple[Plan, Array]:
    """The plan after this frame, whose estimate is `x`; and the rows for the next."""
    operator, count = setup.operator, setup.spec.plan or 0
    x = x.reshape(*operator.basis.shape, -1)
    if plan is None:
        nothing = np.zeros(len(operator.choices))
        plan = Plan(nothing + _FIRST_AGE, nothing, nothing, x)
    is_read = operator.chosen(frame)
    age, readings = np.where(is_read, 1, plan.age + 1), plan.readings + is_read
    if operator.fineness is None:
        kind, (change, error) = "readings", _of_readings(setup, plan, x, is_read, std())
        worth = error * age**_AGEING
    else:
        kind, (change, worth) = "spectrum", _of_spectrum(setup, plan, x, age, readings == 0)
    worth *= np.random.default_rng([setup.filter.params.seed, plan.frames]).uniform(1 - _JITTER, 1 + _JITTER, len(age))
    if in_turn := int((plan.frames + 1) * count * _IN_TURN[kind]) - int(plan.frames * count * _IN_TURN[kind]):
        worth[_largest(age + worth / (2 * worth.max() or 1), in_turn)] = np.inf
    return Plan(age, readings, change, x, plan.frames + 1), operator.choices[np.sort(_largest(worth, count))]


def _of_readings(setup: Setup, plan: Plan, x: Array, is_read: Array, std: Array) -> tuple[Array, Array]:
    """For sensors and the rows of a matrix: the usual change of each, and the error that it will have."""
    squares = np.abs(np.array([x - plan.last, std.reshape(x.shape)])) ** 2
    moved, variance = (setup.operator.spreads(each) for each in squares.sum(axis=-1).reshape(2, -1))
    rate = is_read * np.maximum(1 / np.maximum(plan.readings, 1), _CHANGE_RATE)
    change = plan.change + rate * (moved / plan.age - plan.change)
    error = variance + np.where(plan.readings > 2, change, change.max()) + 1e-3 * change.mean()
    return change, error / error.max() + 1e-12 if 0 < error.max() < np.inf else np.ones(len(error))


def _of_spectrum(setup: Setup, plan: Plan, x: Array, age: Array, is_unread: Array) -> tuple[Array, Array]:
    """For patterns and k-space lines. Where the scene changes so fast that a reading is soon stale, age counts less."""
    operator, fineness = setup.operator, setup.operator.fineness
    assert fineness is not None
    power, moved = (sum(map(operator.powers, np.moveaxis(each, -1, 0))) for each in (x, x - plan.last))
    change = plan.change + max(_SPECTRUM_RATE, 1 / max(plan.frames, 1)) * (moved - plan.change)
    if not (change.any() and np.isfinite(change.sum() + np.sum(power))):
        return 0 * plan.change, age / fineness
    steep, is_mean = fineness**1.5, fineness == 1  # so that what is blurred is about even. The mean is far above it
    power = np.where(is_mean, power, operator.blurred(power * steep * ~is_mean) / steep)
    rate = operator.blurred(change * fineness) / fineness
    rate = rate + 1e-12 * rate.max()
    fresh = 1 / (1 / age + rate / (_LIFETIME * power + 1e-3 * rate))
    return change, (rate * fresh + _UNSEEN * power * is_unread) / rate.max() * fresh


def _largest(values: Array, count: int) -> Array:
    return np.argpartition(-values, count - 1)[:count]
