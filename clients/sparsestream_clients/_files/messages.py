"""What the readers tell the user: why a file is refused, and what they assumed of one that is not."""

import logging

from sparsestream._protocol.errors import SparseStreamError

note = logging.getLogger("sparsestream.files").warning


def refusal(where: object, expected: str, got: object, advice: str = "") -> SparseStreamError:
    message = f"{where}: expected {expected}, got {got}"
    return SparseStreamError("bad_request", f"{message}. {advice}" if advice else message)


def check_size(what: object, size: int, most: int, unit: str) -> None:
    if size > most:
        raise SparseStreamError("limit_exceeded", f"{what} is past the limit of {most:,} {unit}. Split it up")
