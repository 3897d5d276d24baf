"""Each sensor's health, as a state that lasts.

A reading far from its prediction is a *leap*, and no model sees it. If the next bears it out, or most of the frame
leaps too, the node has really moved. An *outlandish* reading, which is also far from all that this node and any two
others have read, is never believed alone. A sensor that goes on sending such things is accused until it stops.
"""

from typing import NamedTuple

import numpy as np

from sparsestream._compiled import kernel
from sparsestream._filters.referee.sensors.nodes import PROVEN, Nodes
from sparsestream._model.arrays import Array
from sparsestream._model.estimate import WarningCode
from sparsestream._solvers.linalg import robust_variance

_SOUND, _ERRATIC, _STUCK, _ASTRAY, _SILENT = range(5)
_CODES: tuple[WarningCode, ...] = "erratic_sensor", "stuck_sensor", "stray_sensor", "silent_sensor"
_UNUSED, _SET_ASIDE, _BELIEVED, _MOVED, _MOVED_AGAIN = range(5)  # what becomes of a reading

WILD, LEAP = 8.0, 30.0  # deviations of the prediction: for an outlandish reading, and for any other
_UNSURE = 8.0  # changes. A variance that rests on so few counts double
_LOUDEST = 100.0  # the most by which a whole frame's surprise excuses one reading's
_BEYOND = 0.75  # of a range's width: how far outside it a reading is outlandish
_QUORUM = 3  # readings that must agree, or disagree
_MOST_STRIKES = 6  # so it takes as many calm readings to clear an erratic sensor
_TAME = 3.0  # deviations, within which an erratic sensor's reading counts as calm
_NEAR, _VERY_NEAR = 1 / 2, 1 / 20  # of a leap: the change that bears it out, and the same if it is outlandish
_SHORTEST_STUCK = 8  # readings
_BEYOND_BELIEF = 20.0  # nats, of a run of one value or of a silence
_RESTING = 0.9  # the share of repeats from which a node is taken to hold each value, as a set point does
_GAP_MEMORY = 50  # readings


