"""Teams and roles, by every way in."""

import json
import re
from types import SimpleNamespace

import httpx
import pytest
from websockets.exceptions import ConnectionClosed
from websockets.sync.client import connect

from sparsestream import SparseStreamError
from sparsestream._server.api import pages, sockets
from sparsestream._server.api.tokens import Keyring
from sparsestream._server.settings import Access
from sparsestream_cli._catalogue import INSTRUMENTS
from sparsestream_cli._commands.connect import network_named
from support import bearer, client_of, http_get, http_post, readings, serving, status, until, write_tokens

FOR_SENDERS = {f"{method} /v1/sessions/{{session_id}}/frames" for method in ("GET", "POST")} | {
    "POST /v1/sessions/{session_id}/readings",
    "WS /v1/sessions/{session_id}/stream",
}


@pytest.fixture
def lab(tmp_path):
    file = write_tokens(tmp_path / "tokens.toml")
    access = {"tokens": file, "token": "operator", "read_token": "auditor"}
    with (
        serving(tmp_path, access, instruments=INSTRUMENTS) as operator,
        client_of(operator, "optics-admin") as optics,
        client_of(operator, "biology-admin") as biology,
    ):
        yield SimpleNamespace(url=operator.url, file=file, operator=operator, optics=optics, biology=biology)


def every_route(url):
    """So that a new one cannot be forgotten."""
    paths = http_get(f"{url}/openapi.json", headers=bearer("operator")).json()["paths"]
    routes = [f"{method.upper()} {path}" for path, methods in paths.items() for method in methods]
    routes += [f"{method} {route.path}" for route in pages.router.routes for method in route.methods]
    routes += [f"WS {route.path}" for route in sockets.router.routes]
    return [route for route in routes if route != "GET /healthz"]


def outcome(url, route, session_id, token):
    """All that the caller learns, with the id left out."""
    query = {"field": "?at=0,0", "outlook": "?node=0"}.get(route.rpartition("/")[2], "")
    method, path = (route.format(session_id=session_id) + query).split()
    if method == "WS":
        with connect(f"ws{url[4:]}{path}", additional_headers=bearer(token), proxy=None) as socket:
            with pytest.raises(ConnectionClosed) as closed:
                socket.recv(10)
            return closed.value.rcvd.code, re.sub("'.*'", "", closed.value.rcvd.reason)
    body = {"y": [1]} if path.endswith("frames") else []
    answer = httpx.request(method, url + path, json=body, headers=bearer(token), timeout=60, trust_env=False)
    return answer.status_code, re.sub("'.*'", "", answer.text)


@pytest.mark.parametrize("token", ["optics-admin", "optics-read", "optics-send", "auditor", "operator", "optics"])
def test_each_role_passes_only_its_own_routes(lab, token):
    routes = every_route(lab.url)
    assert len(routes) > 30
    for route in routes:
        session = lab.optics.create_session(1, "select")
        reads = route.startswith("GET") or route.endswith("/watch")
        allowed = {"optics-read": reads, "auditor": reads, "optics-send": route in FOR_SENDERS}.get(token, True)
        found = status(lab.url, route.format(session_id=session.id), bearer(token))
        assert found == 401 if token == "optics" else (found == 403) == (not allowed) and found != 401, route


def test_another_teams_session_is_answered_just_as_one_that_does_not_exist(lab):
    (session := lab.optics.create_session(1, "select", name="secret", keep=5)).step([7])
    before = session.export()
    for route in every_route(lab.url):
        if "{session_id}" in route:
            foreign, unknown = (outcome(lab.url, route, key, "biology-admin") for key in (session.id, "0" * 23))
            assert foreign == unknown, route
            assert foreign[0] in (404, 4404) or foreign[1] == "null", route
        elif route.startswith("GET"):
            seen = http_get(f"{lab.url}{route[4:]}?overlay={session.id}", headers=bearer("biology-read")).content
            assert session.id.encode() not in seen, route
    assert session.export() == before
    assert session.step([7]).seq == 1  # its socket was not taken over


def test_the_operator_reaches_every_team_and_a_team_sees_only_its_own_figures(lab):
    for client in lab.optics, lab.optics, lab.biology, lab.operator:
        client.create_session(1, "select").step([1])
    assert [each["team"] for each in lab.operator.sessions()] == ["optics", "optics", "biology", "default"]
    own, whole = (http_get(f"{lab.url}/metrics", headers=bearer(token)).text for token in ("optics-read", "auditor"))
    assert ("sparsestream_sessions 2.0" in own, "frame_seconds" in own) == (True, False)
    assert ("sparsestream_sessions 4.0" in whole, "frame_seconds" in whole) == (True, True)


def test_a_race_and_an_import_belong_to_the_team_that_made_them(lab):
    race = {"stream": "walk", "algorithms": ["cs"], "frames": 1}
    [entrant] = http_post(f"{lab.url}/_page/races", json=race, headers=bearer("optics-admin")).json()["sessions"]
    imported = lab.biology.import_session(lab.optics.session(entrant).export())
    assert {each["id"]: each["team"] for each in lab.operator.sessions()} == {entrant: "optics", imported.id: "biology"}


