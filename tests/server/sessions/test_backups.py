import contextlib
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor

import apsw
import numpy as np
import pytest
from typer.testing import CliRunner

from sparsestream import SparseStreamError
from sparsestream._server.store.backup import MARK, entry
from sparsestream._server.store.seal import seal
from sparsestream_cli import app
from support import bearer, client_of, command, field, http_get, http_post, readings, serving, until, write_tokens

CASE = field(steps=400)


@pytest.fixture(params=["folder", "memory", pytest.param("postgres", marks=pytest.mark.cluster)])
def new_server(request, tmp_path_factory):
    def new_server(**options):
        if request.param == "postgres":
            return serving(store=request.getfixturevalue("postgres").new_database(), **options)
        return serving(tmp_path_factory.mktemp("data") if request.param == "folder" else None, **options)

    return new_server


def with_frames(client, count):
    session = client.create_session(CASE.signal, CASE.operator, keep=20)
    for frame in CASE.frames[:count]:
        session.step(**frame)
    return session


def backup_of(server, token="none"):
    return http_get(f"{server.url}/v1/backup", headers=bearer(token)).content


def restored(server, backup, token="none", **query):
    return http_post(f"{server.url}/v1/restore", content=backup, headers=bearer(token), params=query).json()


@pytest.mark.slow
def test_each_backup_of_a_running_stream_goes_on_exactly_from_where_it_was_taken(new_server, tmp_path):
    expected, done = CASE.estimates(), threading.Event()
    with new_server(snapshot_every=3) as origin, ThreadPoolExecutor(1) as pool:
        session, files = with_frames(origin, 1), []
        streaming = pool.submit(lambda: [session.step(**frame) for frame in CASE.frames[1:-1] if not done.is_set()])
        for k in range(5):
            command("backup", file := tmp_path / f"{k}.backup", "--url", origin.url)
            files.append(file)
        done.set()
        assert streaming.result()
    with serving() as other:
        for file in files:
            assert command("restore", file, "--url", other.url, "--overwrite") == "Restored 1 session\n"
            count = other.sessions()[0]["next_seq"]
            with other.session(session.id) as copy:
                for seq in count - 1, count:
                    np.testing.assert_array_equal(copy.step(**CASE.frames[seq], seq=seq).x, expected[seq])
                np.testing.assert_array_equal(copy.estimates()["x"], expected[: count + 1][-20:])
                assert copy.history()["seq"].tolist() == list(range(count + 1))


def test_a_restore_overwrites_only_when_told_to_and_an_open_sender_goes_on(new_server):
    with new_server() as server:
        session, network = with_frames(server, 5), server.create_network(60)
        for batch in readings(9):
            network.send(batch)
        backup, nodes = backup_of(server), network.nodes()["nodes"]
        session.step(**CASE.frames[5])
        network.delete()
        assert restored(server, backup) == {"restored": [network.id], "skipped": [session.id], "refused": []}
        assert (session.info()["next_seq"], network.nodes()["nodes"]) == (6, nodes)
        assert restored(server, backup, overwrite=True)["restored"] == [session.id, network.id]
        assert session.info()["next_seq"] == 5
        with pytest.raises(SparseStreamError, match="restored from a backup") as refusal:
            session.step(**CASE.frames[5])
        assert refusal.value.retry
        np.testing.assert_array_equal(session.step(**CASE.frames[5]).x, CASE.estimates()[5])


@pytest.mark.slow
def test_size_is_no_limit(new_server, tmp_path):
    with new_server(limits={"max_message_mib": 1}) as server:
        session = server.create_session(50_000, "select", algorithm="ist", model={"noise_std": 1}, keep=60)
        xs = session.run([[k] for k in range(60)], rows=[[0]] * 60).x
        command("backup", file := tmp_path / "backup", "--url", server.url)
        imported = server.import_session(session.export())
        session.delete()
        command("restore", file, "--url", server.url)
        assert file.stat().st_size > 20 * 2**20
        for each in session, imported:
            np.testing.assert_array_equal(each.estimates()["x"], xs)


@pytest.mark.slow
def test_an_export_that_this_server_could_not_import_says_so():
    with serving(limits={"max_memory_mib": 100}) as server:
        session = server.create_session(50_000, "select", algorithm="ist", model={"noise_std": 1}, keep=100)
        session.run([[1]] * 100, rows=[[0]] * 100)
        with pytest.raises(SparseStreamError, match="Use `sparsestream backup`"):
            session.export()


