import json
import os
import ssl
import subprocess

import httpx
import pytest
import trustme
from websockets.sync.client import connect

from sparsestream import SparseStreamError
from sparsestream._server.api.gate import check_access
from sparsestream._server.settings import Access
from sparsestream_clients import Client
from support import PATIENT, bearer, http_get, running, serving, status

TOKENS = {"token": "to-write", "read_token": "to-read"}


@pytest.mark.parametrize(
    ("route", "headers", "expected"),
    [
        ("GET /v1/sessions", {"host": "rebound.example"}, 403),
        ("GET /healthz", {"host": "localhost.example:80"}, 403),
        ("GET /v1/sessions", {"host": "localhost:9"}, 200),
        ("GET /v1/sessions", {"host": "[::1]:9"}, 200),
        ("GET /v1/sessions", {"origin": "https://site.example"}, 200),
        ("POST /v1/sessions", {"origin": "https://site.example"}, 403),
        ("POST /v1/sessions", {"origin": "null"}, 403),
        ("POST /v1/sessions", {"origin": "http://127.0.0.1:9"}, 403),
        ("DELETE /v1/sessions/a", {"origin": "https://site.example"}, 403),
        ("WS /v1/sessions/a/stream", {"origin": "https://site.example"}, 403),
        ("WS /v1/sessions/a/watch", {"origin": "https://site.example"}, 403),
    ],
)
def test_foreign_hosts_and_origins_are_refused(url, client, route, headers, expected):
    assert status(url, route, headers) == expected
    assert client.sessions() == []


def test_settings_let_other_hosts_and_origins_in():
    with serving(
        access={"allow_host": ["lab.example"], "allow_origin": ["https://a.example,https://b.example"]}
    ) as own:
        assert status(own.url, "GET /", {"host": "Lab.example:443"}) == 200
        assert status(own.url, "WS /v1/sessions/a/watch", {"origin": "https://b.example"}) == 101
        assert status(own.url, "POST /v1/sessions", {"origin": own.url}) == 201
        assert status(own.url, "POST /v1/sessions", {"origin": "https://c.example"}) == 403
        answer = http_get(f"{own.url}/v1/sessions", headers={"origin": "https://a.example"})
        assert answer.headers["access-control-allow-origin"] == "https://a.example"


def test_the_token_guards_all_but_health_and_the_viewers_only_reads():
    with serving(access=TOKENS) as own:
        path = f"/v1/sessions/{own.create_session(1, 'select').id}"
        reads = [f"GET {each}" for each in ("/", "/static/main.js", "/docs", "/metrics", "/_page/overview", path)]
        writes = ["POST /v1/sessions", "POST /_page/races", f"POST {path}/reset", f"WS {path}/stream", f"DELETE {path}"]
        for route in [*reads, f"WS {path}/watch", *writes]:
            assert {
                status(own.url, route, headers) for headers in (None, bearer("to-writ"), {"authorization": "Basic !"})
            } == {401}
            assert (status(own.url, route, bearer("to-read")) == 403) == (route in writes)
            assert status(own.url, route, bearer("to-write")) not in (401, 403)
        assert status(own.url, "GET /healthz") == 200
        with Client(own.url, token="to-read") as viewer, pytest.raises(SparseStreamError, match="read-only"):
            viewer.session(own.sessions()[0]["id"]).step([1])


def test_a_browser_gives_the_token_as_a_password_or_in_a_link():
    with serving(access=TOKENS) as own, httpx.Client(base_url=own.url, **PATIENT) as browser:
        assert "Basic" in browser.get("/").headers["www-authenticate"]
        assert browser.get("/", auth=("anyone", "to-read")).status_code == 200
        assert status(own.url, "WS /v1/sessions/a/watch?token=to-read") == 101
        assert "token" not in str(browser.get("/?token=to-read", follow_redirects=True).url)
        assert browser.get("/v1/sessions").status_code == 200


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"host": "0.0.0.0"}, "--token.*--no-auth"),
        ({"host": "::", "token": ""}, "printable"),
        ({"read_token": "a"}, "needs a --token"),
        ({"token": "a", "read_token": "a"}, "differs"),
    ],
)
def test_settings_that_would_leave_it_open_are_refused(settings, words):
    with pytest.raises(SparseStreamError, match=words):
        check_access(Access(**settings))


@pytest.mark.slow
def test_tls_and_tokens_are_set_from_the_environment_and_logs_hold_no_token(tmp_path, monkeypatch):
    authority = trustme.CA()
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(tmp_path / "server.pem")
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    settings = {"PORT": 0, "DATA_DIR": tmp_path, "TLS_CERT": tmp_path / "server.pem", "LOG_LEVEL": "debug"}
    environment = os.environ | {f"SPARSESTREAM_{key}": str(value) for key, value in settings.items()}
    environment["SPARSESTREAM_TOKEN"] = "hunter-22"
    with running("serve", env=environment, stderr=subprocess.PIPE) as (process, url):
        with Client(url, token="hunter-22") as wary, pytest.raises(SparseStreamError, match="certificate"):
            wary.sessions()
        monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "ca.pem"))
        with Client(url, token="hunter-22") as client:
            assert client.create_session(1, "select").step([1]).seq == 0
        trust = ssl.create_default_context()
        for query in "?token=hunter-22", "?token=hunter-22-wrong":
            http_get(f"{url}/nowhere{query}", verify=trust)
        with connect(f"wss{url.removeprefix('https')}/v1/sessions/a/watch?token=hunter-22", ssl=trust, proxy=None):
            pass
        process.terminate()
        logs = process.stderr.read()
    assert [json.loads(line)["event"] for line in logs.splitlines()] == ["loading", "session_created", "stopped"]
    assert "hunter" not in logs