class Sensors(NamedTuple):
    fault: Array
    previous: Array
    """Its last reading, believed or not. NaN until there is one."""
    silence: Array
    """Steps since then."""
    leap: Array
    """By how much that reading missed its prediction, if it was not believed."""
    is_outlandish: Array
    is_shown: Array
    """Whether the estimate goes by that reading all the same, as the likelier."""
    has_moved: Array
    strikes: Array
    """Rises with each leap that disagrees with the reading before, and falls with any other reading."""
    steady: Array
    """How many outlandish readings have just agreed."""
    run: Array
    """How often it has just repeated itself while other nodes changed."""
    longest_run: Array
    repeats: Array
    changes: Array
    """Counts of its readings before this run."""
    gaps: Array
    usual_gap: Array
    longest_gap: Array
    borne_out: Array
    """One number: the network's leaps that proved real, less those that did not."""

    @classmethod
    def unheard(cls, n: int) -> "Sensors":
        zeros = {name: np.zeros(n, bool if name.startswith(("is_", "has_")) else float) for name in cls._fields}
        return cls(**zeros)._replace(previous=np.full(n, np.nan), borne_out=np.zeros(1))

    def judged(self, y: Array, predicted: Array, variance: Array, nodes: Nodes) -> tuple["Sensors", "Ruling"]:
        """`y` is NaN for the nodes that are silent."""
        miss = y - predicted
        surprise, largest = _surprise(miss, variance, self.changes, nodes.changes, nodes.readings)
        is_leap = is_outlandish = np.zeros(len(y), bool)
        is_shared = False
        if largest > WILD**2:
            seen = surprise[~np.isnan(surprise) & (self.fault == _SOUND)]
            surprise /= min(max(robust_variance(seen), 1), _LOUDEST) if len(seen) >= _QUORUM else 1
            is_outlandish = (surprise > WILD**2) & _outlandish(y, nodes)
            is_leap = is_outlandish | ((surprise > LEAP**2) & (nodes.changes >= PROVEN))
            is_shared = int(np.count_nonzero(is_leap & (self.fault == _SOUND))) >= max(_QUORUM, (len(seen) + 1) / 2)
        sensors = Sensors(*map(np.ndarray.copy, self))
        fates = _judge(
            sensors, y, miss, surprise, is_leap, is_outlandish, is_shared, nodes.scale, nodes.low, nodes.high
        )
        return sensors, Ruling(fates, largest <= WILD**2)

    def shown(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        """The estimate, with the readings that the models were not given, and the doubt that those raise."""
        if not self.leap.any():
            return mean, variance
        is_open = self.is_shown | ~(self.is_outlandish | (self.fault == _ERRATIC))
        shown = np.where(self.silence > 0, mean + self.leap, self.previous)
        is_shown = self.is_shown | (is_open & (self.silence == 0) & (self.fault == _SOUND) & (self.leap != 0))
        return np.where(is_shown, shown, mean), variance + is_open * self.leap**2 / 4

    def accused(self) -> dict[WarningCode, Array]:
        """The mask of the nodes with each fault that there is."""
        fault = self.fault
        if self.silence.max() > _BEYOND_BELIEF and self.gaps.any():
            usual = np.where(self.gaps > 0, self.usual_gap, self.usual_gap.max())
            fault = np.where(self.silence > np.maximum(_BEYOND_BELIEF * usual, 2 * self.longest_gap), _SILENT, fault)
        return {code: fault == kind for kind, code in enumerate(_CODES, 1) if kind in fault} if fault.any() else {}


class Ruling(NamedTuple):
    fates: Array
    is_routine: bool
    """Whether no reading leapt."""

    @property
    def used(self) -> Array:
        return np.asarray(self.fates >= _BELIEVED)

    @property
    def moved(self) -> Array:
        """Believed, but as a move of that node alone."""
        return np.asarray(self.fates >= _MOVED)

    @property
    def restless(self) -> Array:
        """It has moved so twice in a row, so its steps are larger than they were."""
        return np.asarray(self.fates == _MOVED_AGAIN)

    @property
    def set_aside(self) -> Array:
        """Outlandish, from a sensor that is not yet accused."""
        return np.asarray(self.fates == _SET_ASIDE)


def _outlandish(y: Array, nodes: Nodes) -> Array:
    """Well beyond the range of the node and of any two others. It takes a few nodes to tell."""
    if np.count_nonzero(nodes.readings) < _QUORUM:
        return np.zeros(len(y), bool)
    low, high = np.minimum(nodes.low, np.sort(nodes.low)[1]), np.maximum(nodes.high, np.sort(nodes.high)[-2])
    return np.asarray(np.abs(y - (low + high) / 2) > (0.5 + _BEYOND) * (high - low))


@kernel
def _surprise(miss: Array, variance: Array, changes: Array, believed: Array, readings: Array) -> tuple[Array, float]:
    """Each squared miss over its variance, and the largest. NaN for a node that is new, or has been constant."""
    surprise, largest = np.full(len(miss), np.nan), 0.0
    for i in range(len(miss)):
        if readings[i] and believed[i] >= min(readings[i] - 1, PROVEN) and not np.isnan(miss[i]):
            surprise[i] = miss[i] ** 2 / (variance[i] * (1 + _UNSURE / (changes[i] + 1)))
            largest = max(largest, surprise[i])
    return surprise, largest


@kernel
def _judge(
    s: Sensors,
    y: Array,
    miss: Array,
    surprise: Array,
    is_leap: Array,
    is_outlandish: Array,
    is_shared: bool,
    scale: Array,
    low: Array,
    high: Array,
) -> Array:
    """Changes `s` in place, and gives each reading's fate."""
    fates, others_change = np.zeros(len(y), np.int8), False
    for i in range(len(y)):
        others_change |= abs(y[i] - s.previous[i]) > 0
    for i in range(len(y)):
        if np.isnan(y[i]):
            continue
        change, gap = abs(y[i] - s.previous[i]), s.silence[i]
        at_a_limit = y[i] == 0 or (y[i] == np.floor(y[i]) and not low[i] < y[i] < high[i])  # as a full car park is
        is_stuck = change >= 0 and _is_stuck(s, i, change, others_change, at_a_limit, is_outlandish[i])
        nearness = _VERY_NEAR if is_outlandish[i] else _NEAR
        is_calm = change < max(nearness * abs(miss[i]), WILD * scale[i] * np.sqrt(gap))
        fates[i] = _fate(s, i, is_stuck, is_calm or surprise[i] < _TAME**2, is_leap[i], is_outlandish[i], is_shared)

        is_held = fates[i] < _BELIEVED
        if s.leap[i] != 0 and s.fault[i] == _SOUND and s.steady[i] <= 1:
            s.borne_out[0] = max(min(s.borne_out[0] + (1 if is_calm and is_leap[i] else -1), 2 * _QUORUM), -_QUORUM)
        is_likely = s.fault[i] == _SOUND and s.borne_out[0] >= (_QUORUM if is_outlandish[i] else 1)
        s.is_shown[i] = is_held and (is_likely or s.fault[i] == _ASTRAY)
        s.leap[i], s.is_outlandish[i] = miss[i] if is_held else 0, is_outlandish[i]
        if change >= 0 and gap > 0:
            s.gaps[i] += 1
            s.usual_gap[i] += (gap - s.usual_gap[i]) / min(s.gaps[i], _GAP_MEMORY)
            s.longest_gap[i] = max((1 - 0.1 / _GAP_MEMORY) * s.longest_gap[i], gap)
        s.previous[i], s.silence[i] = y[i], 0
    return fates


@kernel
def _is_stuck(s: Sensors, i: int, change: float, others_change: bool, at_a_limit: bool, is_outlandish: bool) -> bool:
    """Counts the repeats. A run is beyond belief by the node's own past, or because its value is outlandish."""
    if change > 0:
        if s.fault[i] != _STUCK:
            s.longest_run[i], s.repeats[i] = max(s.longest_run[i], s.run[i]), s.repeats[i] + s.run[i]
        s.run[i], s.changes[i] = 0, s.changes[i] + 1
        return False
    s.run[i] += others_change or is_outlandish
    chance = (s.repeats[i] + 1) / (s.repeats[i] + s.changes[i] + 1)
    if s.fault[i] == _STUCK or (is_outlandish and chance < _RESTING and s.run[i] >= _QUORUM - 1):
        return True
    is_long = s.run[i] >= max(_SHORTEST_STUCK, 2 * s.longest_run[i]) and -s.run[i] * np.log(chance) > _BEYOND_BELIEF
    return bool(is_long and (is_outlandish or not at_a_limit))


@kernel
def _fate(
    s: Sensors, i: int, is_stuck: bool, is_calm: bool, is_leap: bool, is_outlandish: bool, is_shared: bool
) -> int:
    """Also sets the sensor's fault. A calm reading is near the one before."""
    is_borne_out = is_leap and is_calm and s.leap[i] != 0
    is_strike = not is_calm if s.fault[i] == _ERRATIC else is_leap and not (is_borne_out or is_shared)
    s.strikes[i] = min(s.strikes[i] + 1, _MOST_STRIKES) if is_strike else max(s.strikes[i] - 1, 0)
    s.steady[i] = s.steady[i] + 1 if is_outlandish and is_borne_out else 0
    if is_stuck:
        s.fault[i] = _STUCK
    elif s.strikes[i] >= (1 if s.fault[i] == _ERRATIC else _QUORUM):
        s.fault[i] = _ERRATIC
    elif is_outlandish and not is_shared:
        s.fault[i] = _ASTRAY if s.steady[i] >= _QUORUM - 1 or (s.fault[i] == _ASTRAY and is_calm) else _SOUND
    else:
        s.fault[i] = _SOUND
        if is_leap and not (is_borne_out or is_shared):
            return _UNUSED
        fate = _BELIEVED if not is_leap else _MOVED_AGAIN if s.has_moved[i] else _MOVED
        s.has_moved[i] = is_leap
        return fate
    return _SET_ASIDE if s.fault[i] == _SOUND else _UNUSED
