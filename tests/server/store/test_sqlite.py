"""What the store on one machine must survive: checkpoints beside writes, a full disk, and a look at its files."""

import contextlib
import ctypes
import os
import subprocess
import sys
import threading
from pathlib import Path

import apsw
import pytest

from sparsestream import SparseStreamError
from sparsestream._server.store import sqlite
from sparsestream._server.store.sqlite import SqliteStore
from sparsestream._server.store.store import Kind
from support import until

MIB = 2**20


def added(store, session_id):
    lease = store.add(session_id, "", 1)
    store.describe(lease, b"about", 0, release=False)
    return lease


def after_a_checkpoint_reads_the_logs_header(db, action):
    """SQLite then calls the file's `xUnfetch`, the 19th word of its table of methods. Keep what this returns."""
    file = ctypes.c_void_p()
    db.file_control("main", apsw.SQLITE_FCNTL_FILE_POINTER, ctypes.addressof(file))
    table = ctypes.c_void_p.from_address(file.value)
    methods = (ctypes.c_void_p * 19)(*(ctypes.c_void_p * 19).from_address(table.value))
    signature = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p, ctypes.c_int64, ctypes.c_void_p)
    unfetch = signature(methods[18])
    hook = signature(lambda *arguments: action() or unfetch(*arguments))
    methods[18], table.value = ctypes.cast(hook, ctypes.c_void_p), ctypes.addressof(methods)
    return hook, methods


def test_a_write_that_restarts_the_log_under_a_checkpoint_is_kept(tmp_path, monkeypatch):
    """The WAL-reset bug. With SQLite 3.51.2, and the refusal of it taken out, this wrecks the file."""
    monkeypatch.setattr(sqlite, "_FLUSH_PERIOD", 3600)
    written, armed = {}, threading.Event()

    def write(size):
        store.put(lease, Kind.FRAME, len(written), data := os.urandom(size))
        written[len(written)] = data

    def write_once():
        if armed.is_set():
            armed.clear()
            write(2000)

    with contextlib.closing(SqliteStore(tmp_path)) as store:
        lease, _kept = added(store, "a"), after_a_checkpoint_reads_the_logs_header(store._flushing.db, write_once)
        write(2 * MIB)
        store._checkpoint()
        armed.set()
        store._checkpoint()
        assert len(written) == 2
        for _ in range(50):
            write(2000)
    with contextlib.closing(SqliteStore(tmp_path)) as store:
        assert store.get("a", Kind.FRAME, 0) == written


def test_an_sqlite_with_that_bug_is_refused(monkeypatch):
    monkeypatch.setattr(apsw, "SQLITE_VERSION_NUMBER", 3_051_002)
    with pytest.raises(SparseStreamError, match="upgrade apsw"):
        SqliteStore(None)


def test_checkpoints_reach_the_disk_on_macos_too(tmp_path):
    with contextlib.closing(SqliteStore(tmp_path, fsync=True)) as store:
        assert [store._flushing.db.pragma(name) for name in ("fullfsync", "checkpoint_fullfsync")] == [1, 1]


