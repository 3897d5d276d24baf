"""A network's session, and the estimates that any session keeps."""

import asyncio
import contextlib
import csv
import io
from concurrent.futures import ThreadPoolExecutor
from itertools import chain

import numpy as np
import pytest

from imaging import moving_disc, scanned
from sparsestream import Network, SparseStreamError
from sparsestream._server.store.sqlite import SqliteStore
from sparsestream._server.store.store import Kind
from sparsestream._wire import replies
from sparsestream_clients import AsyncClient, Client
from support import START, command, field, http_get, http_post, readings, rooms, running, serving

BATCHES = readings(60)


def sent(session, batches=BATCHES):
    for batch in batches:
        session.send(batch)
    return session


def assert_same(first, second):
    assert first.nodes()["nodes"] == second.nodes()["nodes"]


def table(url, session, query=""):
    answer = http_get(f"{url}/v1/sessions/{session.id}/estimates?format=csv{query}")
    return list(csv.reader(io.StringIO(answer.text))), answer.headers.get("x-next")


def test_it_answers_as_the_library_does_and_as_the_schema_says(client, url):
    session = sent(client.create_network(60, nodes={"room 0": {"position": [0, 0]}, "room 1": {"position": [4, 0]}}))
    assert_same(session, sent(Network(60, nodes={"room 0": {"position": [0, 0]}, "room 1": {"position": [4, 0]}})))
    path = f"{url}/v1/sessions/{session.id}"
    for route, reply in {"": "SessionInfo", "/nodes": "NodesReply", "/field?at=1,2": "FieldReply"}.items():
        getattr(replies, reply).model_validate(http_get(path + route).json(), extra="forbid")
    replies.EstimatesReply.model_validate(http_get(f"{path}/estimates").json(), extra="forbid")
    replies.ReadingsReply.model_validate(http_post(f"{path}/readings", json=[1]).json(), extra="forbid")


def test_its_history_has_every_node_at_each_step_with_late_readings_in_it(client):
    kept = sent(client.create_network(60)).estimates(since=START + 1200, until="2023-11-14T22:53:20Z")
    order = [int(each["node"][-1]) for each in kept["columns"]]
    assert (np.diff(kept["time"]).tolist(), kept["std"].shape) == ([60] * 19, (20, 6))
    assert np.abs(kept["x"] - [rooms(when)[order] for when in kept["time"]]).mean() < 0.02


def test_many_senders_at_once_lose_nothing(client, url):
    session = client.create_network(60, lateness_seconds=6000)

    def node(name):
        with Client(url) as own:
            mine = own.session(session.id)
            return sum(mine.send([each])["taken"] for batch in BATCHES[:10] for each in batch if each["node"] == name)

    with ThreadPoolExecutor(6) as pool:
        assert sum(pool.map(node, [f"room {k}" for k in range(6)])) == sum(map(len, BATCHES[:10]))
    assert session.send(chain(*BATCHES[:10]))["duplicate"] == sum(map(len, BATCHES[:10]))


def test_it_goes_on_exactly_after_a_kill_and_after_an_export(tmp_path, client):
    flags = "--data-dir", tmp_path, "--snapshot-every", 7
    with running("serve", "--port", 0, *flags) as (process, url), Client(url) as first:
        session_id = sent(first.create_network(60, keep=30), BATCHES[:40]).id
        process.kill()
    with running("serve", "--port", 0, *flags) as (_, url), Client(url) as second:
        session, unbroken = second.session(session_id), sent(client.create_network(60, keep=30))
        assert session.send(BATCHES[39])["duplicate"] == len(BATCHES[39])
        for each in client.import_session(session.export()), session:
            assert_same(sent(each, BATCHES[40:]), unbroken)
            np.testing.assert_equal(each.estimates(), unbroken.estimates())


def test_a_reset_forgets_the_nodes_and_the_history(client):
    (session := sent(client.create_network(60))).reset()
    assert (session.nodes()["nodes"], len(session.estimates()["seq"])) == ([], 0)


def test_a_name_is_text_in_a_csv(client, url):
    session, name = client.create_network(60, lateness_seconds=0), '=HYPERLINK("x"),\nü'
    session.send({"node": name, "time": 60 * k, "values": {"t": -1.5}} for k in range(3))
    session.send({"node": "late comer", "time": 60 * k, "values": {"t": 2}} for k in range(3, 5))
    (header, first, *_, last), _ = table(url, session)
    assert header == ["seq", "time", f"'{name} t", "late comer t", f"'{name} t std", "late comer t std"]
    assert (first[:4], last[3]) == (["0", "1970-01-01T00:00:00.000Z", "-1.5", ""], "2.0")


