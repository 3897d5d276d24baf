"""A network's state, and what a list of readings does to it. A state is replaced whole, and never changed."""

from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

from sparsestream._filters.referee.verdict import about_rows
from sparsestream._model.arrays import Array
from sparsestream._model.errors import SparseStreamError
from sparsestream._model.estimate import Estimate, Notice
from sparsestream._model.limits import MIB, Limits
from sparsestream._model.network import NetworkSpec, Position, Reading, Refusal, read_readings
from sparsestream._network.intake import BINS, Bin, Intake, bin_of, closed, sort
from sparsestream._network.quantity import Quantity, setup_of

_LONGEST_FILL = 64  # steps of a silence of the whole network that get an estimate
_MOST_OPEN = 10  # requests' worth of values in the open bins
_BYTES_PER_VALUE = 250  # there
_NO_ROWS, _NO_READINGS = np.empty(0, np.intp), np.empty(0)


class State(NamedTuple):
    intake: Intake
    positions: dict[str, Position | None]
    """Of every node, in the order in which they joined."""
    heard: dict[str, float]
    """The time of each node's newest reading."""
    quantities: dict[str, Quantity]
    series: tuple[tuple[str, str], ...] = ()
    """Each node and quantity that has been read. New ones are added at the end."""
    first_open: int | None = None
    """The bins before it have been filtered."""

    @classmethod
    def of(cls, spec: NetworkSpec) -> "State":
        return cls(Intake(), {name: node.position for name, node in spec.nodes.items()}, {}, {})

    @property
    def memory(self) -> int:
        """About how many bytes it takes."""
        return _memory([each.places for each in self.quantities.values()], self.intake)

    def plain(self) -> dict[str, Any]:
        bins = [[number, [[*key, value] for key, value in each.items()]] for number, each in self.intake.bins.items()]
        quantities = {name: each.plain() for name, each in self.quantities.items()}
        return self._asdict() | {"intake": self.intake._asdict() | {"bins": bins}, "quantities": quantities}

    @classmethod
    def from_plain(cls, data: dict[str, Any]) -> "State":
        bins = {number: {(*key,): value for *key, value in each} for number, each in data["intake"]["bins"]}
        return cls(
            Intake(**data["intake"] | {"bins": bins}),
            {name: position and tuple(position) for name, position in data["positions"].items()},
            dict(data["heard"]),
            {name: Quantity.from_plain(each) for name, each in data["quantities"].items()},
            tuple((node, quantity) for node, quantity in data["series"]),
            data["first_open"],
        )


class Step(NamedTuple):
    """The estimate at a whole step, once no reading can change it. The arrays follow the state's `series`."""

    time: float
    x: Array
    std: Array
    residual: float | None
    warnings: list[Notice]


def take(state: State, message: object, now: float, spec: NetworkSpec, limits: Limits) -> tuple[State, Any, list[Step]]:
    """Also gives the answer to the sender, and the steps that are now final. `now` is the real time."""
    readings, refused = read_readings(message, now, limits)
    readings = _admitted(state, readings, refused, limits)
    intake, taken, counts, leaps, is_afresh = sort(state.intake, readings, now, spec, state.heard)
    if is_afresh:  # the series keep their places, which the steps that were kept go by
        quantities = {name: Quantity(each.rows, each.places) for name, each in state.quantities.items()}
        state = state._replace(heard={}, quantities=quantities, first_open=None)
    state, steps = _joined(state._replace(intake=intake), taken, limits), list[Step]()
    if taken:
        intake, bins, first_open = closed(intake, spec)
        if sum(map(len, intake.bins.values())) > _MOST_OPEN * limits.max_readings:
            raise limits.refusal("readings", "a tenth of the values within lateness_seconds")
        state, steps = _filtered(state._replace(intake=intake), bins, first_open, spec)
    answer = {name: counts[name] for name in ("taken", "duplicate", "late")}
    return state, answer | {"refused": sorted(refused + leaps, key=lambda each: each["index"])}, steps


def present(state: State, spec: NetworkSpec) -> dict[str, Estimate]:
    """Each quantity's estimate at the network's time, from the open bins too."""
    if state.intake.time is None:
        return {}
    quantities, estimates, last = dict(state.quantities), dict[str, Estimate](), bin_of(state.intake.time, spec)
    for number, values in sorted(state.intake.bins.items()):
        estimates |= _advance(quantities, number, values, is_for_all=number == last)
    return estimates


