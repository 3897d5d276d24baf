"""What only the dashboard asks of a session, cut down to what a screen can show. Complex numbers give magnitudes."""

import base64
from typing import Any

import numpy as np

from sparsestream._model.arrays import Array
from sparsestream._model.limits import MIB
from sparsestream._server.sessions.kept import Query
from sparsestream._server.sessions.network import NetworkSession
from sparsestream._server.sessions.samples import sample
from sparsestream._server.sessions.session import Session
from sparsestream._server.sessions.stored import StoredSession
from sparsestream._tracker import filtering

_LONGEST_SIDE = 256
_MOST_POINTS = 4096
_SMALLEST_PICTURE = 8
_COLOURS = 3
_OUTLOOK = 0, 1, 2, 4, 8, 12, 16, 24
_MOST_NODES = 512  # for an outlook, which a page asks for again and again
_LONGEST_PAST, _LARGEST_PAST = 600, 4 * MIB  # estimates and bytes, likewise


def details(session: Session) -> dict[str, Any]:
    """Its log of warnings, a message that it would take, and what a network's rows are."""
    series = session.network.series if isinstance(session, NetworkSession) else None
    return {"warnings": session.history.warnings.episodes, "sample": sample(session), "series": series}


def outlook(session: Session, node: int) -> dict[str, list[float]]:
    """One entry's forecast, from the newest frame on."""
    progress, size = session.state.progress, 0 if isinstance(session, NetworkSession) else session.setup.size
    columns: dict[str, list[float]] = {"seq": [], "x": [], "std": []}
    for steps in _OUTLOOK if progress.state is not None and node < size <= _MOST_NODES else ():
        ahead = session.forecast(progress, steps)
        columns["seq"].append(progress.seq + steps)
        columns["x"].append(_real(ahead.x).item(node))
        if ahead.std is not None:
            columns["std"].append(ahead.std.item(node))
    return columns


def past(session: StoredSession, node: int) -> dict[str, Array] | None:
    """One entry of the newest kept estimates."""
    seqs = session.history.columns(limit=min(_LONGEST_PAST, _LARGEST_PAST // session.bytes_to_keep + 1))["seq"]
    page = session.estimates(Query(int(seqs[0]), None, None, None, len(seqs))) if len(seqs) else {}
    if not len(page.get("x", ())) or node >= page["x"][0].size:
        return None
    entry = {name: _real(page[name].reshape(len(page["x"]), -1)[:, node]) for name in ("x", "std") if name in page}
    return entry | {name: page[name] for name in ("seq", "time") if name in page}


def preview(session: Session, seen: str, band: int, pixel: int) -> dict[str, Any] | None:
    """The newest estimate, unless its `stamp` is still `seen`. That holds a time, as a seq comes again after a reset.

    Its arrays are float32 in base64, over `unit`. A picture of three channels keeps them, as colours. Any other signal
    with channels gives one `band`, and the spectrum of one `pixel`.
    """
    when, latest = session.last_used, session.state.latest
    if latest is None or (stamp := f"{latest.estimate.seq}@{when}") == seen:
        return None
    estimate, truth = session.newest(with_std=True)
    x, truth = filtering.comparable(session.setup, estimate.x, truth)
    given = {"x": x, "std": estimate.std, "truth": truth}
    arrays = {name: array.reshape(x.shape) for name, array in given.items() if array is not None}
    spec = session.setup.spec
    shape, channels = spec.signal.shape, spec.signal.channels
    is_picture = len(shape) == 2 and min(shape) >= _SMALLEST_PICTURE
    spectrum = entries = None
    if channels and not (is_picture and channels == _COLOURS):
        spectra = {name: array.reshape(-1, channels) for name, array in arrays.items()}
        spectrum = {name: _real(array[pixel % len(array)]) for name, array in spectra.items()}
        arrays = {name: array[..., band % channels] for name, array in arrays.items()}
    stride = -(-max(shape) // _LONGEST_SIDE) if is_picture else -(-arrays["x"].size // _MOST_POINTS)
    if stride > 1 and not is_picture and spec.operator.kind != "select" and spec.signal.basis_name == "identity":
        entries = _peaks(np.fmax(np.abs(arrays["x"]), np.abs(arrays.get("truth", 0))).ravel(), stride)
    kept = slice(None, None, stride) if entries is None else entries
    shown = {name: array[kept, kept] if is_picture else array.ravel()[kept] for name, array in arrays.items()}
    if is_picture and "truth" in shown:
        shown["error"] = np.abs(shown["x"] - shown["truth"])
    unit = float(np.abs(shown["x"]).max()) or 1.0  # keeps any scale within single precision
    with np.errstate(over="ignore"):
        singles = {name: (_real(array) / unit).astype("<f4") for name, array in shown.items()}
    encoded = {name: base64.b64encode(array.tobytes()).decode() for name, array in singles.items()}
    about = {"seq": estimate.seq, "time": when, "stamp": stamp, "shape": shown["x"].shape, "stride": stride}
    return about | {"entries": entries, "spectrum": spectrum, "unit": unit, "arrays": encoded}


def _real(array: Array) -> Array:
    return np.abs(array) if array.dtype.kind == "c" else array


def _peaks(sizes: Array, stride: int) -> Array:
    """Where the largest of each `stride` entries is, so that thinning loses no spike."""
    blocks = np.pad(sizes, (0, -len(sizes) % stride)).reshape(-1, stride)
    return np.asarray(blocks.argmax(axis=1) + np.arange(0, len(sizes), stride))
