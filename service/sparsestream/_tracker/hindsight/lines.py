"""For sensors, the plain method is a straight line between readings. It gets what weight it earns on held-out ones."""

from collections.abc import Sequence

import numpy as np

from sparsestream._model.arrays import Array
from sparsestream._tracker import engine
from sparsestream._tracker.hindsight.passes import Smoothed, Taken, forward, there_and_back
from sparsestream._tracker.setup import Setup

_HELD_OUT = 0.1  # of the readings
_FEWEST = 20  # of those, for the lines to be judged
_WILD = 30.0  # a reading that both miss by this many times the usual miss counts for ever less
_LONGEST_GAP = 2.0**20  # steps


def with_lines(setup: Setup, stretch: Sequence[Taken]) -> Smoothed:
    """The lines join the filter's estimates at the readings, so they follow no reading that it has set aside."""
    readings = np.array([_by_node(each, setup.size) for each in stretch])
    is_read, times = ~np.isnan(readings), np.cumsum([min(each.steps, _LONGEST_GAP) for each in stretch], dtype=float)
    is_held = is_read & (np.random.default_rng(0).random(readings.shape) < _HELD_OUT)
    is_held[[0, -1]] = False
    thinned = [_without(each, held) for each, held in zip(stretch, is_held, strict=True)]
    trial = there_and_back(setup, forward(setup, engine.Progress(), thinned)[0], thinned)  # which has never seen them
    whole = there_and_back(setup, stretch[-1].progress, stretch)
    assert trial.std is not None
    assert whole.std is not None
    unit = np.sqrt(np.mean(whole.std**2, axis=0)) + 1e-300
    lines, reach = _lines(trial.x, is_read & ~is_held, times)
    is_held &= reach > 0
    if np.count_nonzero(is_held) < _FEWEST:
        return whole
    miss, towards, spread = ((each / unit)[is_held] for each in (readings - trial.x, lines - trial.x, trial.std))
    nearer = np.minimum(np.abs(miss), np.abs(miss - towards))
    trust = 1 / (1 + (nearer / (_WILD * np.median(nearer) + 1e-300)) ** 2) ** 2
    if not (size := float(trust @ np.abs(towards) ** 2)) > 0:
        return whole
    earned = min(max(float(np.vdot(trust * towards, miss).real) / size, 0), 1)

    # In a gap that is longer than those of the test, a line loses weight as it strays beyond the filter's error bars.
    lines, reach = _lines(whole.x, is_read, times)
    straying = size / float(trust @ spread**2)
    weights, scales = np.zeros(reach.shape), np.frexp(reach)[1]
    for scale in np.unique(scales[reach > 0]):
        among = (scales == scale) & (reach > 0)
        found, expected = (np.sum(np.abs((each / unit)[among]) ** 2) for each in (lines - whole.x, whole.std))
        weights[among] = earned * min(straying * expected / (found + 1e-300), 1)
    return whole._replace(x=whole.x + weights * (lines - whole.x))


def _by_node(taken: Taken, nodes: int) -> Array:
    frame, readings = taken.frame, np.full(nodes, np.nan, np.result_type(taken.frame.y, float))
    if frame.y.size:
        readings[slice(None) if frame.rows is None else frame.rows] = frame.y.ravel()
    return readings.reshape(taken.estimate.x.shape)


def _without(taken: Taken, is_held: Array) -> Taken:
    frame = taken.frame
    if not is_held.any():
        return taken
    is_held = is_held.ravel() if frame.rows is None else is_held.ravel()[frame.rows]
    return taken._replace(frame=frame.model_copy(update={"y": np.where(is_held, np.nan, frame.y.ravel())}))


def _lines(x: Array, is_read: Array, times: Array) -> tuple[Array, Array]:
    """With each point's reach: the variance there of a random walk between the two readings. It is 0 outside them."""
    places = np.arange(len(x)).reshape(-1, *[1] * (x.ndim - 1))
    before = np.maximum.accumulate(np.where(is_read, places, -1))
    after = np.minimum.accumulate(np.where(is_read, places, len(x))[::-1])[::-1]
    is_between = (before >= 0) & (after < len(x))
    before, after = np.where(is_between, before, places), np.where(is_between, after, places)
    since, span = times[places] - times[before], times[after] - times[before]
    part = since / np.where(span > 0, span, 1)
    first, last = (np.take_along_axis(x, each, axis=0) for each in (before, after))
    return first + part * (last - first), since * (1 - part)
