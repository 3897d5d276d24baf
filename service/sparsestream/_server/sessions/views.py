"""What readers ask of a session. Each runs where the session is, beside any frame."""

import base64
from typing import Any

import numpy as np

from sparsestream._model.arrays import Array
from sparsestream._model.errors import bad_request
from sparsestream._server.sessions.kept import Query
from sparsestream._server.sessions.network import NetworkSession
from sparsestream._server.sessions.session import Session
from sparsestream._server.sessions.stored import StoredSession
from sparsestream._tracker import filtering
from sparsestream._wire.estimates import to_message

_LONGEST_SIDE = 256
_MOST_POINTS = 4096
_SMALLEST_PICTURE = 8
_OUTLOOK = 0, 1, 2, 4, 8, 12, 16, 24
_MOST_NODES = 512  # for an outlook, which a page asks for again and again


def estimate(session: Session) -> dict[str, Any]:
    newest, truth = session.newest(with_std=False)
    return to_message(newest, session.setup.outputs, truth)


def forecast(session: Session, steps: float) -> dict[str, Any]:
    progress = session.state.progress
    ahead = session.forecast(progress, steps)
    return {"seq": progress.seq, "steps": steps, "x": ahead.x} | ({} if ahead.std is None else {"std": ahead.std})


def outlook(session: Session, node: int) -> dict[str, list[float]]:
    """One entry's forecast for a chart, from the newest frame on. A complex one gives its magnitude."""
    progress, size = session.state.progress, 0 if isinstance(session, NetworkSession) else session.setup.size
    columns: dict[str, list[float]] = {"seq": [], "x": [], "std": []}
    for steps in _OUTLOOK if progress.state is not None and node < size <= _MOST_NODES else ():
        ahead = session.forecast(progress, steps)
        x = ahead.x.item(node)
        columns["seq"].append(progress.seq + steps)
        columns["x"].append(abs(x) if isinstance(x, complex) else x)
        if ahead.std is not None:
            columns["std"].append(ahead.std.item(node))
    return columns


def state(session: Session) -> dict[str, Any]:
    return session.describe_state()


def estimates(session: StoredSession, query: Query) -> dict[str, Any]:
    return session.estimates(query)


def nodes(session: Session) -> dict[str, Any]:
    return _network(session).nodes()


def field(session: Session, at: tuple[float, float]) -> dict[str, Any]:
    return _network(session).field(at)


def _network(session: Session) -> NetworkSession:
    if not isinstance(session, NetworkSession):
        raise bad_request("session", "one that was made with network", "one of frames")
    return session


def history(session: Session, after: int, limit: int) -> dict[str, Array]:
    return session.history.columns(after, limit)


def preview(session: Session, seen: int) -> dict[str, Any] | None:
    """The newest estimate, unless it is frame `seen`'s, cut down to what a screen can show.

    Its arrays are float32 in base64, over `unit`. A complex one gives its magnitude.
    """
    if session.state.latest is None or session.state.latest.estimate.seq == seen:
        return None
    estimate, truth = session.newest(with_std=True)
    x, truth = filtering.comparable(session.setup, estimate.x, truth)
    arrays = {"x": x, "std": estimate.std, "truth": None if truth is None else truth.reshape(x.shape)}
    is_picture = x.ndim == 2 and min(x.shape) >= _SMALLEST_PICTURE
    stride = -(-max(x.shape) // _LONGEST_SIDE) if is_picture else -(-x.size // _MOST_POINTS)
    spec = session.setup.spec
    entries = None
    if stride > 1 and not is_picture and spec.operator.kind != "select" and spec.signal.basis_name == "identity":
        entries = _peaks(np.fmax(np.abs(x).ravel(), 0 if truth is None else np.abs(truth).ravel()), stride)
    kept = slice(None, None, stride) if entries is None else entries
    shown = {
        name: array[kept, kept] if is_picture else array.ravel()[kept]
        for name, array in arrays.items()
        if array is not None
    }
    if is_picture and "truth" in shown:
        shown["error"] = np.abs(shown["x"] - shown["truth"])
    unit = float(np.abs(shown["x"]).max()) or 1.0  # keeps any scale within single precision
    with np.errstate(over="ignore"):
        singles = {name: ((np.abs(a) if a.dtype.kind == "c" else a) / unit).astype("<f4") for name, a in shown.items()}
    encoded = {name: base64.b64encode(array.tobytes()).decode() for name, array in singles.items()}
    about = {"seq": estimate.seq, "shape": shown["x"].shape, "stride": stride, "entries": entries}
    return about | {"unit": unit, "arrays": encoded}


def _peaks(sizes: Array, stride: int) -> Array:
    """Where the largest of each `stride` entries is, so that thinning loses no spike."""
    blocks = np.pad(sizes, (0, -len(sizes) % stride)).reshape(-1, stride)
    return np.asarray(blocks.argmax(axis=1) + np.arange(0, len(sizes), stride))
