"""What readers ask of a session. Each runs where the session is, beside any frame."""

from typing import Any

from sparsestream._model.arrays import Array
from sparsestream._model.errors import bad_request
from sparsestream._server.sessions.kept import Query
from sparsestream._server.sessions.network import NetworkSession
from sparsestream._server.sessions.session import Session
from sparsestream._server.sessions.stored import StoredSession
from sparsestream._wire.estimates import to_message


def estimate(session: Session) -> dict[str, Any]:
    newest, truth = session.newest(with_std=False)
    return to_message(newest, session.setup.outputs, truth)


def forecast(session: Session, steps: float) -> dict[str, Any]:
    progress = session.state.progress
    ahead = session.forecast(progress, steps)
    return {"seq": progress.seq, "steps": steps, "x": ahead.x} | ({} if ahead.std is None else {"std": ahead.std})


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
