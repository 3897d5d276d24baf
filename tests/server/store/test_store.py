"""What holds for every store."""

import contextlib
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from sparsestream import SparseStreamError
from sparsestream._server.store.sqlite import SqliteStore
from sparsestream._server.store.store import FencedError, Kind
from support import field, serving


@pytest.fixture(params=["sqlite", pytest.param("postgres", marks=pytest.mark.cluster)])
def reopen(request, tmp_path):
    """Opens the same store as a later process would. An SQLite file has one process at a time."""
    url = request.getfixturevalue("postgres").new_database() if request.param == "postgres" else None
    with contextlib.ExitStack() as opened:

        def reopen():
            if url is None:
                opened.close()
                return opened.enter_context(contextlib.closing(SqliteStore(tmp_path)))
            from sparsestream._server.store.postgres import PostgresStore

            (store := PostgresStore(url)).prepare()
            return opened.enter_context(contextlib.closing(store))

        yield reopen


@pytest.fixture
def store(reopen):
    return reopen()


def added(store, session_id="a", home="here", cost=1.0):
    lease = store.add(session_id, home, cost)
    store.describe(lease, b"about", 100.0, release=False)
    return lease


def test_records_of_any_size_last(reopen):
    store, long = reopen(), np.random.default_rng(0).bytes(3_500_000)
    lease = added(store)
    for place, data in (0, b"short"), (1, long + long), (1, long), (2, long), (2, b"replaced"):
        store.put(lease, Kind.FRAME, place, data)
    assert reopen().get("a", Kind.FRAME, 0) == {0: b"short", 1: long, 2: b"replaced"}


def test_a_batch_is_written_whole_and_only_under_the_lease(store):
    lease = added(store)
    store.put_all(lease, Kind.FRAME, 3, [b"old", b"old"])
    store.put_all(lease, Kind.FRAME, 4, [b"a", b"b", b"c"])
    store.claim("a", "here")
    with pytest.raises(FencedError):
        store.put_all(lease, Kind.FRAME, 7, [b"late", b"late"])
    assert store.get("a", Kind.FRAME, 0) == {3: b"old", 4: b"a", 5: b"b", 6: b"c"}


def test_a_record_that_was_cut_short_does_not_exist(store, monkeypatch):
    lease, change = added(store), store._change
    monkeypatch.setattr(store, "_change", lambda sql, *values: 1 / values[2] and change(sql, *values))
    with pytest.raises(ZeroDivisionError):
        store.put(lease, Kind.SNAPSHOT, 5, bytes(3_000_000))
    assert (store.places("a", Kind.SNAPSHOT), store.get("a", Kind.SNAPSHOT, 0)) == ([], {})


@pytest.mark.parametrize("how", ["claim", "move", "release"])
def test_an_old_lease_can_change_nothing(store, how):
    old = added(store)
    store.put(old, Kind.FRAME, 0, b"kept")
    {
        "claim": lambda: store.claim("a", "here"),
        "move": lambda: store.move("a", "here", "there"),
        "release": lambda: store.describe(old, b"about", 0, release=True),
    }[how]()
    for write in lambda: store.put(old, Kind.FRAME, 0, b"stale"), lambda: store.describe(old, b"stale", 0, False):
        with pytest.raises(FencedError):
            write()
    store.clear(old), store.prune(old, 9, 9, 9)
    assert (store.get("a", Kind.FRAME, 0), store.page("", 1)[0].about) == ({0: b"kept"}, b"about")


def test_an_old_owner_cannot_claim_a_session_back(reopen):
    store = reopen()
    added(store, "a"), added(store, "b")
    generation = store._generation
    younger = reopen()
    younger.claim("a", "here")
    assert (younger.move("b", "here", "there"), younger.move("b", "here", "elsewhere")) == (True, False)
    younger._generation = generation  # as the first process would ask
    for session_id in "ab":
        with pytest.raises(FencedError):
            younger.claim(session_id, "here")
    younger.put(younger.claim("b", "there"), Kind.FRAME, 0, b"new")


def test_sessions_that_wake_together_can_all_be_claimed_again(reopen, monkeypatch):
    """The first caller is held up once it has a generation, as a scheduler may do, and the second overtakes it."""
    store = reopen()
    added(store, "a"), added(store, "b")
    store, held = reopen(), threading.Event()
    select = store._select

    def slow_the_first_time(sql, *values):
        rows = select(sql, *values)
        if "generation" in sql and not held.is_set():
            held.set()
            time.sleep(0.3)
        return rows

    monkeypatch.setattr(store, "_select", slow_the_first_time)
    with ThreadPoolExecutor() as pool:
        first = pool.submit(store.claim, "a", "here")
        held.wait()
        store.claim("b", "here")
        first.result()
    assert [store.claim(each, "here").id for each in "ab"] == ["a", "b"]


def test_pruning_keeps_two_snapshots_and_what_follows_the_older(store):
    lease = added(store)
    for kind in Kind:
        for place in range(6):
            store.put(lease, kind, place, b"x")
    store.prune(lease, 2, 4, 3)
    every, frames = list(range(6)), [2, 3, 4, 5]
    assert [store.places("a", kind) for kind in Kind] == [every, frames, [2, 4], [4, 5], frames, every]
    store.clear(lease)
    assert [bool(store.places("a", kind)) for kind in Kind] == [True, *[False] * 5]


def test_sessions_are_listed_once_described_and_deleted_whole(store):
    leases = [added(store, name, home, 2.0) for name, home in zip("abc", "xxy", strict=True)]
    store.add("d", "y", 0.5)
    assert [each.id for each in store.page("a", 5)] == ["b", "c"]
    assert [each.id for each in store.page("\0", 5, ["c", "'; --", "\0"])] == ["c"]
    assert (store.costs(), [each.id for each in store.untouched("y", time.time() + 1)]) == ({"x": 4.0, "y": 2.5}, ["c"])
    store.put(leases[0], Kind.SPEC, 0, b"x")
    store.delete("a")
    for attempt in lambda: store.delete("a"), lambda: store.claim("\0", ""), lambda: store.put(leases[0], 0, 0, b"x"):
        with pytest.raises(SparseStreamError, match="an existing session"):
            attempt()
    assert (store.count(), store.get("a", Kind.SPEC, 0)) == (3, {})


@pytest.mark.cluster
def test_a_session_passes_from_sqlite_to_postgres_and_back(postgres, tmp_path):
    case, estimates, exported = field(steps=30), [], None
    for k, where in enumerate([{"folder": tmp_path}, {"store": postgres.new_database()}, {"folder": tmp_path}]):
        with serving(**where) as client:
            session = client.import_session(exported) if k else client.create_session(case.signal, case.operator)
            estimates += [session.step(**frame).x for frame in case.frames[10 * k : 10 * k + 10]]
            exported = session.export()
    np.testing.assert_array_equal(estimates, case.estimates())


def test_a_transaction_that_fails_writes_nothing(tmp_path):
    with contextlib.closing(SqliteStore(tmp_path)) as store:
        kept, fenced = added(store), added(store, "b")
        store.claim("b", "here")
        with pytest.raises(FencedError), store.transaction():  # noqa: PT012
            store.put(kept, Kind.FRAME, 0, b"first")
            store.put(fenced, Kind.FRAME, 0, b"late")
        store.put(kept, Kind.FRAME, 1, b"alone")
        assert store.get("a", Kind.FRAME, 0) == {1: b"alone"}