def test_a_device_streams_with_a_token_that_may_only_send(lab):
    frames, network = lab.optics.create_session(2, "select"), lab.optics.create_network(60)
    frames.step([1, 2])
    with client_of(lab, "optics-send") as device:
        assert device.session(frames.id).run([[1, 2], [1, 2]]).x.shape == (2, 2)
        bridged, step = network_named(device, network.id, None)
        assert (bridged.send(readings(1)[0])["refused"], step) == ([], 60)
        with pytest.raises(SparseStreamError, match="may only send"):
            bridged.nodes()
    assert frames.info()["next_seq"] == 3


def test_sessions_keep_their_team_and_older_ones_are_the_default_teams(tmp_path):
    with serving(tmp_path) as client:
        older = client.create_session(1, "select").id
    access = {"tokens": write_tokens(tmp_path / "tokens.toml", ["default", "optics"])}
    with serving(tmp_path, access) as server, client_of(server, "optics-admin") as optics:
        newer = optics.create_session(1, "select").id
    with serving(tmp_path, access) as server:
        for token, expected in ("default-read", older), ("optics-read", newer):
            with client_of(server, token) as client:
                assert [each["id"] for each in client.sessions()] == [expected]


def test_a_change_to_the_file_closes_only_the_sockets_of_withdrawn_tokens(lab, caplog):
    path = f"ws{lab.url[4:]}/v1/sessions/{(session := lab.optics.create_session(1, 'select')).id}"
    with (
        connect(f"{path}/stream?token=optics-send", proxy=None) as withdrawn,
        connect(f"{path}/watch?token=optics-read", proxy=None) as viewer,
    ):
        lab.file.write_text("[[tokens]\n")
        until(lambda: "tokens_not_reloaded" in caplog.text)
        withdrawn.send('{"y": [1]}')
        assert json.loads(withdrawn.recv(60))["seq"] == json.loads(viewer.recv(60))["seq"] == 0
        write_tokens(lab.file, ["optics", "physics"], ["admin", "read"])
        with pytest.raises(ConnectionClosed) as closed:
            withdrawn.recv(60)
        assert closed.value.rcvd.code == 4401
        session.step([1])
        assert json.loads(viewer.recv(60))["seq"] == 1
    assert [status(lab.url, "GET /v1/sessions", bearer(f"{team}-read")) for team in ("physics", "biology")] == [
        200,
        401,
    ]


@pytest.mark.parametrize("limit", ["max_sessions = 1", "max_memory_mib = 20"])
def test_a_teams_limit_holds_for_that_team_alone(tmp_path, limit):
    access = {"tokens": write_tokens(tmp_path / "tokens.toml", more=f"[teams.optics]\n{limit}")}
    with serving(access=access) as server, client_of(server, "optics-admin") as optics:
        small = optics.create_session(1, "select")
        with pytest.raises(SparseStreamError, match=f"team's limit.*{limit.split()[0]}"):
            optics.create_session(500, "select")
        assert [each["id"] for each in optics.sessions()] == [small.id]
        with client_of(server, "biology-admin") as biology:
            assert len({biology.create_session(500, "select").id for _ in range(2)}) == 2


def test_a_team_that_has_used_up_its_connections_leaves_the_others_theirs(tmp_path):
    access = {"tokens": write_tokens(tmp_path / "tokens.toml", more="[teams.optics]\nmax_connections = 1")}
    with serving(access=access) as server, client_of(server, "optics-admin") as optics:
        path = f"ws{server.url[4:]}/v1/sessions/{optics.create_session(1, 'select').id}/watch?token=optics-read"
        with connect(path, proxy=None):
            found = [status(server.url, "GET /v1/sessions", bearer(f"{team}-read")) for team in ("optics", "biology")]
        assert found == [429, 200]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_the_file_may_be_saved_on_windows(tmp_path, encoding):
    (file := tmp_path / "t").write_text(
        '[[tokens]]\nteam = "Óptica"\nrole = "read"\ntoken = "a+b"\n', encoding, None, "\r\n"
    )
    assert Keyring(Access(tokens=file)).holder_of("a+b").team == "Óptica"


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "at least one"),
        ("[[tokens]]\ntoken = SECRET", "line 2"),
        ('[[token]]\ntoken = "SECRET"', r"only \[\[tokens"),
        ('tokens = ["SECRET"]', "number 1: expected only a team"),
        ('tokens = [{team = "a", role = "SECRET", token = "b"}]', "role: expected admin, read or send"),
        ('tokens = [{team = "a", role = "read", token = "SECRET "}]', "token: expected printable"),
        ('tokens = [{team = "a", role = "read"}]', "token: .* got no text"),
        ("tokens = [" + '{team = "a", role = "read", token = "SECRET"},' * 2 + "]", "number 2: .* in use"),
        ("[teams.a]\nmax_session = 1", "did you mean 'max_sessions'"),
    ],
)
def test_a_bad_file_is_refused_by_its_fault_and_no_token_is_quoted(tmp_path, text, words):
    (file := tmp_path / "tokens.toml").write_text(text)
    with pytest.raises(SparseStreamError, match=words) as refusal:
        Keyring(Access(tokens=file))
    assert "SECRET" not in refusal.value.message
