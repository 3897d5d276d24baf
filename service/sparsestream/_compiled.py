"""How every kernel is compiled."""

import contextlib
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import register_jitable

from sparsestream._kernel_cache import KernelCache
from sparsestream._model.errors import bad_request

Function = TypeVar("Function", bound=Callable[..., Any])
KERNELS: list[Any] = []


def kernel(function: Function) -> Function:
    """Compile on first use, cache on disk, and run without the GIL.

    Sums may be reordered so that they vectorise, but NaN and infinity keep their meaning. Every call between kernels
    is inlined. Otherwise callers share whichever optimised copy was loaded first, and results differ in their last bit
    from one process to the next.

    Plain loops compile several times as fast as NumPy's functions do in a kernel, and a kernel is compiled again inside
    each one that calls it. Both count towards the wait for a first estimate.
    """
    compiled = numba.njit(
        nogil=True,
        forceinline=True,
        error_model="numpy",
        fastmath={"reassoc", "contract", "nsz"},
        no_cfunc_wrapper=True,
    )(function)
    # With nowhere to keep it, or under a numba whose private parts have changed, it is compiled at each start.
    with contextlib.suppress(RuntimeError, AttributeError, TypeError):
        compiled._cache = KernelCache(function)
    KERNELS.append(compiled)
    return cast(Function, compiled)


def check_compiler() -> None:
    """A library's user may want to step through kernels in a debugger. A server cannot run so, nor can MRI."""
    if numba.config.DISABLE_JIT:
        raise bad_request("NUMBA_DISABLE_JIT", "it unset, as a server needs its filters compiled", "it set")


def cache_folder() -> str | None:
    """One of the cache's folders, the same in every process. None if there is no cache."""
    return min((each.stats.cache_path for each in KERNELS if each.stats.cache_path), default=None)


@register_jitable  # type: ignore[untyped-decorator]
def abs2(value: Any) -> Any:
    """|value|², without a square root. For numbers and arrays, in a kernel or outside."""
    return (value * np.conj(value)).real


@register_jitable(forceinline=True, fastmath={"contract"})  # type: ignore[untyped-decorator]
def decay(nats: float) -> float:
    """e to the power −nats, for nats from 0, in a form that vectorises as `exp` does not. It is 0 from 200 on."""
    t = min(nats, 200.0) * (-1 / 256)
    power = 1 + t * (1 + t * (1 / 2 + t * (1 / 6 + t * (1 / 24 + t * (1 / 120 + t * (1 / 720 + t * (1 / 5040)))))))
    return power**256 * (nats < 200)


def shared(function: Function) -> Function:
    """A rule on plain numbers that kernels may call too. It stays Python for everything else.

    For a method, kernels call what this returns, with the NamedTuple as its first argument.
    """
    return cast(Function, register_jitable(error_model="numpy")(function))
