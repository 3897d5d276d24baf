"""The one error type, and the codes that it carries over the wire."""

import contextlib
import difflib
import reprlib
from collections.abc import Iterable, Iterator
from typing import Literal

Code = Literal[
    "bad_request",
    "bad_session",
    "bad_frame",
    "not_found",
    "seq_conflict",
    "stale_frame",
    "limit_exceeded",
    "filter_failed",
    "taken_over",
    "unavailable",
    "unauthorized",
    "forbidden",
    "unreadable",
]

CLOSE_CODES: dict[Code, int] = {
    "bad_request": 4400,
    "unauthorized": 4401,
    "forbidden": 4403,
    "not_found": 4404,
    "taken_over": 4409,
    "unreadable": 4422,
    "unavailable": 1013,
}


class SparseStreamError(Exception):
    """Every refusal, by a `Tracker`, a client or a server.

    Attributes:
        code: Which kind it is, such as "bad_session", "bad_frame", "limit_exceeded" or "unavailable".
        message: The field at fault, what was expected, and what came.

    Example:
        >>> from sparsestream import Tracker
        >>> try:
        ...     Tracker(4, "select").step([1.0], rows=[9])
        ... except SparseStreamError as error:
        ...     print(error.code, error.retry, error)
        bad_frame False rows: expected indices from 0 to 3, got 9
    """

    def __init__(self, code: Code, message: str) -> None:
        super().__init__(code, message)
        self.code = code
        self.message = message

    @property
    def retry(self) -> bool:
        """Whether the same request may succeed later."""
        return self.code == "unavailable"

    @property
    def body(self) -> dict[str, object]:
        """As it goes over the wire."""
        return {"code": self.code, "message": self.message, "retry": self.retry}

    def __str__(self) -> str:
        return self.message


def bad_request(where: object, expected: str, got: object, advice: str = "") -> SparseStreamError:
    message = f"{where}: expected {expected}, got {got}"
    return SparseStreamError("bad_request", f"{message}. {advice}" if advice else message)


def bad_session(field: str, expected: str, got: object) -> SparseStreamError:
    return SparseStreamError("bad_session", f"{field}: expected {expected}, got {got}")


def bad_frame(field: str, expected: str, got: object) -> SparseStreamError:
    return SparseStreamError("bad_frame", f"{field}: expected {expected}, got {got}")


def no_session(session_id: str) -> SparseStreamError:
    return SparseStreamError("not_found", f"id: expected an existing session, got {brief(session_id)}")


def brief(value: object) -> str:
    """A user's value, cut short enough to quote in a message."""
    return reprlib.repr(value)


def suggestion(name: object, known: Iterable[str]) -> str:
    close = difflib.get_close_matches(str(name)[:64], known, n=1)
    return f" (did you mean {close[0]!r}?)" if close else ""


@contextlib.contextmanager
def needs_extra(extra: str, purpose: str) -> Iterator[None]:
    """Around the import of an optional dependency."""
    try:
        yield
    except ImportError:
        message = f"{purpose} needs the extra: pip install 'sparsestream[{extra}]'"
        raise SparseStreamError("bad_request", message) from None


def flag_of(name: str) -> str:
    """The command's flag for a setting."""
    return f"--{name.replace('_', '-')}"
