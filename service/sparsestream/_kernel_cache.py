"""Where compiled kernels are kept between runs."""

import contextlib
import functools
import hashlib
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numba
from filelock import FileLock
from llvmlite import binding
from numba.core.caching import FunctionCache, IndexDataCacheFile

_SOURCES = "_compiled.py", "_filters/**/*.py", "_operators/**/*.py", "_solvers/**/*.py"


class _FlushedFiles(IndexDataCacheFile):  # type: ignore[misc]
    """A file reaches the disk before it gets its name. After a power cut, one with holes would run as machine code."""

    @contextlib.contextmanager
    def _open_for_write(self, path: str) -> Iterator[Any]:
        with super()._open_for_write(path) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())


class KernelCache(FunctionCache):  # type: ignore[misc]
    """numba's cache, with a few differences. Making one raises RuntimeError if no folder can be written.

    numba looks only at a kernel's own file, though the kernel holds copies of those that it calls and of the constants
    that it reads. Here a change to any source makes all stale. Processes take turns to write, and a write may fail.
    A file that cannot be read is a miss.
    """

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        self._stem = self._impl.filename_base.partition("-")[0]
        digest = _digest_of_sources()
        self._cache_file = _FlushedFiles(self.cache_path, f"{self._impl.filename_base}.{digest}", digest)

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # a damaged pickle may raise anything
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with contextlib.suppress(Exception), taking_turns(self.cache_path, "saving"):
            for file in Path(self.cache_path).glob(f"{self._stem}-*.nb[ic]"):
                if _digest_of_sources() not in file.name:
                    file.unlink()
            super().save_overload(signature, compiled)


@contextlib.contextmanager
def taking_turns(folder: str | None, purpose: str) -> Iterator[None]:
    """With the other processes that use that cache, if it can be locked."""
    with contextlib.ExitStack() as held:
        if folder is not None:
            with contextlib.suppress(OSError, NotImplementedError):
                held.enter_context(FileLock(Path(folder, f"{purpose}.lock")))
        yield


def full_mark(folder: str) -> Path:
    """A file that exists once the cache holds every kernel, for these sources, tools and processor."""
    host = binding.get_host_cpu_name(), binding.get_host_cpu_features().flatten()
    chosen = numba.config.CPU_NAME, numba.config.CPU_FEATURES, numba.config.ENABLE_AVX
    made_by = _digest_of_sources(), sys.version, numba.__version__, host, chosen
    return Path(folder, f"full.{hashlib.sha256(repr(made_by).encode()).hexdigest()[:12]}")


@functools.cache
def _digest_of_sources() -> str:
    digest = hashlib.sha256()
    for pattern in _SOURCES:
        for source in sorted(Path(__file__).parent.glob(pattern)):
            digest.update(source.read_bytes())
    return digest.hexdigest()[:12]
