"""What a server makes of its folder: damage, idleness, retention, reset, export and import."""

import contextlib
import json
import time

import apsw
import numpy as np
import pytest

from sparsestream import SparseStreamError
from sparsestream._server.store import seal
from sparsestream._server.store.store import Kind
from sparsestream._wire import replies
from support import command, field, http_get, serving, until, walk

CASE = field(steps=40)
NEWEST = f"kind = {Kind.SNAPSHOT:d} AND place = 30"


def sql(folder, statement, *values):
    with contextlib.closing(apsw.Connection(str(folder / "sessions.sqlite"))) as db:
        return db.execute(statement, values).fetchall()


def goes_on(session, start=30):
    estimates = [session.step(**frame).x for frame in CASE.frames[start:]]
    return np.array_equal(estimates, CASE.estimates()[start:])


@pytest.fixture
def stored(tmp_path):
    """Two sessions of 30 frames, from a server that has stopped."""
    with serving(tmp_path, snapshot_every=7) as client:
        sessions = [client.create_session(CASE.signal, CASE.operator, name=name) for name in ("first", "second")]
        for session in sessions:
            for frame in CASE.frames[:30]:
                session.step(**frame)
        return [session.id for session in sessions]


@pytest.mark.slow
@pytest.mark.parametrize("damage", ["substr(data, 1, 500)", "zeroblob(length(data))", "'text'"])
def test_a_damaged_snapshot_falls_back_to_the_one_before(tmp_path, stored, damage):
    sql(tmp_path, f"UPDATE records SET data = {damage} WHERE {NEWEST}")
    with serving(tmp_path) as client:
        assert goes_on(session := client.session(stored[0]))
        assert session.history()["seq"].tolist() == list(range(40))


@pytest.mark.slow
@pytest.mark.parametrize(
    "what", [f"kind = {Kind.SNAPSHOT:d}", f"(({NEWEST}) OR (kind = {Kind.FRAME:d} AND place = 29))", "kind = 0"]
)
def test_one_damaged_session_is_refused_and_the_others_go_on(tmp_path, stored, what):
    sql(tmp_path, f"UPDATE records SET data = zeroblob(40) WHERE session = ? AND {what}", stored[0])
    sql(tmp_path, "UPDATE sessions SET about = zeroblob(4) WHERE id = ?", stored[0])
    with serving(tmp_path) as client:
        damaged, whole = (replies.SessionInfo(**entry) for entry in client.sessions())
        assert (bool(damaged.damaged), whole.damaged, whole.next_seq) == (True, None, 30)
        with pytest.raises(SparseStreamError, match="damaged") as refusal:
            client.session(stored[0]).step(**CASE.frames[30])
        assert refusal.value.code == "unreadable"
        assert goes_on(client.session(stored[1]))
        if what != "kind = 0":
            client.session(stored[0]).reset()
            assert goes_on(client.session(stored[0]), 0)
        client.session(stored[0]).delete()


def test_a_damaged_spec_is_not_said_to_need_a_reset(tmp_path, stored):
    sql(tmp_path, f"UPDATE records SET data = zeroblob(40) WHERE kind = {Kind.SPEC:d}")
    with serving(tmp_path) as client, pytest.raises(SparseStreamError, match="cannot mend its spec, so delete it"):
        client.session(stored[0]).reset()


