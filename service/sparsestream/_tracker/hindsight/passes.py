"""Runs a filter over a stretch of a recording in either direction, and weighs the two."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sparsestream._model.arrays import Array
from sparsestream._model.estimate import Estimate, Notice
from sparsestream._model.frame import Frame
from sparsestream._tracker import engine
from sparsestream._tracker.setup import Setup

_ALIKE = 0.6  # the correlation of the two directions' errors, which share each frame's own readings
_UNKNOWN = 1e150  # a deviation, until a direction has measured something


class Taken(NamedTuple):
    """A frame that the filter has been through once."""

    frame: Frame
    steps: float
    """Since the frame before."""
    estimate: Estimate
    progress: engine.Progress
    """Just after it."""


class Smoothed(NamedTuple):
    """With time first."""

    x: Array
    std: Array | None
    warnings: list[list[Notice]]

    @classmethod
    def of(cls, estimates: Sequence[Estimate]) -> "Smoothed":
        std = None if estimates[0].std is None else np.array([each.std for each in estimates])
        return cls(np.array([each.x for each in estimates]), std, [each.warnings for each in estimates])


def forward(setup: Setup, progress: engine.Progress, stretch: Sequence[Taken]) -> tuple[engine.Progress, Smoothed]:
    """From a filter that is one frame before the stretch, or has not started."""
    estimates = []
    for taken in stretch:
        progress, estimate = engine.revisit(setup, progress, taken.frame, taken.steps)
        estimates.append(estimate)
    return progress, Smoothed.of(estimates)


def backward(setup: Setup, progress: engine.Progress, stretch: Sequence[Taken]) -> tuple[engine.Progress, Smoothed]:
    """Likewise, from the other end. The estimates are in the recording's own order."""
    waits = [stretch[-1].steps, *(each.steps for each in stretch[:0:-1])]
    turned = [each._replace(steps=steps) for each, steps in zip(stretch[::-1], waits, strict=True)]
    progress, (x, std, warnings) = forward(setup, progress, turned)
    return progress, Smoothed(x[::-1], None if std is None else std[::-1], warnings[::-1])


def there_and_back(setup: Setup, progress: engine.Progress, stretch: Sequence[Taken]) -> Smoothed:
    """A filter that has reached the last frame goes on backward with all that it has learnt, and then forward again.

    Where it is slow to learn, a cold start would lose most of the gain. It takes the frame at each turn twice.
    """
    progress, back = backward(setup, engine.turned(setup, progress), stretch)
    return weighed(
        forward(setup, engine.turned(setup, progress), stretch)[1], back, power=1
    )  # better than 2 on recordings


def weighed(ahead: Smoothed, back: Smoothed, power: float) -> Smoothed:
    """By one over the deviations to that power. 2 is right if they are exact."""
    if ahead.std is None or back.std is None:
        return ahead._replace(x=(ahead.x + back.x) / 2)
    first, second = (np.nan_to_num(each, nan=_UNKNOWN) for each in (ahead.std, back.std))
    total = first**power + second**power
    share = np.divide(second**power, total, out=np.full(total.shape, 0.5), where=total > 0)
    first, second = share * first, (1 - share) * second
    std = np.sqrt(first**2 + second**2 + 2 * _ALIKE * first * second)
    return Smoothed(back.x + share * (ahead.x - back.x), std, ahead.warnings)
