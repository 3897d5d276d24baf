"""How every kernel is compiled."""

import contextlib
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import binding
from numba.core.compiler import Compiler
from numba.extending import register_jitable

from sparsestream._kernel_cache import KernelCache

Function = TypeVar("Function", bound=Callable[..., Any])
KERNELS: list[Any] = []


class _WithoutUnrolling(Compiler):  # type: ignore[misc]
    """Unrolling takes a third of all compiling, and gains most loops little. numba has no option against it."""

    def compile_extra(self, function: Any) -> Any:
        usual = binding.create_pipeline_tuning_options

        def tuning(*args: Any, **kwargs: Any) -> Any:
            options = usual(*args, **kwargs)
            options.loop_unrolling = False
            return options

        binding.create_pipeline_tuning_options = tuning  # numba compiles one function at a time
        try:
            return super().compile_extra(function)
        finally:
            binding.create_pipeline_tuning_options = usual


def kernel(function: Function) -> Function:
    """Compile on first use, cache on disk, and run without the GIL.

    Sums may be reordered so that they vectorise, but NaN and infinity keep their meaning. Every call between kernels
    is inlined. Otherwise callers share whichever optimised copy was loaded first, and results differ in their last bit
    from one process to the next.

    Plain loops compile several times as fast as NumPy's functions do in a kernel, and a kernel is compiled again inside
    each one that calls it. Both count towards the wait for a first estimate.
    """
    return _compiled(function, _WithoutUnrolling)


def unrolled_kernel(function: Function) -> Function:
    """A `kernel` whose speed is worth its slower compiling."""
    return _compiled(function, Compiler)


def _compiled(function: Function, compiler: type) -> Function:
    compiled = numba.njit(
        nogil=True,
        forceinline=True,
        error_model="numpy",
        fastmath={"reassoc", "contract", "nsz"},
        no_cfunc_wrapper=True,
        pipeline_class=compiler,
    )(function)
    with contextlib.suppress(RuntimeError):  # with nowhere to keep it, it is compiled at each start
        compiled._cache = KernelCache(function)
    KERNELS.append(compiled)
    return cast(Function, compiled)


def cache_folder() -> str | None:
    """One of the cache's folders, the same in every process. None if there is no cache."""
    return min((each.stats.cache_path for each in KERNELS if each.stats.cache_path), default=None)


@register_jitable  # type: ignore[untyped-decorator]
def abs2(value: Any) -> Any:
    """|value|², without a square root. For numbers and arrays, in a kernel or outside."""
    return (value * np.conj(value)).real
