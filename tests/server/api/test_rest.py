import csv
import io
from typing import get_args

import httpx
import msgpack
import pytest

from sparsestream._filters.registry import BUILT_IN
from sparsestream._model.errors import Code
from sparsestream._server.sessions.history import CAPACITY
from sparsestream._wire import replies
from support import PATIENT, assert_close, http_get, serving, walk

FIELD = {"signal": {"shape": [3]}, "operator": {"kind": "select"}}


@pytest.fixture
def http(url, client):
    with httpx.Client(base_url=url, **PATIENT) as http:
        yield http


def create(http, **fields):
    response = http.post("/v1/sessions", json=FIELD | fields)
    assert response.status_code == 201
    return f"/v1/sessions/{response.json()['id']}"


def test_a_session_from_creation_to_deletion(http):
    path = create(http, name="bench")
    assert http.get(f"{path}/estimate").status_code == 404
    reply = http.post(f"{path}/frames", json={"y": [1, None, 3], "truth": [1, 2, 3]}).json()
    replies.EstimateReply.model_validate(reply, extra="forbid")
    info = replies.SessionInfo.model_validate(http.get(path).json(), extra="forbid")
    assert (info.name, info.algorithm, info.next_seq, info.metrics.frames) == ("bench", "field-kf", 1, 1)
    assert info.metrics.mse == reply["metrics"]["mse"]
    assert info.metrics.latency_ms["p99"] == reply["latency_ms"]["total"]
    assert http.get(f"{path}/state").json()["mean"] == reply["x"]
    assert http.get(f"{path}/estimate").json() == reply | {"truth": [1, 2, 3]}
    assert http.delete(path).status_code == 204
    assert http.get(path).json()["code"] == "not_found"


def test_rest_gives_the_estimates_of_the_library(http):
    case = walk()
    path = create(http, signal=case.signal, operator={"kind": "dense", "matrix": case.operator["matrix"].tolist()})
    answers = [http.post(f"{path}/frames", json={"y": frame["y"].tolist()}).json()["x"] for frame in case.frames]
    assert_close(answers, case.estimates())


def test_the_answer_is_json_unless_msgpack_is_asked_for(http):
    path, body, media = create(http), msgpack.packb({"y": [1, 2, 3]}), "application/msgpack"
    assert http.post(f"{path}/frames", content=body, headers={"content-type": media}).json()["seq"] == 0
    answer = http.post(f"{path}/frames", json={"y": [1, 2, 3]}, headers={"accept": media})
    assert msgpack.unpackb(answer.content)["x"]["shape"] == [3]


def test_paging_survives_the_deletion_of_its_cursor(http):
    paths = [create(http, name=str(k)) for k in range(5)]
    first = http.get("/v1/sessions?limit=2").json()
    http.delete(paths[1])
    rest = http.get(f"/v1/sessions?limit=3&after={first['next']}").json()
    assert [session["name"] for session in first["sessions"] + rest["sessions"]] == list("01234")
    assert rest["next"] is None


def test_history_is_bounded_and_comes_as_csv_too(http, client):
    session = client.create_session(1, "select", algorithm="kalman", model={"noise_std": 1})
    for _ in range(CAPACITY + 5):
        session.step([])
    path = f"/v1/sessions/{session.id}/metrics"
    assert http.get(path).json()["seq"] == list(range(5, CAPACITY + 5))
    assert http.get(f"{path}?after={CAPACITY + 2}").json()["seq"] == [CAPACITY + 3, CAPACITY + 4]
    for response in http.get(f"{path}?format=csv"), http.get(path, headers={"accept": "text/csv"}):
        rows = list(csv.DictReader(io.StringIO(response.text)))
        assert (len(rows), rows[0]["seq"], rows[0]["mse"]) == (CAPACITY, "5", "")


@pytest.mark.parametrize(
    ("method", "path", "body", "status", "code"),
    [
        ("POST", "/v1/sessions", b"{", 422, "bad_session"),
        ("POST", "/v1/sessions", b" " * (9 << 20), 413, "limit_exceeded"),
        ("POST", "/v1/sessions/nobody/frames", b"{}", 404, "not_found"),
        ("POST", "{session}/frames", b'{"y": [1]}', 422, "bad_frame"),
        ("GET", "/v1/sessions?limit=0", None, 400, "bad_request"),
        ("GET", "/nowhere", None, 404, "not_found"),
        ("PUT", "/v1/sessions", None, 405, "bad_request"),
    ],
    ids=lambda value: str(value)[:24],
)
def test_every_refusal_has_the_one_form(http, method, path, body, status, code):
    response = http.request(method, path.format(session=create(http)), content=body)
    refusal = replies.Refusal.model_validate(response.json())
    assert (response.status_code, refusal.code, refusal.retry) == (status, code, False)


def test_algorithms_are_listed_with_their_parameters(http):
    listed = {entry["name"]: replies.AlgorithmInfo(**entry) for entry in http.get("/v1/algorithms").json()}
    assert listed.keys() == {"auto", *BUILT_IN}
    assert listed["kf-cs"].params["properties"]["deletion_window"]["default"] == 3


def test_prometheus_counts_frames_and_refusals(http):
    path = create(http)
    http.post(f"{path}/frames", json={"y": [1, 2, 3]}), http.post(f"{path}/frames", json={})
    text = http.get("/metrics").text
    assert 'sparsestream_frame_seconds_count{algorithm="field-kf"}' in text
    assert 'sparsestream_frame_errors_total{code="bad_frame"}' in text
    assert "sparsestream_sessions 1.0" in text


def test_openapi_describes_the_websocket_messages(http):
    document = http.get("/openapi.json").json()
    assert {"Frame", "EstimateReply", "SkippedReply", "ErrorReply"} <= document["components"]["schemas"].keys()
    assert http.get("/healthz").status_code == 200


def test_openapi_tells_of_passing_faults_the_token_and_messagepack():
    with serving(access={"token": "secret"}) as client:
        document = http_get(f"{client.url}/openapi.json?token=secret").json()
    assert document["components"]["securitySchemes"]["token"]["scheme"] == "bearer"
    assert (document["security"], document["paths"]["/healthz"]["get"]["security"]) == ([{"token": []}], [])
    for path, status in ("/v1/sessions", "201"), ("/v1/sessions/{session_id}/frames", "200"):
        responses = document["paths"][path]["post"]["responses"]
        for each in status, "4XX", "503":
            assert responses[each]["content"].keys() == {"application/json", "application/msgpack"}


def test_every_error_code_has_its_series_from_the_start():
    with serving() as client:
        metrics = http_get(f"{client.url}/metrics").text
    assert all(f'frame_errors_total{{code="{code}"}} 0.0' in metrics for code in get_args(Code))
    assert 'turned_away_total{code="unauthorized"} 0.0' in metrics