def test_a_backup_that_is_cut_off_or_damaged_is_known_and_replaces_nothing(tmp_path):
    with serving(tmp_path) as server:
        session = with_frames(server, 3)
        whole, file = backup_of(server), tmp_path / "backup"
        session.step(**CASE.frames[3])
        ending = len(entry("complete", 1))
        cuts = [whole[:end] for end in (0, 5, len(MARK), len(whole) // 2, len(whole) - ending - 1)]
        for broken in *cuts, whole[:200] + bytes(9) + whole[209:], session.export(), whole[:-ending], whole + b"more":
            file.write_bytes(broken)
            with pytest.raises(SparseStreamError, match="expected a whole backup"):
                command("restore", file, "--url", server.url, "--overwrite")
            assert "expected a whole backup" in restored(server, broken, overwrite=broken in cuts)["message"]
            assert [each["next_seq"] for each in server.sessions()] == [4]
        assert "sparsestream_sessions 1.0" in http_get(f"{server.url}/metrics").text


def test_a_failed_or_empty_backup_leaves_the_last_one_in_place(tmp_path):
    (file := tmp_path / "backup").write_bytes(last := b"last night's" * 10)
    with serving() as server, pytest.raises(SparseStreamError, match="Did you mean `restore`"):
        command("backup", file, "--url", server.url)
    with serving(access={"token": "needed"}) as server, pytest.raises(SparseStreamError, match="token"):
        command("backup", file, "--url", server.url)
    assert [(each, each.read_bytes()) for each in tmp_path.iterdir()] == [(file, last)]


def test_a_session_that_is_damaged_or_past_a_limit_is_named_and_the_others_are_restored(tmp_path):
    with serving(tmp_path) as origin:
        damaged, large, whole = with_frames(origin, 2), origin.create_session(99, "select"), with_frames(origin, 2)
    with contextlib.closing(apsw.Connection(str(tmp_path / "sessions.sqlite"))) as db:
        db.execute("UPDATE records SET data = ? WHERE session = ? AND kind > 0", (seal(7), damaged.id))
    with serving(tmp_path) as origin, serving(limits={"max_unknowns": 50}) as other:
        command("backup", tmp_path / "backup", "--url", origin.url)
        result = CliRunner().invoke(app, ["restore", str(tmp_path / "backup"), "--url", other.url])
        first, second = result.stderr.splitlines()
        assert (result.exit_code, [each["id"] for each in other.sessions()]) == (1, [whole.id])
        assert (damaged.id in first, "damaged" in first, large.id in second, "--max-unknowns" in second) == (True,) * 4


def test_a_team_backs_up_and_restores_only_its_own(tmp_path):
    file = write_tokens(tmp_path / "tokens.toml", more="[teams.biology]\nmax_sessions = 1")
    with (
        serving(access={"tokens": file, "token": "operator"}) as server,
        client_of(server, "optics-admin") as optics,
        client_of(server, "biology-admin") as biology,
    ):
        theirs, ours = with_frames(optics, 1), with_frames(biology, 1)
        everything = backup_of(server, "operator")
        assert restored(server, backup_of(server, "biology-read"), "operator")["skipped"] == [ours.id]
        theirs.step(**CASE.frames[1])
        outcome = restored(server, everything, "biology-admin", overwrite=True)
        assert (outcome["restored"], outcome["refused"][0]["id"], theirs.info()["next_seq"]) == (
            [ours.id],
            theirs.id,
            2,
        )
        theirs.delete()
        assert "the team optics's" in restored(server, everything, "biology-admin")["refused"][0]["message"]
        ours.delete()
        (other := with_frames(biology, 1)).close()
        assert "team's limit" in restored(server, everything, "biology-admin")["refused"][1]["message"]
        other.delete()
        restored(server, everything, "operator")
        assert [each["team"] for each in server.sessions()] == ["optics", "biology"]


def test_when_its_folder_is_removed_a_server_takes_no_more_and_a_backup_saves_what_it_answered(tmp_path):
    with serving(tmp_path / "data") as server:
        session = with_frames(server, 5)
        shutil.rmtree(tmp_path / "data")
        until(lambda: http_get(f"{server.url}/healthz").status_code == 503)
        with pytest.raises(SparseStreamError, match="removed or replaced"):
            session.step(**CASE.frames[5])
        backup = backup_of(server)
    with serving(tmp_path / "data") as server:
        restored(server, backup)
        np.testing.assert_array_equal(server.session(session.id).step(**CASE.frames[5]).x, CASE.estimates()[5])
