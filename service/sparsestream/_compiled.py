"""How every kernel is compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])
KERNELS: list[Any] = []


def kernel(function: Function) -> Function:
    """Compile on first use, cache on disk, and run without the GIL.

    Sums may be reordered so that they vectorise, but NaN and infinity keep their meaning. Every call between kernels
    is inlined. Otherwise callers share whichever optimised copy was loaded first, and results differ in their last bit
    from one process to the next.

    numba notices a change only to a kernel's own file: after editing one that others call, run `make clean`.
    """
    fastmath = {"reassoc", "contract", "nsz"}
    compile_ = numba.njit(cache=True, nogil=True, forceinline=True, error_model="numpy", fastmath=fastmath)
    KERNELS.append(compile_(function))
    return cast(Function, KERNELS[-1])


def any_compiled() -> bool:
    """Whether this process has needed a kernel that the cache did not hold."""
    return any(each.stats.cache_misses for each in KERNELS)


@register_jitable  # type: ignore[untyped-decorator]
def abs2(value: Any) -> Any:
    """|value|², without a square root. For numbers and arrays, in a kernel or outside."""
    return (value * np.conj(value)).real
