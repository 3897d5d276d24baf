"""What is asked of a network: its nodes as they are now, and its field at any place."""

from typing import Any

import numpy as np

from sparsestream._model.errors import SparseStreamError
from sparsestream._model.estimate import Estimate
from sparsestream._model.network import NetworkSpec, Position
from sparsestream._network.kriging import kriged
from sparsestream._network.state import State

_QUIET = 10  # steps of real time with no reading at all, after which every node is silent
_FAULTS = {"erratic_sensor": "erratic", "stuck_sensor": "stuck", "stray_sensor": "stray", "silent_sensor": "silent"}
_MOST_UNHEARD = 256  # nodes that are estimated from their neighbours at each look


def nodes(state: State, estimates: dict[str, Estimate], spec: NetworkSpec, now: float) -> dict[str, Any]:
    """`estimates` are the `present` ones, and `now` is the real time."""
    time, arrived = state.intake.time, state.intake.arrived
    idle = None if time is None else max(now - arrived, 0)
    found: dict[str, dict[str, Any]] = {
        name: {"name": name, "status": "silent", "x": {}, "std": {}, "last_time": state.heard.get(name)}
        | {"position": position and list(position), "faults": {}}
        for name, position in state.positions.items()
    }
    for quantity, estimate in estimates.items():
        x, std, faults = estimate.x.tolist(), np.asarray(estimate.std).tolist(), _faults(estimate)
        for name, row in state.quantities[quantity].rows.items():
            found[name]["x"][quantity], found[name]["std"][quantity] = x[row], std[row]
            if row in faults:
                found[name]["faults"][quantity] = faults[row]
    for name in state.heard if idle is not None and idle <= _QUIET * spec.step_seconds else ():
        # A quantity that is seldom sent, such as a battery's level, does not make its node silent.
        words = list(found[name]["faults"].values())
        is_silent = len(words) == len(found[name]["x"])
        found[name]["status"] = next((word for word in words if word != "silent"), "silent" if is_silent else "ok")
    unheard = [(name, at) for name, at in state.positions.items() if at is not None and name not in state.heard]
    for name, position in unheard[:_MOST_UNHEARD]:
        found[name] |= _between(state, estimates, position)
    return {"time": time, "idle_seconds": idle, "nodes": list(found.values())}


def field(state: State, estimates: dict[str, Estimate], at: Position) -> dict[str, Any]:
    if not (found := _between(state, estimates, at))["x"]:
        raise SparseStreamError("not_found", "field: expected a reading from a node with a position, got none yet")
    return {"time": state.intake.time} | found


def _faults(estimate: Estimate) -> dict[int, str]:
    """By row."""
    named = (each for each in estimate.warnings if each["code"] in _FAULTS)
    return {row: _FAULTS[each["code"]] for each in named for row in each["rows"]}


def _between(state: State, estimates: dict[str, Estimate], at: Position) -> dict[str, Any]:
    """From the sound nodes, or from all if none is."""
    found: dict[str, dict[str, float]] = {"x": {}, "std": {}}
    for quantity, estimate in estimates.items():
        placed = {row: each for name, row in state.quantities[quantity].rows.items() if (each := state.positions[name])}
        if rows := sorted(placed.keys() - _faults(estimate).keys()) or list(placed):
            known = np.array([placed[row] for row in rows]), estimate.x[rows], np.asarray(estimate.std)[rows]
            found["x"][quantity], found["std"][quantity] = kriged(np.array(at), *known)
    return found
