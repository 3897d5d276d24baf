"""Frames are filtered, then journalled, and only then answered. A *round* does that for several sessions at once.

A small frame spends longer passing the GIL to a thread and back than being filtered. So it is answered on the event
loop: at once if it is the first of that turn of the loop, and otherwise in one round and one transaction with the rest.
Any other frame makes a round of its own on a worker.
"""

import time
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from sparsestream._filters.registry import BUILT_IN
from sparsestream._model.errors import SparseStreamError
from sparsestream._operators.build import matrix_rows
from sparsestream._server.sessions.session import Draft, Order, Reply, Result
from sparsestream._server.sessions.stored import StoredSession
from sparsestream._server.store.store import FencedError, Store

SMALL_MESSAGE = 2**14  # bytes
_MOST_UNKNOWNS = 512
_MOST_ROWS = 256
_BRIEF = 0.002  # seconds


class Part(NamedTuple):
    """One session's, in a round."""

    session: StoredSession
    order: Order
    draft: Draft
    entries: list[bytes]


class Answer(NamedTuple):
    replies: list[Reply]
    results: Sequence[Result] = ()
    is_stale: bool = False
    """Whether the store may now know more than the session in memory, as when another owner has claimed it."""


def answers(store: Store, parts: list[Part]) -> Iterator[Answer]:
    began = time.perf_counter()
    faults = _journalled(store, parts)
    share = 1e3 * (time.perf_counter() - began) / (sum([len(part.entries) for part in parts]) or 1)
    for (session, order, draft, entries), fault in zip(parts, faults, strict=True):
        if fault is None:
            yield Answer(*session.commit(draft, order.encoding, share))
        else:  # a write that seemed to fail may have landed, and the next frame would overwrite only one record
            is_stale = isinstance(fault, FencedError) or len(entries) > 1 or len(order.batch[0].data) > SMALL_MESSAGE
            yield Answer(session.refuse(draft, order.encoding, fault), (), is_stale)


def _journalled(store: Store, parts: list[Part]) -> list[SparseStreamError | None]:
    """Each part's fault, if any."""
    try:
        if len(parts) == 1:
            parts[0].session.journal(parts[0].draft, parts[0].entries)
        elif parts:
            with store.transaction():
                for part in parts:
                    part.session.journal(part.draft, part.entries)
    except SparseStreamError as error:  # which may be one session's alone
        return [error] if len(parts) == 1 else [fault for part in parts for fault in _journalled(store, [part])]
    return [None] * len(parts)


def is_bounded(session: StoredSession) -> bool:
    """Whether no frame can take long: it is small, our own filter's, and has no count of steps above its default."""
    setup, params = session.setup, session.setup.filter.params
    usual = type(params)()
    return (
        type(session) is StoredSession  # a network's readings may close any number of steps
        and BUILT_IN.get(setup.filter.name) is type(setup.filter)
        and all(type(n) is not int or name == "seed" or n <= (getattr(usual, name) or 0) for name, n in params)
        and max(setup.size, setup.problem.size) <= _MOST_UNKNOWNS
        and matrix_rows(setup.spec) <= _MOST_ROWS
        and not (setup.problem.transition.is_matrix or setup.channels)
    )


def is_brief(session: StoredSession, order: Order) -> bool:
    """For a session that `is_bounded`. Messages share a batch only if all are small."""
    size = len(order.batch[0].data) + (len(order.behind.data) if order.behind else 0)
    return size <= SMALL_MESSAGE and session.effort < _BRIEF
