"""Makes a session of either kind, or opens one from the store."""

import contextlib
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from sparsestream._filters.registry import filters
from sparsestream._model.errors import SparseStreamError, no_session
from sparsestream._model.limits import MIB, Limits
from sparsestream._model.network import NetworkSessionSpec
from sparsestream._model.spec import SessionSpec, session_body
from sparsestream._server.sessions.history import BYTES
from sparsestream._server.sessions.memory import Allotment
from sparsestream._server.sessions.network import NetworkSession
from sparsestream._server.sessions.stored import StoredSession, bytes_to_keep
from sparsestream._server.store.backup import MARK
from sparsestream._server.store.seal import DamagedError, seal, unseal
from sparsestream._server.store.store import Kind, Lease, Store
from sparsestream._tracker.setup import Setup, admit, memory_to_set_up, set_up
from sparsestream._wire import codec

_DEEPEST_EXPORT = 32  # levels
_NO_TICKET = 2**63 - 1  # no claim gives it, so the store refuses its writes


def create(
    store: Store, session_id: str, home: str, origin: dict[str, Any], limits: Limits, memory: Allotment
) -> StoredSession:
    """`origin` holds the request's `body` and `encoding`, and a `team`. That of an export also has a `snapshot`."""
    limits.check("sessions", "the number of sessions", store.count() + 1)
    kind, setup = _prepared(origin, limits, memory, is_new=True)
    lease, created = store.add(session_id, home, setup.cost, origin["team"]), time.time()
    try:
        session = kind(store, lease, setup, created, memory)
        limits.check("sessions", "the number of sessions", store.count())  # others may have come meanwhile
        record = {"body": origin["body"], "encoding": origin["encoding"], "created": created}
        if race := origin.get("race"):
            record["race"] = session.race = race
        store.put(lease, Kind.SPEC, 0, seal(record | {"algorithm": setup.filter.name}))
        if "snapshot" in origin:
            session.restore(origin)
        session.touch(created)
    except Exception:
        with contextlib.suppress(SparseStreamError):
            store.delete(session_id)
        raise
    return session


def wake(
    store: Store, lease: Lease, limits: Limits, memory: Allotment, afresh: bool = False, is_new: bool = False
) -> StoredSession:
    """Brings a session that has been claimed to where it was. With `afresh`, it forgets every frame instead.

    One that `is_new` to this server must be within its limits.
    """
    origin = origin_of(store, lease.id)
    if origin["algorithm"] not in filters():
        advice = "Install the package that offers it, and restart the server"
        raise SparseStreamError("unreadable", f"the algorithm {origin['algorithm']} is not here. {advice}")
    try:
        kind, setup = _prepared(origin, limits, memory, is_new)
        session = kind(store, lease, setup, origin["created"], memory)
        session.race = origin.get("race")
        if afresh:
            store.clear(lease)
            session.touch(time.time())
        session.recover()
    except DamagedError as error:
        raise _unreadable(error) from None
    return session


def copy(store: Store, session_id: str, limits: Limits, memory: Allotment) -> StoredSession:
    """The session as it is stored, only to be read. With no lease, it needs no room on the disk."""
    return wake(store, Lease(session_id, _NO_TICKET), limits, memory)


def _prepared(
    origin: dict[str, Any], limits: Limits, memory: Allotment, is_new: bool
) -> tuple[Callable[..., StoredSession], Setup]:
    """What makes that kind of session, and its set-up. What `auto` chose stays chosen in every later release."""
    kind: Callable[..., StoredSession] = StoredSession
    with Allotment(memory.budget) as lists:
        body = codec.decode(origin["body"], origin["encoding"], "bad_session", limits if is_new else None, lists.grow)
        if is_network := isinstance(body, dict) and "network" in body:
            given = NetworkSessionSpec.parse(body, "bad_session")
            if is_new:
                limits.check("nodes", "the number of nodes", len(given.network.nodes))
            options = {"name": given.name, "keep": given.keep, "algorithm": "field-kf", "outputs": ["x", "std"]}
            kind, body = partial(NetworkSession, given.network), session_body(1, "select", options)
        spec = SessionSpec.parse(body, "bad_session")
    spec = spec.model_copy(update={"algorithm": origin.get("algorithm", spec.algorithm)})
    if is_new:
        admit(spec, limits)
    memory.resize(memory_to_set_up(spec) + BYTES)
    setup = set_up(spec, limits)
    if is_new and not is_network and (needed := spec.keep * bytes_to_keep(setup)) > limits.max_kept_mib * MIB:
        raise limits.refusal("kept_mib", f"keep, which needs {needed // MIB:,} MiB,")
    return kind, setup


def origin_of(store: Store, session_id: str) -> dict[str, Any]:
    record = store.get(session_id, Kind.SPEC, 0).get(0, b"")
    if not (record or store.page("", 1, [session_id])):  # deleted meanwhile
        raise no_session(session_id)
    try:
        match origin := unseal(record):
            case {"body": bytes(), "encoding": "json" | "msgpack", "algorithm": str(), "created": float()}:
                return dict(origin)
        raise DamagedError("it has no spec")
    except DamagedError as error:
        raise _unreadable(error, "A reset cannot mend its spec, so delete it") from None


def _unreadable(error: DamagedError, advice: str = "Reset it, or delete it") -> SparseStreamError:
    return SparseStreamError("unreadable", f"the stored session is damaged: {error}. {advice}")


def read_export(archive: bytes, limits: Limits, lists: Allotment) -> dict[str, Any]:
    """The `origin` for `create`."""
    if archive.startswith(MARK):
        raise not_an_export("it is a backup. Restore it instead")
    deep = replace(limits, max_nesting=_DEEPEST_EXPORT)
    try:
        origin = unseal(archive, lambda body: codec.decode(body, "msgpack", "bad_session", deep, lists.grow))
    except DamagedError as error:
        raise not_an_export(error) from None
    match origin:
        case {"body": bytes(), "encoding": "json" | "msgpack", "algorithm": str(), "snapshot": {}, "history": {}}:
            return dict(origin)
    raise not_an_export("it holds something else")


def not_an_export(cause: object) -> SparseStreamError:
    return SparseStreamError("bad_session", f"body: expected an exported session, but {cause}")
