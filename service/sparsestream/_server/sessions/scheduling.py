"""Which work runs on the event loop, and which on a worker thread.

A small frame spends longer passing the GIL to a thread and back than being filtered. So it runs on the event loop, if
it is sure to be brief: our own filters, at their default parameters, bound each frame's work.
"""

from sparsestream._filters.registry import BUILT_IN
from sparsestream._operators.build import matrix_rows
from sparsestream._server.sessions.session import Incoming, Session

_MOST_UNKNOWNS = 512
_MOST_ROWS = 256
SMALL_MESSAGE = 2**14  # bytes
_BRIEF = 0.002  # seconds


def is_light(session: Session) -> bool:
    """Whether it is small, one of its last two frames was brief, and its filter bounds its work."""
    setup = session.setup
    return (
        BUILT_IN.get(setup.filter.name) is type(setup.filter)
        and not setup.spec.params
        and setup.problem.size <= _MOST_UNKNOWNS
        and matrix_rows(setup.spec) <= _MOST_ROWS
        and not setup.problem.transition.is_matrix
        and min(session.effort) < _BRIEF
    )


def is_brief(session: Session | None, *messages: Incoming | None) -> bool:
    are_small = all(message is None or len(message.data) <= SMALL_MESSAGE for message in messages)
    return are_small and session is not None and is_light(session)
