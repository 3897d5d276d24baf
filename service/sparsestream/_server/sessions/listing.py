"""A session as lists show it, kept in the store so that listing wakes nothing."""

import time
from collections.abc import Mapping
from typing import Any

from sparsestream._filters.base import SelfTuning
from sparsestream._model.arrays import to_array
from sparsestream._model.errors import SparseStreamError
from sparsestream._server.sessions.episodes import Log
from sparsestream._server.sessions.session import Session
from sparsestream._server.store.seal import DamagedError, seal, unseal
from sparsestream._server.store.store import Listed

LONGEST_TREND = 300  # frames
Trends = Mapping[str, int]
"""How many recent errors to add to each session's entry, by its id. The key "" stands for all others."""
_NO_VITALS: dict[str, Any] = {
    "race": None,
    "checks_itself": None,
    "pace": 0,
    "used": 0,
    "errors": {},
    "warnings": [],
    "refusals": [],
    "is_refusing": False,
}


def trend_of(listed: Listed, trends: Trends) -> int:
    return trends.get(listed.id, trends.get("", 0))


def listing(session: Session, trend: int) -> dict[str, Any]:
    """With a `trend` it is the dashboard's, and also has the `vitals` that a verdict goes by."""
    entry, history = session.describe(), session.history
    if not trend:
        return entry
    latest = session.state.latest
    vitals = {
        "race": session.race,
        "checks_itself": isinstance(session.setup.filter, SelfTuning),
        "pace": history.pace(),
        "used": session.last_used,
        "errors": {} if latest is None else latest.estimate.metrics,
        "warnings": [] if latest is None else history.warnings.standing(latest.estimate.seq),
        "refusals": history.refusals.episodes,
        "is_refusing": bool(history.refusals.standing(entry["next_seq"] - 1)),
    }
    return entry | {"trend": history.trend(trend), "vitals": vitals}


def seal_listing(session: Session) -> bytes:
    return seal(listing(session, LONGEST_TREND) | {"written": time.time()})


def unseal_listing(listed: Listed, trend: int) -> dict[str, Any] | None:
    """None if it cannot be read."""
    try:
        entry: dict[str, Any] = unseal(listed.about)
    except (DamagedError, SparseStreamError):
        return None
    metrics = entry["metrics"]
    age = time.time() - entry.pop("written")
    recent, vitals = entry.pop("trend"), entry.pop("vitals", _NO_VITALS)
    metrics.update(fps=0.0, idle_s=None if metrics["idle_s"] is None else metrics["idle_s"] + age)
    entry["params"] = {
        name: to_array(each) if isinstance(each, dict) else each for name, each in entry["params"].items()
    }
    entry.setdefault("warnings", [])  # format 1 has none
    entry.setdefault("keep", 0)  # nor has 2
    if trend:
        entry["trend"] = recent | {name: to_array(recent[name])[-trend:] for name in ("seq", "values")}
        entry["vitals"] = vitals
    return entry


def stored_refusals(listed: Listed) -> Log:
    """They change no state, so no snapshot or journal has them."""
    return Log(last_known_listing(listed, 1)["vitals"]["refusals"])


def last_known_listing(listed: Listed, trend: int) -> dict[str, Any]:
    """What was last known of it, or blanks."""
    blank = {
        "id": listed.id,
        "name": "",
        "algorithm": "",
        "params": {},
        "signal": {"shape": [1]},
        "operator": {"kind": ""},
        "outputs": [],
        "overflow": "wait",
        "keep": 0,
        "created": 0.0,
        "next_seq": 0,
        "warnings": [],
        "metrics": {"frames": 0, "fps": 0.0, "latency_ms": dict.fromkeys(["p50", "p99"])}
        | dict.fromkeys(["mse", "nmse", "residual", "idle_s"]),
    } | ({"trend": {"metric": "mse", "seq": [], "values": []}, "vitals": _NO_VITALS} if trend else {})
    return unseal_listing(listed, trend) or blank