def _admitted(state: State, readings: list[Reading], refused: list[Refusal], limits: Limits) -> list[Reading]:
    """Those that do not bring a node or a quantity too many."""
    nodes, quantities, admitted = set(state.positions), set(state.quantities), []
    for each in readings:
        try:
            if each.node not in nodes:
                limits.check("nodes", "the number of nodes", len(nodes) + 1)
            if not each.values.keys() <= quantities:
                limits.check("quantities", "the number of quantities", len(quantities | each.values.keys()))
                quantities |= each.values.keys()
        except SparseStreamError as error:
            refused.append(Refusal(index=each.place, message=error.message))
        else:
            nodes.add(each.node)
            admitted.append(each)
    return admitted


def _joined(state: State, taken: list[Reading], limits: Limits) -> State:
    positions, heard, quantities = dict(state.positions), dict(state.heard), dict(state.quantities)
    joining: dict[str, dict[str, None]] = defaultdict(dict)
    for _, node, time, values, position in taken:
        positions[node], heard[node] = position or positions.get(node), max(time, heard.get(node, time))
        for name in values:
            if name not in quantities or node not in quantities[name].rows:
                joining[name][node] = None
    quantities |= {name: Quantity() for name in joining if name not in quantities}
    places = [each.places_for(len(each.rows) + len(joining.get(name, ()))) for name, each in quantities.items()]
    if joining and not limits.allows_memory(needed := _memory(places, state.intake)):
        raise limits.refusal("session_mib", f"the network would need about {needed // MIB:,} MiB, which")
    quantities |= {name: quantities[name].with_nodes(list(nodes)) for name, nodes in joining.items()}
    series = state.series + tuple((node, name) for name, nodes in joining.items() for node in nodes)
    return state._replace(positions=positions, heard=heard, quantities=quantities, series=series)


def _memory(places: list[int], intake: Intake) -> int:
    filters = sum(setup_of(1).filter.footprint(n, n, setup_of(1).filter.params) for n in places)
    return 8 * filters + _BYTES_PER_VALUE * sum(map(len, intake.bins.values()))


def _filtered(state: State, bins: dict[int, Bin], first_open: int, spec: NetworkSpec) -> tuple[State, list[Step]]:
    """With the bins that have just closed. Each whole step among them gets an estimate, unless long after a reading."""
    quantities, steps = dict(state.quantities), []
    starts = [*bins, *(each.past[-1][0] for each in quantities.values() if each.past)]
    since = min(bins, default=first_open) if state.first_open is None else state.first_open
    numbers, reach = set(bins), since
    for start in sorted(starts):
        first, reach = max(start, reach), max(reach, min(start + _LONGEST_FILL * BINS, first_open))
        numbers.update(range(first + -first % BINS, reach, BINS))
    for number in sorted(numbers):
        estimates = _advance(quantities, number, bins.get(number, {}), is_for_all=not number % BINS)
        if not number % BINS:
            steps.append(step_of(state, number // BINS * spec.step_seconds, estimates))
    return state._replace(quantities=quantities, first_open=max(since, first_open)), steps


def _advance(quantities: dict[str, Quantity], number: int, values: Bin, is_for_all: bool) -> dict[str, Estimate]:
    """In place. With `is_for_all`, those that have no reading in this bin get an estimate too."""
    read: dict[str, list[tuple[int, float]]] = defaultdict(list)
    for (node, name, _), value in values.items():
        read[name].append((quantities[name].rows[node], value))
    estimates = {}
    for name in [name for name, each in quantities.items() if name in read or (is_for_all and each.past)]:
        rows, y = map(np.array, zip(*sorted(read[name]), strict=True)) if name in read else (_NO_ROWS, _NO_READINGS)
        quantities[name], estimate = quantities[name].after(number, rows, y)
        if estimate is not None:
            estimates[name] = estimate
    return estimates


def step_of(state: State, time: float, estimates: dict[str, Estimate]) -> Step:
    """A warning's rows become places among the `series`, and its message names them."""
    x, std = np.full((2, len(state.series)), np.nan)
    places: dict[str, list[int]] = defaultdict(list)  # a quantity's rows are in the order of its series
    for place, (_, name) in enumerate(state.series):
        places[name].append(place)
    warnings = []
    for name, estimate in estimates.items():
        own = places[name]
        x[own], std[own] = estimate.x[: len(own)], np.asarray(estimate.std)[: len(own)]
        for each in estimate.warnings:
            if rows := [own[row] for row in each.get("rows", []) if row < len(own)]:
                labels = [" ".join(state.series[row]) for row in rows]
                warnings.append(about_rows(each["code"], np.array(rows), labels))
            elif "rows" not in each:
                warnings.append(Notice(code=each["code"], message=f"{name}: {each['message']}"))
    residuals = [residual for each in estimates.values() if (residual := each.metrics["residual"]) is not None]
    return Step(time, x, std, max(residuals, default=None), warnings)