@pytest.mark.slow
@pytest.mark.parametrize("size", [200, 3000, 100_000])
def test_a_deleted_sessions_measurements_leave_the_files(tmp_path, size):
    def traces():
        return sum(file.read_bytes().count(b"PATIENT!") for file in tmp_path.glob("sessions.*"))

    with contextlib.closing(SqliteStore(tmp_path)) as store:
        leases = {b"PATIENT!": added(store, "a"), b"PHANTOM!": added(store, "b")}
        for place in range(100):
            for mark, lease in leases.items():
                store.put(lease, Kind.FRAME, place, mark * (size // 8))
                store.prune(lease, place - 30, place, 0)
        assert traces()
        store.delete("a")
        until(lambda: not traces(), 10)
        assert list(store.get("b", Kind.FRAME, 0).values()) == [b"PHANTOM!" * (size // 8)] * 31


def fill(folder):
    with contextlib.suppress(OSError), (folder / "other").open("ab", buffering=0) as file:
        while file.write(bytes(4096)):
            pass


def fill_and_make_room(folder, filler, restart):
    """Runs where `folder` is a disk of 24 MiB."""
    store, sizes = SqliteStore(folder), {}
    for session_id in "abc":
        lease = added(store, session_id)
        for place in range(1, 11):
            store.put(lease, Kind.FRAME, place, bytes(100_000))
    if filler == "another program":
        fill(folder)
    for size in 1_000_000, 200:
        with contextlib.suppress(SparseStreamError):
            while True:
                store.put(lease, Kind.FRAME, 11 + len(sizes), bytes(size))
                sizes[11 + len(sizes)] = size
    if restart:
        store.close()
        store = SqliteStore(folder)
    store.delete("a")
    assert {place: len(data) for place, data in store.get("c", Kind.FRAME, 11).items()} == sizes
    store.delete("c")
    store.put(added(store, "d"), Kind.FRAME, 0, bytes(200_000))
    assert [len(store.get(each, Kind.FRAME, 0)) for each in "abcd"] == [0, 10, 0, 1]
    store.close()


def fill_the_disk_with_the_log(folder):
    """One small record is written again and again."""
    store = SqliteStore(folder)
    lease = added(store, "a")

    def is_written():
        with contextlib.suppress(SparseStreamError):
            return store.put(lease, Kind.FRAME, 0, os.urandom(20_000)) is None
        return False

    for _ in range(2):
        assert not all(is_written() for _ in range(100_000))
        until(lambda: all(is_written() for _ in range(100)), 10)
    store.close()


def start_on_a_full_disk(folder):
    with contextlib.closing(SqliteStore(folder)) as store:
        store.put(added(store, "a"), Kind.FRAME, 0, b"kept")
    for _ in range(2):
        fill(folder)
        with contextlib.closing(SqliteStore(folder)) as store:
            assert store.get("a", Kind.FRAME, 0) == {0: b"kept"}
    with contextlib.closing(SqliteStore(folder)) as store:
        store.delete("a")


def start_on_a_read_only_disk(folder):
    SqliteStore(folder).close()
    subprocess.run(["mount", "-o", "remount,bind,ro", folder], check=True)
    with pytest.raises(SparseStreamError, match="the folder is read-only"):
        SqliteStore(folder)


@pytest.mark.slow
@pytest.mark.parametrize(
    "story",
    [
        *(("fill_and_make_room", filler, then) for filler in ("frames", "another program") for then in ("", "restart")),
        ("fill_the_disk_with_the_log",),
        ("start_on_a_full_disk",),
        ("start_on_a_read_only_disk",),
    ],
    ids=" ".join,
)
def test_on_a_small_disk(tmp_path, story):
    mount = 'mount -t tmpfs -o size=24m tmpfs "$0" && exec "$@"'
    on_a_small_disk = ["unshare", "--map-root-user", "--mount", "sh", "-c", mount, tmp_path]
    if sys.platform != "linux" or subprocess.run([*on_a_small_disk, "true"]).returncode:
        pytest.skip("this machine lets no process mount a disk of its own")
    run = subprocess.run(
        [*on_a_small_disk, sys.executable, __file__, tmp_path, *story],
        env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stderr


def test_another_programs_read_never_makes_the_store_wait_and_puts_off_only_the_purge(tmp_path, monkeypatch):
    monkeypatch.setattr(sqlite, "_FLUSH_PERIOD", 3600)
    with contextlib.closing(SqliteStore(tmp_path)) as store:
        kept, deleted = added(store, "a"), added(store, "b")
        store.put(deleted, Kind.FRAME, 0, b"PATIENT!" * 1000)
        with contextlib.closing(apsw.Connection(str(tmp_path / "sessions.sqlite"))) as reader:
            reader.execute("BEGIN; SELECT count(*) FROM records").fetchall()
            store.delete("b")
            store._flush()  # a wait for the reader would end in an error
            store.put(kept, Kind.FRAME, 0, b"frame")
        store._flush()
        assert not any(b"PATIENT!" in file.read_bytes() for file in tmp_path.glob("sessions.*"))


def test_another_programs_write_is_named_as_the_cause(tmp_path):
    with contextlib.closing(SqliteStore(tmp_path)) as store:
        lease = added(store, "a")
        with contextlib.closing(apsw.Connection(str(tmp_path / "sessions.sqlite"))) as writer:
            writer.set_busy_timeout(5000)
            writer.execute("BEGIN IMMEDIATE")
            with pytest.raises(SparseStreamError, match="Another program is writing"):
                store.put(lease, Kind.FRAME, 0, b"frame")
        store.put(lease, Kind.FRAME, 0, b"frame")


if __name__ == "__main__":
    globals()[sys.argv[2]](Path(sys.argv[1]), *sys.argv[3:])
