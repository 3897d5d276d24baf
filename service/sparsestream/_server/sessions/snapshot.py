"""A session's state as plain data. docs/reference/storage.md describes the format, which later releases must read."""

from typing import Any

from sparsestream._filters.referee.verdict import Health
from sparsestream._server.sessions.session import Answered, Result, SessionState, digest
from sparsestream._server.store.seal import DamagedError
from sparsestream._tracker.clock import Clock
from sparsestream._tracker.engine import Progress
from sparsestream._tracker.plain import from_plain, state_from_plain, to_plain
from sparsestream._tracker.setup import Setup


def to_snapshot(setup: Setup, state: SessionState, frames: int) -> dict[str, Any]:
    """`frames` is the number of estimates so far."""
    progress = state.progress.unfolded()
    shared = setup.operator.whole
    return {
        "taken": state.taken,
        "frames": frames,
        "seq": progress.seq,
        "state": to_plain(progress.state, shared),
        "pilot_state": to_plain(progress.pilot_state, shared),
        "revisions": [each and each._revision for each in (setup.filter, setup.pilot)],
        "resumed": to_plain(progress.resumed),
        "health": to_plain(progress.health),
        "clock": to_plain(progress.clock),
        "calibration": to_plain(progress.calibration),
        "answered": [to_plain(each._replace(measured=digest(each.measured))) for each in state.answered],
        "latest": to_plain(state.latest),
    }


def from_snapshot(setup: Setup, snapshot: Any) -> tuple[SessionState, int]:
    try:
        latest = from_plain(snapshot["latest"], Result)
        state, pilot_state = (
            state_from_plain(snapshot[name], algorithm, setup.operator.whole)
            if algorithm and algorithm._revision == revision
            else None
            for name, algorithm, revision in zip(
                ("state", "pilot_state"), (setup.filter, setup.pilot), snapshot.get("revisions", (1, 1)), strict=True
            )
        )
        if state is not None and setup.filter._mean(state).shape != (setup.problem.size,):
            raise ValueError("its size is not the signal's")
        resumed = from_plain(snapshot.get("resumed"), Any)
        if state is None and snapshot["state"] is not None:
            resumed = setup.operator.basis.coefficients_of(latest.estimate.x.ravel().astype(setup.problem.dtype))
        progress = Progress(
            seq=int(snapshot["seq"]),
            state=state,
            pilot_state=pilot_state,
            calibration=from_plain(snapshot["calibration"], setup.operator.calibration_type),
            health=from_plain(snapshot.get("health"), Health),
            resumed=resumed,
            clock=from_plain(snapshot.get("clock"), Clock) or Clock(),
        )
        answered = tuple(from_plain(each, Answered) for each in snapshot["answered"])
        return SessionState(int(snapshot["taken"]), progress, answered, latest), int(snapshot["frames"])
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise DamagedError(f"it holds no state of {setup.filter.name} ({error})") from None
