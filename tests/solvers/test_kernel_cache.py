"""A copy of the package, whose kernels are edited as an upgrade would, or have nowhere to be kept."""

import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pytest

import sparsestream
from sparsestream import _kernel_cache

KERNEL = "from sparsestream._compiled import kernel\n{}\n@kernel\ndef {}():\n    return {}\n"
PROBE = "from sparsestream._solvers.outer import outer; print(outer(), len(outer.stats.cache_hits))"


@pytest.fixture
def solvers(tmp_path):
    package = Path(sparsestream.__file__).parent
    folder = shutil.copytree(package, tmp_path / "sparsestream", ignore=shutil.ignore_patterns("__pycache__"))
    (folder / "_solvers/inner.py").write_text(KERNEL.format("", "inner", 1))
    calling = "from sparsestream._solvers.inner import inner"
    (folder / "_solvers/outer.py").write_text(KERNEL.format(calling, "outer", "inner()"))
    return folder / "_solvers"


def python(solvers, code, **environment):
    clean = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"} | environment
    command = [sys.executable, "-B", "-c", code]
    return subprocess.Popen(command, cwd=solvers.parent.parent, env=clean, stdout=subprocess.PIPE, text=True)


def printed(process):
    return process.communicate()[0].split()


@pytest.mark.slow
def test_a_kernel_is_compiled_again_when_one_that_it_calls_has_changed(solvers):
    assert [printed(python(solvers, PROBE)) for _ in range(2)] == [["1", "0"], ["1", "1"]]
    (solvers / "inner.py").write_text(KERNEL.format("", "inner", 2))
    assert printed(python(solvers, PROBE)) == ["2", "0"]
    assert len(list(solvers.glob("__pycache__/outer.*.nbi"))) == 1


def test_kernels_run_with_no_folder_that_can_be_written(solvers):
    """Permissions do not stop root, but a file in a folder's place does."""
    (blocked := solvers / "__pycache__").touch()
    assert printed(python(solvers, PROBE, HOME=str(blocked), XDG_CACHE_HOME=str(blocked))) == ["1", "0"]


@pytest.mark.slow
def test_of_processes_that_start_together_one_compiles(solvers):
    code = f"""
import time
from sparsestream._server.sessions import warm_up
from sparsestream._solvers.outer import outer
warm_up.warm_up = lambda *_: outer()
time.sleep(max({time.time() + 4} - time.time(), 0))
warm_up.compile_all()
print(bool(outer.stats.cache_misses))
"""
    processes = [python(solvers, code) for _ in range(3)]
    assert sorted(map(printed, processes)) == [["False"], ["False"], ["True"]]
    assert len(list(solvers.parent.glob("**/__pycache__/full.*"))) == 1


@pytest.mark.slow
@pytest.mark.parametrize(("files", "kept"), [("*.nbi", 0), ("*.nbc", 0.5)])
def test_a_file_that_a_power_cut_has_shortened_is_a_miss_and_is_written_again(solvers, files, kept):
    printed(python(solvers, PROBE))
    for file in solvers.glob(f"__pycache__/{files}"):
        os.truncate(file, int(kept * file.stat().st_size))
    assert [printed(python(solvers, PROBE)) for _ in range(2)] == [["1", "0"], ["1", "1"]]


def test_the_mark_of_a_full_cache_is_one_processors(monkeypatch):
    own = _kernel_cache.full_mark("cache")
    monkeypatch.setattr(_kernel_cache.binding, "get_host_cpu_name", lambda: "another, with the same features")
    assert _kernel_cache.full_mark("cache") != own
