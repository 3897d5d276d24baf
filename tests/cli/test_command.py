import os
import re
import signal
import subprocess
import sys

import psutil
import pytest

from sparsestream_clients import Client
from support import COMMAND, ROOT, running, until


def run(*arguments):
    return subprocess.run([COMMAND, *arguments], capture_output=True, text=True)


@pytest.mark.slow
def test_the_demo_prints_a_table_in_which_auto_beats_each_baseline():
    result = run("demo", "--frames", "100", "--no-browser", "--port", "0")
    assert result.returncode == 0, result.stderr
    errors = [float(mse) for mse in re.findall(r" 100 +(\S+)", result.stdout)]
    assert len(errors) == 12
    assert all(ours < baseline for ours, baseline in zip(errors[::2], errors[1::2], strict=True))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "algorithm"),
    [
        (["camera", "--size", "32", "--algorithm", "zero-fill"], "zero-fill"),
        (["camera", "--size", "16", "--colour", "--steered", "--lab", "sinusoids"], "image-kf"),
        (["mri", "--size", "45", "--coils", "2", "--speedup", "3"], "image-kf"),
        (["mri", "--size", "32", "--trajectory", "spiral", "--no-maps"], "image-kf"),
        (["sensor", "--algorithm", "genie", "--size", "64"], "genie"),
        (["sensor", "intel", "--share", "0.3"], "field-kf"),
        (["sensor", "intel-projections", "--measurements", "20"], "sparse-ep"),
    ],
)
def test_each_instrument_streams_to_a_server(url, client, arguments, algorithm):
    result = run(*arguments, "--url", url, "--frames", "5", "--rate", "200", "--name", "[b]mine")
    assert result.returncode == 0, result.stderr
    [session] = client.sessions()
    assert (session["name"], session["algorithm"], session["next_seq"]) == ("[b]mine", algorithm, 5)


@pytest.mark.slow
def test_mistakes_get_a_message_and_no_traceback(url):
    for arguments, words in [
        (["sensor", "--url", url, "--algorithm", "kfcs"], "did you mean 'kf-cs'"),
        (["sensor", "intel", "--sparsity", "3"], "no such setting"),
        (["serve", "--port", url.rsplit(":", 1)[1]], "Choose another with --port"),
    ]:
        result = run(*arguments)
        assert result.returncode != 0
        assert words in result.stderr
        assert "Traceback" not in result.stderr


@pytest.mark.slow
def test_serve_answers_and_stops_on_an_interrupt_with_a_stream_open(tmp_path):
    with running("serve", "--port", "0", "--data-dir", tmp_path) as (process, url), Client(url) as client:
        assert client.create_session(2, "select").step([1, 2]).seq == 0
        process.send_signal(signal.SIGINT)
        assert process.wait(60) in (0, 130)


def test_help_imports_no_numerics():
    probe = "import sys, sparsestream_cli._commands; sys.exit(bool({'numpy', 'numba', 'fastapi'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", probe]).returncode == 0


@pytest.mark.slow
def test_the_warm_up_leaves_nothing_for_a_frame_to_compile():
    assert subprocess.run([sys.executable, ROOT / "tests" / "compiled_after_warm_up.py"]).returncode == 0


@pytest.mark.slow
def test_a_new_install_serves_at_once_and_its_compiler_ends_with_it(tmp_path):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "kernels")}
    with running("serve", "--port", 0, "--data-dir", tmp_path, env=environment) as (server, url), Client(url) as client:
        assert client.create_session(2, "select").step([1.0, 2.0]).seq == 0
        [compiler] = psutil.Process(server.pid).children()
        until(lambda: any(tmp_path.glob("kernels/*/*.nbc")))
        server.kill()
    until(lambda: not compiler.is_running() or compiler.status() == psutil.STATUS_ZOMBIE, 10)
    assert not any(tmp_path.glob("kernels/*/full.*"))


@pytest.mark.slow
def test_one_machine_imports_neither_ray_nor_postgres():
    probe = """
import sys
from sparsestream._server.api.server import Server, Settings
Server(Settings())
sys.exit(bool({"ray", "psycopg"} & set(sys.modules)))
"""
    assert subprocess.run([sys.executable, "-c", probe]).returncode == 0
