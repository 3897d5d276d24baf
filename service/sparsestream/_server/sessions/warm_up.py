"""Compiles the kernels, or loads them from the cache, so that no frame has to wait for that.

A session gets its own ready as it is made. After an install, a process of the lowest priority compiles all the others.
"""

import atexit
import contextlib
import functools
import gc
import os
import subprocess
import sys
import threading

import numpy as np
import psutil

from sparsestream._compiled import cache_folder, check_compiler
from sparsestream._filters.registry import BUILT_IN, filters
from sparsestream._kernel_cache import full_mark, taking_turns
from sparsestream._model.arrays import Array
from sparsestream._operators.mri.convolution import convolution
from sparsestream._solvers.linalg import whitener
from sparsestream._tracker.tracker import Tracker

_FIRST = "image-kf", "sparse-ep"  # a session that is made at once is likeliest to compile the second itself
_N = 48
_M = 12
_RECYCLED = 2**23  # bytes


def get_ready() -> None:
    """For a process whose job is to serve."""
    check_compiler()
    if (folder := cache_folder()) and not full_mark(folder).exists():
        _compile_in_background()
    else:
        warm_up("sparse-ep", False)  # numba's own first load is slow
    filters()  # so that a broken one is logged at the start
    np.empty(_RECYCLED, np.uint8)  # glibc now reuses blocks up to this size, and spares each frame its page faults
    gc.freeze()  # or each full collection would walk numba's objects, and stall a frame
    sys.setswitchinterval(0.0005)  # a heavy session may hold the GIL this long, each time that a light one lets go


def compile_all() -> None:
    """Fills the cache. Of processes that do so at once, the first compiles and the others load what it made."""
    folder = cache_folder()
    with taking_turns(folder, "compiling"):
        for is_complex in False, True:
            for name in *_FIRST, *BUILT_IN:
                warm_up(name, is_complex)
        if folder is not None:
            with contextlib.suppress(OSError):
                full_mark(folder).touch()


def _compile_in_background() -> None:
    """In another process, as numba holds the GIL. That ends with this one, whose pipe it reads."""
    with contextlib.suppress(OSError, psutil.Error):  # sessions then compile their own
        command = [sys.executable, "-P", "-m", __name__]
        quiet = subprocess.DEVNULL
        helper = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=quiet, stderr=quiet)
        atexit.register(helper.kill)  # with no wait: on a busy machine it may not run for a long time
        threading.Thread(target=helper.wait, daemon=True).start()
        psutil.Process(helper.pid).nice(psutil.IDLE_PRIORITY_CLASS if sys.platform == "win32" else 19)


def _exit_with_parent() -> None:
    os.read(0, 1)
    os._exit(0)


@functools.cache
def warm_up(name: str, is_complex: bool) -> None:
    """Run an algorithm on a tiny stream that is hard enough to reach its slow paths too."""
    random = np.random.default_rng(0)
    algorithm = BUILT_IN[name]

    def draw(*shape: int) -> Array:
        values = random.standard_normal((*shape, 2))
        return values.view(complex)[..., 0] if is_complex else values[..., 0]

    if not algorithm._uses_basis and "fourier" in algorithm.operators:
        for kind, y in ("hadamard", draw(6)), ("fourier", draw(6, 8)):
            tracker = Tracker({"shape": (8, 8), "complex": is_complex}, kind, algorithm=name)
            for _ in range(2):
                tracker.step(y, rows=np.arange(6))
        if name == "image-kf":
            Tracker({"shape": (8, 8), "complex": is_complex}, "hadamard").run([np.ones(64)] * 2)  # one bright pixel
            import cv2  # noqa: F401
        convolution(np.ones((2, 2)), np.ones((1, 1, 1), complex))(np.ones((1, 1)))  # a trajectory's, with no finufft
        return
    if algorithm._uses_basis:
        whitener(np.ones((2, 2), draw().dtype))  # a singular one
    signal = {"shape": _N, "complex": is_complex}
    matrix = draw(_M, _N)
    dense = "dense" in algorithm.operators
    model = {"noise_std": 0.01, "process_std": 0.1, "initial_std": 1} if algorithm.needs else {}
    tracker = Tracker(signal, matrix if dense else "select", algorithm=name, model=model, outputs=algorithm.outputs)
    for count in 1, 1, 2, 5:
        x = np.r_[draw(count), np.zeros(_N - count)][::-1]
        tracker.step((matrix @ x if dense else x), support=np.flatnonzero(x))
    if name == "sparse-ep" and not is_complex:  # until it has settled
        matrix = draw(2 * _M, _N)
        Tracker(_N, matrix).run(matrix[:, 0] * (9 + draw(20, 1)) + 0.01 * draw(20, 2 * _M))


if __name__ == "__main__":
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    compile_all()
