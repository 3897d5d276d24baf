"""A session's state as plain data. docs/reference/storage.md describes the format, which later releases must read."""

from typing import Any

from sparsestream._filters.referee.verdict import Health
from sparsestream._server.sessions.session import Answered, Result, SessionState, digest
from sparsestream._server.store.seal import DamagedError
from sparsestream._tracker.channels.stream import Channels
from sparsestream._tracker.clock import Clock
from sparsestream._tracker.engine import Progress
from sparsestream._tracker.plain import from_plain, state_from_plain, to_plain
from sparsestream._tracker.setup import Setup
from sparsestream._tracker.steering import Plan


def to_snapshot(setup: Setup, state: SessionState, frames: int) -> dict[str, Any]:
    """`frames` is the number of estimates so far."""
    return _progress_to_plain(setup, state.progress) | {
        "taken": state.taken,
        "frames": frames,
        "revisions": [each and each._revision for each in (setup.filter, setup.pilot)],
        "answered": [to_plain(each._replace(measured=digest(each.measured))) for each in state.answered],
        "latest": to_plain(state.latest),
    }


def from_snapshot(setup: Setup, snapshot: Any) -> tuple[SessionState, int]:
    try:
        latest, revisions = from_plain(snapshot["latest"], Result), snapshot.get("revisions", (1, 1))
        progress = _progress_from_plain(setup, snapshot, revisions)
        if progress.state is None and snapshot["state"] is not None:  # its filter has been reworked
            x = latest.estimate.x.reshape(setup.operator.basis.entries, -1).T.astype(setup.problem.dtype)
            progress = progress._replace(resumed=setup.operator.basis.coefficients_of(x if setup.channels else x[0]))
        answered = tuple(from_plain(each, Answered) for each in snapshot["answered"])
        return SessionState(int(snapshot["taken"]), progress, answered, latest), int(snapshot["frames"])
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise DamagedError(f"it holds no state of {setup.filter.name} ({error})") from None


def _progress_to_plain(setup: Setup, progress: Progress) -> dict[str, Any]:
    progress, shared = progress.unfolded(), setup.operator.whole
    if setup.channels and (state := progress.state) is not None:
        parts = [_progress_to_plain(setup.of_a_channel, each) for each in state.parts]
        return _progress_to_plain(setup.of_a_channel, progress._replace(state=state._replace(parts=()))) | {
            "parts": parts
        }
    return {name: to_plain(value, shared) for name, value in progress._asdict().items()}


def _progress_from_plain(setup: Setup, data: Any, revisions: Any) -> Progress:
    shared, states = setup.operator.whole, {}
    for name, algorithm, revision in zip(("state", "pilot_state"), (setup.filter, setup.pilot), revisions, strict=True):
        if algorithm is None or algorithm._revision != revision or data[name] is None:
            continue
        if setup.channels:
            parts = tuple(_progress_from_plain(setup.of_a_channel, each, revisions) for each in data["parts"])
            states[name] = from_plain(data[name], Channels)._replace(parts=parts)
        else:
            states[name] = state_from_plain(data[name], algorithm, shared)
    if not setup.channels and "state" in states and setup.filter._mean(states["state"]).shape != (setup.problem.size,):
        raise ValueError("its size is not the signal's")
    return Progress(
        seq=int(data["seq"]),
        calibration=from_plain(data["calibration"], setup.operator.calibration_type),
        health=from_plain(data.get("health"), Health),
        resumed=from_plain(data.get("resumed"), Any),
        clock=from_plain(data.get("clock"), Clock) or Clock(),
        plan=from_plain(data.get("plan"), Plan),
        **states,
    )
