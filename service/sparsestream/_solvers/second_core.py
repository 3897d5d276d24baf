"""Runs two independent parts of a large frame side by side. The results do not depend on whether it does."""

import contextvars
import functools
import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

First = TypeVar("First")
Second = TypeVar("Second")


def side_by_side(first: Callable[[], First], second: Callable[[], Second]) -> tuple[First, Second]:
    """`first` runs on this thread. So does `second`, if another session has the one helper."""
    helper, is_taken = _helper(os.getpid())
    if not is_taken.acquire(blocking=False):
        return first(), second()
    try:
        later = helper.submit(contextvars.copy_context().run, second)  # the context holds NumPy's error settings
        return first(), later.result()
    finally:
        is_taken.release()


@functools.cache
def _helper(process: int) -> tuple[ThreadPoolExecutor, threading.Lock]:
    """One for each process, as a fork leaves its parent's threads behind."""
    return ThreadPoolExecutor(1, "sparsestream-second-core"), threading.Lock()
