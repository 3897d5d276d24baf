import contextlib
import json
import tracemalloc

import numpy as np
import pytest
from websockets.sync.client import connect

from sparsestream import SparseStreamError
from sparsestream._model import arrays
from sparsestream._model.limits import Limits
from sparsestream._model.spec import SessionSpec, session_body
from sparsestream._tracker.setup import admit
from support import http_get, http_post, serving, until

SMALL = {"max_unknowns": 100, "max_measurements": 20, "max_particles": 50, "max_iterations": 60, "max_nesting": 5}


@pytest.fixture(scope="module")
def strict():
    with serving(limits=SMALL | {"max_session_mib": 1}) as client:
        yield client


@pytest.mark.parametrize(
    ("signal", "operator", "options", "flag"),
    [
        (101, "select", {}, "--max-unknowns"),
        (2, np.ones((21, 2)), {}, "--max-measurements"),
        (2, "select", {"algorithm": "pf", "params": {"particles": 51}}, "--max-particles"),
        (2, "select", {"algorithm": "cskf-krylov", "params": {"iterations": 1, "cg_iterations": 61}}, "--max-iter"),
        (2, "select", {"params": {"a": {"b": {"c": {"d": {}}}}}}, "--max-nesting"),
    ],
)
def test_a_session_past_a_limit_is_refused_by_its_name(strict, signal, operator, options, flag):
    with pytest.raises(SparseStreamError, match=flag) as refusal:
        strict.create_session(signal, operator, **options)
    assert refusal.value.code == "limit_exceeded"


@pytest.mark.parametrize(
    ("body", "flag"),
    [
        (json.dumps({"y": [0] * 21}), "--max-measurements"),
        (json.dumps({"y": [0] * 30_000}), "--max-session-mib"),
        ('{"y": ' + "[" * 6 + "]" * 6 + "}", "--max-nesting"),
        ("[" * 30_000, "--max-nesting"),
    ],
    ids=range(4),
)
def test_a_frame_past_a_limit_is_refused_by_its_name(strict, body, flag):
    session = strict.create_session(21, "select", algorithm="sparse-ep")
    answer = http_post(f"{strict.url}/v1/sessions/{session.id}/frames", content=body)
    assert (answer.status_code, session.info()["next_seq"]) == (413, 0)
    assert flag in answer.json()["message"]


def test_sessions_and_connections_are_counted():
    with serving(limits={"max_sessions": 1, "max_connections": 2}) as client:
        session = client.create_session(1, "select")
        with pytest.raises(SparseStreamError, match="--max-sessions"):
            client.create_session(1, "select")
        with contextlib.ExitStack() as viewers:
            for _ in range(2):
                viewers.enter_context(connect(f"ws{client.url[4:]}/v1/sessions/{session.id}/watch", proxy=None))
            with pytest.raises(SparseStreamError, match="--max-connections"):
                session.step([1])
            assert http_get(f"{client.url}/healthz").status_code == 200
        until(lambda: http_get(f"{client.url}/metrics").is_success)
        session.delete()
        client.create_session(1, "select")


def test_a_refusal_comes_before_any_allocation(client):
    tracemalloc.start()
    with pytest.raises(SparseStreamError, match="--max-session-mib"):
        client.create_session(16_000_000, "select", algorithm="kalman")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4e6


@pytest.mark.parametrize("algorithm", ["auto", "cskf", "cskf-krylov", "kf-cs"])
def test_the_defaults_admit_the_largest_matrix_of_the_papers(algorithm):
    body = session_body(6144, np.broadcast_to(1.0, (3072, 6144)), {"algorithm": algorithm})
    assert admit(SessionSpec.parse(body, "bad_session"), Limits()) is None


@pytest.mark.slow
def test_the_defaults_take_what_users_bring(tmp_path):
    random = np.random.default_rng(0)
    matrix, maps = random.standard_normal((3072, 6144)), random.standard_normal((32, 256, 256)) + 0j
    with serving(tmp_path) as client:
        large = client.create_session(6144, matrix, algorithm="amp", model={"noise_std": 0.1})
        assert large.step(matrix[:, 7]).x.argmax() == 7
        scanner = client.create_session((256, 256), {"kind": "fourier", "coil_maps": maps})
        assert scanner.step(np.fft.fft2(maps)).x.any()


def test_a_tall_narrow_scan_needs_no_matrix_of_its_lines(client):
    session = client.create_session((65_537, 1), "fourier", algorithm="zero-fill")
    assert session.step(np.ones((65_537, 1))).x[65_537 // 2, 0] == pytest.approx(65_537**0.5)


def test_a_whole_number_past_64_bits_is_refused_in_plain_words(url):
    body = {"signal": {"shape": [1]}, "operator": {"kind": "select"}, "params": {"seed": 2**70}}
    answer = http_post(f"{url}/v1/sessions", json=body)
    assert answer.json()["message"].startswith("params.seed: expected a whole number that fits 64 bits")


def test_long_lists_are_read_a_block_at_a_time(url, client, monkeypatch):
    sizes, from_block = [], arrays._from_block
    monkeypatch.setattr(arrays, "_from_block", lambda rows: sizes.append(np.size(rows)) or from_block(rows))
    body = {"signal": {"shape": [500]}, "operator": {"kind": "dense", "matrix": [[1] * 500] * 400}, "algorithm": "ist"}
    assert http_post(f"{url}/v1/sessions", json=body).status_code == 201
    assert 0 < max(sizes) <= arrays._BLOCK
