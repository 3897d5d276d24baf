"""Two Ray nodes, two API servers and PostgreSQL. The tests share them, and the last ones break them."""

import json
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
from websockets.exceptions import ConnectionClosed
from websockets.sync.client import connect

from cluster import Cluster, session_of
from imaging import moving_disc, scanned
from sparsestream import Network, SparseStreamError
from sparsestream_clients import Client
from support import command, field, http_get, readings, until, walk, write_tokens

pytestmark = pytest.mark.cluster


@pytest.fixture(scope="module")
def site(postgres):
    with Cluster(postgres.new_database()) as cluster:
        cluster.start_head()
        nodes = [cluster.start_node() for _ in range(2)]
        servers, urls = zip(*(cluster.start_server() for _ in range(2)), strict=True)
        yield SimpleNamespace(cluster=cluster, nodes=nodes, servers=servers, urls=urls)
        assert cluster.web_requests() == []


@pytest.fixture
def clients(site):
    with Client(site.urls[0]) as first, Client(site.urls[1]) as second:
        yield first, second
        for session in second.sessions():
            second.session(session["id"]).delete()


def homes(site):
    import psycopg

    with psycopg.connect(site.cluster.store) as connection:
        return dict(connection.execute("SELECT id, home FROM sparsestream.sessions").fetchall())


def socket_to(url, session, route):
    return connect(f"ws{url.removeprefix('http')}/v1/sessions/{session.id}/{route}", proxy=None)


def close_code(socket):
    with pytest.raises(ConnectionClosed) as closed:
        socket.recv(60)
    return closed.value.rcvd.code


def test_any_server_serves_any_session_its_viewers_and_its_page(site, clients):
    (first, second), case = clients, walk()
    session = first.create_session(case.signal, case.operator, name="shared")
    with socket_to(site.urls[1], session, "watch") as viewer, socket_to(site.urls[1], session, "stream") as ousted:
        estimate = session.step(**case.frames[0])
        assert json.loads(viewer.recv(60))["x"] == estimate.x.tolist()
        assert close_code(ousted) == 4409
        np.testing.assert_array_equal(second.session(session.id).step(**case.frames[1]).x, case.estimates()[1])
        viewer.recv(60)
        [shown] = http_get(f"{site.urls[1]}/_page/overview").json()["sessions"]
        assert (shown["name"], shown["trend"]["seq"], shown["viewers"]) == ("shared", [0, 1], 1)
        assert second.import_session(session.export()).state()["next_seq"] == 2
        session.delete()
        assert close_code(viewer) == 4404
    with pytest.raises(SparseStreamError, match="existing session"):
        second.session(session.id)


def test_a_network_takes_readings_through_any_server(clients):
    made, library, batches = clients[0].create_network(60), Network(60), readings(20)
    sessions = made, clients[1].session(made.id)
    for k, batch in enumerate(batches):
        assert sessions[k % 2].send(batch) == library.send(batch)
    assert sessions[0].send(batches[-1])["duplicate"] == len(batches[-1])
    assert sessions[1].nodes()["nodes"] == library.nodes()["nodes"]
    np.testing.assert_array_equal(clients[1].import_session(made.export()).estimates()["x"], made.estimates()["x"])
    assert len(made.estimates()["seq"]) > 10


def test_teams_and_backups_hold_through_any_server(site, clients, tmp_path, monkeypatch):
    case, flags = walk(), ("--tokens", write_tokens(tmp_path / "tokens.toml"))
    process, url = site.cluster.start_server(0, *flags)
    with Client(url, token="optics-admin") as optics, Client(url, token="biology-admin") as biology:
        (session := optics.create_session(case.signal, case.operator)).step(**case.frames[0])
        assert (biology.sessions(), clients[0].sessions()[0]["team"]) == ([], "optics")
        with pytest.raises(SparseStreamError, match="existing session"):
            biology.session(session.id)
        monkeypatch.setenv("SPARSESTREAM_TOKEN", "optics-admin")
        command("backup", tmp_path / "backup", "--url", url)
        for change in lambda: session.step(**case.frames[1]), session.delete:
            change()
            command("restore", tmp_path / "backup", "--url", site.urls[1], "--overwrite")
            assert session.state()["next_seq"] == 1
        np.testing.assert_array_equal(session.step(**case.frames[1]).x, case.estimates()[1])
    site.cluster.kill(process)


def test_sessions_are_spread_by_cost_and_share_processes(site, clients):
    before = len(session_of(site.nodes[0]))
    heavy = clients[0].create_session((256, 256), "fourier")
    for k in range(40):
        clients[k % 2].create_session(4, "select").step([1, 2, 3, 4])
    placed = homes(site)
    assert sorted(Counter(placed.values()).values()) == [1, 40]
    assert Counter(placed.values())[placed[heavy.id]] == 1
    assert len(session_of(site.nodes[0])) <= before


def test_with_the_database_away_a_frame_may_be_retried(site, clients, postgres):
    case = field()
    with Client(site.urls[0], retry_for=0) as client:
        session = client.create_session(case.signal, case.operator)
        session.step(**case.frames[0])
        with postgres.outage():
            with pytest.raises(SparseStreamError, match="the database is not available") as refusal:
                session.step(**case.frames[1])
            assert refusal.value.retry
            assert http_get(f"{site.urls[1]}/v1/sessions").status_code == 503
        np.testing.assert_array_equal(session.step(**case.frames[1]).x, case.estimates()[1])


def test_streams_outlast_a_node_an_api_server_and_the_database(site, clients, postgres):
    cases = [
        ("auto", walk(steps=40)),
        ("pafimocs", walk(steps=40)),
        ("auto", field(steps=40)),
        ("kf-cs", walk(steps=40)),
    ]
    cases += [("auto", scanned(moving_disc(steps=40), coils=2)), ("pf", walk(steps=40))]
    allowed, estimates = [threading.Event() for _ in range(4)], [[] for _ in cases]

    def stream(k):
        with Client(site.urls[k % 2]) as client:
            session = client.session(sessions[k].id)
            for t, frame in enumerate(cases[k][1].frames):
                assert allowed[t // 10].wait(300)
                estimates[k].append(session.step(**frame))

    def restart_server():
        site.cluster.kill(site.servers[0])
        site.cluster.start_server(site.urls[0].rsplit(":", 1)[1])

    sessions = [clients[0].create_session(case.signal, case.operator, algorithm=name) for name, case in cases]
    assert len(set(homes(site).values())) == 2
    blows = lambda: site.cluster.kill(site.nodes[0]), restart_server, lambda: (postgres.crash(), postgres.start())
    with ThreadPoolExecutor(len(cases)) as pool, socket_to(site.urls[1], sessions[0], "watch?outputs=") as viewer:
        streams = [pool.submit(stream, k) for k in range(len(cases))]
        try:
            allowed[0].set()
            for stage, blow in enumerate(blows, 1):
                until(lambda stage=stage: min(map(len, estimates)) == 10 * stage, 200)
                allowed[stage].set()
                blow()
        finally:
            for event in allowed:
                event.set()
        assert [each.exception() for each in streams] == [None] * len(cases)
        until(lambda: json.loads(viewer.recv(60))["seq"] == 39)
    assert len(set(homes(site).values())) == 1
    for (name, case), own in zip(cases, estimates, strict=True):
        assert [each.seq for each in own] == list(range(40))
        np.testing.assert_array_equal([each.x for each in own], case.estimates(name), name)