def test_frames_are_kept_by_seq_and_by_time_in_pages_and_within_their_number(tmp_path):
    case = field(steps=40)
    with serving(tmp_path, snapshot_every=5) as client:
        session = client.create_session(case.signal, case.operator, keep=12, outputs=["x", "std"])
        xs = [session.step(**frame, seq=2 * k, time=30 * k).x for k, frame in enumerate(case.frames)]
        np.testing.assert_array_equal(session.estimates()["x"], xs[-12:])
        assert session.estimates(first=59, last=64)["seq"].tolist() == [60, 62, 64]
        assert session.estimates(since=1100, until=1140)["time"].tolist() == [1110, 1140]
        rows, following = table(client.url, session, "&limit=5")
        assert (rows[0][:3], len(rows), len(rows[0]), following) == (["seq", "time", "x0"], 6, 42, "66")
        file = np.load(io.BytesIO(http_get(f"{client.url}/v1/sessions/{session.id}/estimates?format=npz").content))
        np.testing.assert_array_equal(file["x"], xs[-12:])
    with contextlib.closing(SqliteStore(tmp_path)) as store:
        assert store.places(session.id, Kind.KEPT) == list(range(28, 40))


def test_pictures_are_kept_whole_over_several_pages(client, url, monkeypatch):
    monkeypatch.setattr("sparsestream._server.sessions.kept._MOST_BYTES", 1)
    case = scanned(moving_disc(steps=3))
    session = client.create_session(case.signal, case.operator, keep=5)
    xs = [session.step(**frame).x for frame in case.frames]
    np.testing.assert_equal(session.estimates(), {"seq": np.arange(3), "x": np.array(xs)})
    assert table(url, session)[0][0][:3] == ["seq", "x0_real", "x0_imag"]
    with pytest.raises(SparseStreamError, match="Use from and to"):
        session.estimates(since=0)


def test_limits_are_named():
    limits = {"max_nodes": 2, "max_quantities": 1, "max_readings": 4, "max_kept_mib": 1}
    with serving(limits=limits) as client:
        session = client.create_network(60)
        answer = session.send({"node": node, "values": {name: 1}} for node, name in ("at", "bt", "ct", "au"))
        assert [each["message"].split("(")[-1] for each in answer["refused"]] == ["--max-nodes)", "--max-quantities)"]
        assert session.info()["keep"] == 2**20 // 232
        for flag, attempt in {
            "--max-readings": lambda: session.send([{}] * 5),
            "--max-nodes": lambda: client.create_network(60, nodes=dict.fromkeys("abc", {})),  # noqa: RUF024
            "--max-kept-mib": lambda: client.create_session(1000, "select", keep=1000),
        }.items():
            with pytest.raises(SparseStreamError, match=flag):
                attempt()


def test_each_kind_of_session_refuses_what_is_for_the_other(client, url):
    network, frames = client.create_network(60), client.create_session(1, "select")
    for attempt in network.forecast, network.state, lambda: network.step([1]), frames.nodes, frames.estimates:
        with pytest.raises(SparseStreamError, match=r"network|keep"):
            attempt()
    assert http_post(f"{url}/v1/sessions/{frames.id}/readings", json={"y": [1]}).status_code == 422
    for route in "nodes?x=1", "field?at=1", "field?at=1,nan", "estimates?form=1", "estimates?since=then":
        assert http_get(f"{url}/v1/sessions/{network.id}/{route}").status_code == 400


def test_the_async_client_has_the_same_calls(client, url):
    async def asked():
        async with AsyncClient(url) as own:
            session = await own.create_network(60, nodes={"room 0": {"position": [0, 0]}})
            await session.send(chain(*BATCHES))
            return await session.nodes(), await session.field((0, 0)), await session.estimates(last=4)

    nodes, place, kept = asyncio.run(asked())
    assert (nodes["nodes"][0]["x"], kept["seq"].tolist()) == (place["x"], list(range(5)))


def test_replay_sends_a_long_table_in_any_order(tmp_path, client, url):
    rows = [(each["time"], each["node"], each["values"]["temperature"]) for batch in BATCHES for each in batch]
    lines = ["time,sensor,temperature", *(",".join(map(str, row)) for row in sorted(rows, key=lambda row: row[1]))]
    (file := tmp_path / "long.csv").write_text("\n".join(lines))
    printed = command("replay", file, "--url", url, "--session", "lab", "--step-seconds", 60)
    assert f"{len(rows)} taken, 0 duplicate, 0 late, 0 refused" in printed
    [made] = client.sessions()
    found, expected = (each.nodes()["nodes"] for each in (client.session(made["id"]), sent(Network(60))))
    assert [each["x"] for each in found] == [pytest.approx(each["x"], abs=0.01) for each in expected]