def test_what_a_newer_release_stored_is_refused_and_left_alone(tmp_path, stored, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(seal, "VERSION", seal.VERSION + 1)
        newer = seal.seal({})
    sql(tmp_path, f"UPDATE records SET data = ? WHERE {NEWEST}", newer)
    with serving(tmp_path) as client:
        for attempt in client.session(stored[0]).state, lambda: client.import_session(newer):
            with pytest.raises(SparseStreamError, match=rf"format version {seal.VERSION + 1}.*Upgrade"):
                attempt()
    assert sql(tmp_path, f"SELECT data FROM records WHERE {NEWEST}") == [(newer,)] * 2
    sql(tmp_path, "UPDATE meta SET value = ? WHERE name = 'format'", seal.VERSION + 1)
    with pytest.raises(SparseStreamError, match=f"the store has format version {seal.VERSION + 1}"), serving(tmp_path):
        pass


def test_an_idle_session_leaves_memory_and_comes_back_under_its_sender(tmp_path):
    def resting():
        return "sparsestream_sessions_in_memory 0.0" in http_get(f"{client.url}/metrics").text

    with serving(tmp_path, idle_seconds=0.05) as client:
        session = client.create_session(CASE.signal, CASE.operator)
        for frame in CASE.frames[:30]:
            session.step(**frame)
        until(resting)
        [listed] = client.sessions()
        assert (listed["next_seq"], listed["connected"], resting()) == (30, True, True)
        assert goes_on(session)


@pytest.mark.slow
def test_retention_deletes_only_sessions_with_no_recent_frame(tmp_path):
    CASE.estimates()  # loads the kernels, so that no frame takes long
    with serving(tmp_path, retention_days=4 / 86_400) as client:
        client.create_session(1, "select").step([1])
        busy = client.create_session(1, "select")
        until(lambda: busy.step([1]) and len(client.sessions()) == 1)
        assert sql(tmp_path, "SELECT DISTINCT session FROM records") == [(busy.id,)]


@pytest.mark.slow
def test_the_store_does_not_grow_with_the_run(tmp_path):
    sizes = []
    for _ in range(3):
        with serving(tmp_path, snapshot_every=50) as client:
            known = client.sessions()
            session = client.session(known[0]["id"]) if known else client.create_session(1, "select")
            for _ in range(1200):
                session.step([])
            assert session.history()["seq"][-2048:].tolist() == list(range(1200 * len(sizes) + 1200))[-2048:]
        sizes += sql(tmp_path, "SELECT sum(length(data)) FROM records")[0]
    assert sizes[2] < 1.2 * sizes[1]


def test_a_reset_starts_over_for_good(tmp_path, stored):
    with serving(tmp_path) as client:
        command("sessions", "reset", "first", "--url", client.url)
    with serving(tmp_path) as client:
        assert goes_on(client.session(stored[0]), 0)


def test_an_exported_session_goes_on_elsewhere(tmp_path, stored, url, client):
    with serving(tmp_path) as origin:
        command("sessions", "export", "first", "--output", tmp_path / "saved", "--url", origin.url)
    session = client.session(command("sessions", "import", tmp_path / "saved", "--url", url).strip())
    np.testing.assert_array_equal(session.step(**CASE.frames[25], seq=25).x, CASE.estimates()[25])
    assert goes_on(session)
    assert (session.info()["name"], len(session.history()["seq"])) == ("first", 40)


def test_an_import_that_is_no_whole_export_leaves_nothing(client):
    case = walk()
    session = client.create_session(case.signal, case.operator)
    session.step(**case.frames[0])
    whole = session.export()
    parts = seal.unseal(whole)
    others = [{"snapshot": {}}, {"history": {}}, {"body": 7}, {"encoding": "yaml"}]
    for broken in whole[:-1], b"", b"PK\x03\x04" * 9, seal.seal([]), *(seal.seal(parts | other) for other in others):
        with pytest.raises(SparseStreamError) as refusal:
            client.import_session(broken)
        assert refusal.value.code == "bad_session"
    assert len(client.sessions()) == 1


def test_retention_counts_from_an_import_or_a_reset(tmp_path, stored, monkeypatch):
    with serving(tmp_path) as client:
        exported = client.session(stored[0]).export()
    now = time.time
    monkeypatch.setattr(time, "time", lambda: now() + 40 * 86_400)
    with serving(tmp_path) as client:
        client.session(stored[0]).reset()
        kept = [stored[0], client.import_session(exported).id]
    with serving(tmp_path, retention_days=30, idle_seconds=0.05) as client:
        until(lambda: len(client.sessions()) < 3)
    assert sql(tmp_path, "SELECT id FROM sessions WHERE touched > ? ORDER BY id", time.time() - 600) == [
        (k,) for k in kept
    ]


def test_a_resting_session_with_an_array_among_its_parameters_is_listed(tmp_path):
    case = walk()
    with serving(tmp_path) as client:
        client.create_session(case.signal, case.operator, algorithm="kf-cs", params={"initial_support": [1, 4]})
    with serving(tmp_path) as client:
        [listed] = http_get(f"{client.url}/v1/sessions").json()["sessions"]
        shown = json.loads(command("sessions", "show", listed["id"], "--url", client.url))
    assert listed["params"]["initial_support"] == shown["params"]["initial_support"] == [1, 4]
