"""The smallest message that a session would take, from which the dashboard writes a command that sends one."""

from typing import Any

import numpy as np

from sparsestream._filters.papers.genie import Genie
from sparsestream._operators.build import coil_count, matrix_rows
from sparsestream._server.sessions.network import NetworkSession
from sparsestream._server.sessions.session import Session


def sample(session: Session) -> dict[str, Any]:
    """A `reading`; or a frame, as the `shapes` of the fields that may hold any numbers and its other `fields`."""
    if isinstance(session, NetworkSession):
        return {"reading": _reading(session)}
    setup, spec = session.setup, session.setup.spec
    shapes, fields = {"y": [1]}, {"rows": [0]}
    if spec.operator.kind == "fourier":
        shapes["y"], fields["rows"] = [coil_count(spec), 1, spec.signal.shape[-1]], [spec.signal.shape[0] // 2]
    elif spec.operator.kind == "dense" and not matrix_rows(spec):
        count = 1 if spec.model.noise_std is None else spec.model.noise_std.size
        shapes, fields = {"y": [count], "matrix": [count, setup.operator.basis.entries]}, {}
    else:
        shapes["y"] = [setup.operator.readings_of(np.array(fields["rows"]))]
    if setup.channels:
        shapes["y"].append(setup.channels)
    return {"shapes": shapes, "fields": fields | ({"support": [0]} if isinstance(setup.filter, Genie) else {})}


def _reading(session: NetworkSession) -> dict[str, Any]:
    """What the first node is believed to read, which disturbs least. A recording's needs the network's own time."""
    intake, spec, latest = session.network.intake, session.spec, session.state.latest
    node, quantity = next(iter(session.network.series), ("hall", "temperature"))
    value = 20.5 if latest is None else float(f"{np.nan_to_num(latest.estimate.x[0]):.4g}")
    reading = {"node": node, "values": {quantity: value}}
    is_current = intake.time is None or abs(intake.arrived - intake.time) <= spec.lateness + spec.step_seconds
    return reading if is_current else reading | {"time": intake.time}
