import contextlib
import json
import logging
import threading
from socket import create_connection

import numpy as np
import pytest
from websockets.client import ClientProtocol
from websockets.exceptions import ConnectionClosed, InvalidStatus
from websockets.frames import Frame, Opcode
from websockets.sync.client import connect
from websockets.uri import parse_uri

from sparsestream import SparseStreamError
from sparsestream._filters.papers.kalman import Kalman
from sparsestream._model.arrays import to_array
from sparsestream._server.api import websocket
from sparsestream._server.sessions import rounds
from sparsestream._server.sessions.local import LocalHub
from sparsestream._server.sessions.warm_up import warm_up
from sparsestream._server.store.store import Store
from sparsestream._wire import replies
from sparsestream._wire.codec import decode, encode
from support import assert_close, field, http_get, serving, until, walk

CASE = walk()
MODEL = {"noise_std": 1, "process_std": 1, "initial_std": 1}


@pytest.fixture
def open_socket(url):
    def open_socket(session_id, route="stream", **options):
        address = f"ws{url.removeprefix('http')}/v1/sessions/{session_id}/{route}"
        return connect(address, proxy=None, max_size=None, close_timeout=0.2, **options)

    return open_socket


@pytest.fixture
def session(client):
    return client.create_session(CASE.signal, CASE.operator)


@pytest.fixture
def gate(monkeypatch):
    """Holds `kalman` in the middle of a frame until it is opened."""
    entered, opened, update = threading.Event(), threading.Event(), Kalman.update

    def held(*arguments):
        entered.set()
        assert opened.wait(60)
        return update(*arguments)

    warm_up("kalman", False)  # or the process's first such session would be held as it is made
    monkeypatch.setattr(Kalman, "update", held)
    yield entered, opened
    opened.set()


def receive(socket):
    data = socket.recv(60)
    return decode(data, "json" if isinstance(data, str) else "msgpack")


def ask(socket, frame):
    socket.send(encode(frame, "msgpack"))
    return receive(socket)


def close_code(socket):
    with pytest.raises(ConnectionClosed) as closed:
        socket.recv(60)
    return closed.value.rcvd.code


def test_a_burst_is_answered_in_order_each_in_its_own_encoding(open_socket, session):
    with open_socket(session.id) as socket:
        for seq, frame in enumerate(CASE.frames):
            socket.send(encode(frame, "json").decode() if seq % 2 else encode(frame, "msgpack"))
        answers = [receive(socket) for _ in CASE.frames]
    assert [(a["seq"], type(a["x"])) for a in answers] == [(seq, list if seq % 2 else dict) for seq in range(12)]
    assert_close([to_array(answer["x"]) for answer in answers], CASE.estimates())
    assert all(0 < a["latency_ms"]["compute"] <= a["latency_ms"]["total"] for a in answers)


def test_the_rules_of_seq(open_socket, session):
    frames = [{"y": np.r_[np.nan, frame["y"][1:]]} for frame in CASE.frames]
    with open_socket(session.id) as socket:
        first = [ask(socket, frame) for frame in frames[:10]]
        assert ask(socket, frames[2] | {"seq": 2}) == first[2]
        socket.send(encode(frames[9] | {"seq": 9}, "json").decode())
        assert_close(receive(socket)["x"], to_array(first[9]["x"]), 0)
        assert ask(socket, frames[3] | {"seq": 2})["code"] == "seq_conflict"
        assert ask(socket, frames[1] | {"seq": 1})["code"] == "stale_frame"
        assert ask(socket, frames[10] | {"seq": 50})["seq"] == 50
        assert ask(socket, frames[10] | {"seq": 49})["code"] == "stale_frame"
        assert ask(socket, frames[11])["seq"] == 51


def test_a_bad_frame_is_answered_and_changes_nothing(open_socket, session):
    with open_socket(session.id) as socket:
        for seq, (frame, expected) in enumerate(zip(CASE.frames, CASE.estimates(), strict=True)):
            for bad in b"\xc1", "{no", "[]", json.dumps({"y": [1], "seq": seq}):
                socket.send(bad)
                error = replies.ErrorReply.model_validate(receive(socket), extra="forbid")
                assert (error.code, error.seq, error.next_seq) == ("bad_frame", seq, seq)
            assert_close(to_array(ask(socket, frame)["x"]), expected)


def test_a_second_sender_takes_over(open_socket, session):
    with open_socket(session.id) as first, open_socket(session.id) as second:
        assert close_code(first) == 4409
        assert ask(second, CASE.frames[0])["seq"] == 0


def test_a_takeover_in_mid_frame_neither_loses_nor_repeats_it(open_socket, client, gate):
    entered, opened = gate
    session, frame = client.create_session(1, "select", algorithm="kalman", model=MODEL), {"y": [2.0], "seq": 0}
    with open_socket(session.id) as first:
        first.send(json.dumps(frame))
        assert entered.wait(60)
        with open_socket(session.id) as second:
            assert close_code(first) == 4409
            second.send(json.dumps(frame))
            opened.set()
            assert receive(second)["x"] == pytest.approx([1.0])
    assert session.info()["metrics"]["frames"] == 1


def test_unknown_and_deleted_sessions_close_with_4404(open_socket, session):
    with open_socket(session.id) as sender, open_socket(session.id, "watch") as viewer:
        session.delete()
        assert (close_code(sender), close_code(viewer)) == (4404, 4404)
    for route in "stream", "watch":
        with open_socket(session.id, route) as socket:
            assert close_code(socket) == 4404


def test_a_slow_session_does_not_delay_another(open_socket, client, session, gate):
    entered, opened = gate
    with open_socket(client.create_session(1, "select", algorithm="kalman", model=MODEL).id) as slow:
        slow.send(json.dumps({"y": [1]}))
        assert entered.wait(60)
        assert session.step(CASE.frames[0]["y"]).seq == 0
        assert len(client.sessions()) == 2
        opened.set()
        assert receive(slow)["type"] == "estimate"


def test_overflow_latest_skips_waiting_frames_but_never_the_newest(open_socket, client, gate):
    entered, opened = gate
    session = client.create_session(1, "select", algorithm="kalman", model=MODEL, overflow="latest")
    with open_socket(session.id) as socket:
        for seq in range(6):
            socket.send(json.dumps({"y": [seq]}))
            assert entered.wait(60)
        assert socket.ping().wait(60)  # the server has read all that came before
        opened.set()
        answers = [receive(socket) for _ in range(6)]
    assert [answer["seq"] for answer in answers] == list(range(6))
    assert [answer["type"] for answer in answers] == ["estimate", *["skipped"] * 4, "estimate"]


def backlog(socket, gate, messages):
    """The replies to messages that all wait while frame 0 runs."""
    entered, opened = gate
    for message in {"y": [0]}, *messages:
        socket.send(message if isinstance(message, str) else json.dumps(message))
        assert entered.wait(60)
    assert socket.ping().wait(60)
    opened.set()
    return [receive(socket) for _ in range(len(messages) + 1)][1:]


@pytest.mark.parametrize("bad", [{"y": [1, 2]}, {"y": [1], "rows": [9]}, {"y": [1], "truth": [1, 2]}, {"y": [1e200]}])
def test_overflow_latest_refuses_a_bad_frame_that_waits(open_socket, client, gate, bad):
    session = client.create_session(1, "select", algorithm="kalman", model=MODEL, overflow="latest")
    with open_socket(session.id) as socket:
        refused, *later = backlog(socket, gate, [bad | {"seq": 1}, {"y": [1]}, {"y": [2]}])
    assert (refused.get("code"), refused.get("next_seq")) == ("bad_frame", 1)
    assert [(answer["type"], answer["seq"]) for answer in later] == [("skipped", 1), ("estimate", 2)]


@pytest.mark.parametrize("last", ["{no", {"y": [1, 2]}, {"y": [2], "seq": 2}, {"y": [0], "seq": 0}])
def test_overflow_latest_skips_no_frame_for_a_bad_one_or_a_resend(open_socket, client, gate, last):
    session = client.create_session(1, "select", algorithm="kalman", model=MODEL, overflow="latest")
    with open_socket(session.id) as socket:
        answers = backlog(socket, gate, [{"y": [1]}, {"y": [2]}, last])
    assert [answer["type"] for answer in answers[:2]] == ["skipped", "estimate"]


def test_overflow_latest_does_not_take_a_reference_scan_for_a_bad_frame(open_socket, client):
    session = client.create_session((16, 16), {"kind": "fourier", "coils": 2}, overflow="latest")
    y = np.random.default_rng(0).standard_normal((2, 16, 16))
    with open_socket(session.id) as socket:
        for seq in range(20):
            socket.send(encode({"y": y, "calibration": seq < 19}, "msgpack"))
        assert {receive(socket)["type"] for _ in range(20)} <= {"skipped", "estimate"}


@pytest.mark.parametrize(
    ("query", "arrays"),
    [
        ("", {"x", "support"}),
        ("?encoding=msgpack&outputs=x", {"x"}),
        ("?outputs=support,truth&max_fps=5", {"support", "truth"}),
        ("?outputs=truth", {"x", "support", "truth"}),
        ("?outputs=", set()),
    ],
)
def test_a_viewer_gets_the_arrays_that_it_asks_for(open_socket, session, query, arrays):
    with open_socket(session.id, f"watch{query}") as viewer:
        estimate = session.step(CASE.frames[0]["y"], truth=CASE.truth[0])
        seen = receive(viewer)
    assert seen.keys() == {"type", "seq", "metrics", "latency_ms", *arrays}
    assert seen["metrics"] == estimate.metrics


def test_a_bad_viewer_query_is_refused(open_socket, session):
    with open_socket(session.id, "watch?outputs=y") as viewer:
        assert close_code(viewer) == 4400


def test_a_stalled_viewer_misses_frames_and_does_not_hold_the_sender(open_socket, client):
    session = client.create_session(100_000, "select", model={"initial_mean": 1})
    with open_socket(session.id, "watch?encoding=msgpack", max_queue=1) as viewer:
        for _ in range(150):
            session.step([])
        seen = [receive(viewer)["seq"]]
        while seen[-1] < 149:
            seen.append(receive(viewer)["seq"])
    assert len(seen) < 100


def test_a_filter_that_raises_keeps_its_last_state(client, monkeypatch):
    session = client.create_session(1, "select", algorithm="kalman", model=MODEL)
    before = session.step([2.0]).x
    with monkeypatch.context() as patch, pytest.raises(SparseStreamError, match="keeps its last state") as failure:  # noqa: PT012
        patch.setattr(Kalman, "update", lambda *_: {}["bug"])
        session.step([9.0])
    after = session.step([])
    assert (failure.value.code, after.seq, after.x) == ("filter_failed", 1, before)


@pytest.mark.slow
@pytest.mark.parametrize("overflow", ["wait", "latest"])
def test_a_client_that_never_reads_is_held_back_and_starves_no_one(url, client, session, overflow):
    deaf = client.create_session(100_000, "select", model={"initial_mean": 1}, overflow=overflow)
    protocol = ClientProtocol(parse_uri(f"ws{url.removeprefix('http')}/v1/sessions/{deaf.id}/stream"))
    protocol.send_request(protocol.connect())
    with create_connection(("127.0.0.1", protocol.uri.port)) as raw:
        raw.sendall(b"".join(protocol.data_to_send()))
        protocol.receive_data(raw.recv(4096))
        protocol.send_binary(encode({"y": [], "truth": np.zeros(100_000)}, "msgpack"))
        frame = b"".join(protocol.data_to_send())
        raw.settimeout(2)
        with pytest.raises(TimeoutError):  # noqa: PT012
            for _ in range(3000):
                raw.sendall(frame)
        assert session.step(CASE.frames[0]["y"]).seq == 0


def test_a_filter_that_fails_names_the_way_out(client, monkeypatch):
    session = client.create_session(1, "select", algorithm="kalman", model=MODEL)
    monkeypatch.setattr(Kalman, "update", lambda *_: {}["bug"])
    with pytest.raises(SparseStreamError, match="reset the session"):
        session.step([9.0])


def test_a_first_frame_too_faint_to_square_sets_no_scale(client):
    case = field()
    session = client.create_session(case.signal, case.operator)
    session.step(**case.scaled(1e-155).frames[0])
    estimates = [session.step(**frame) for frame in case.frames[1:]]
    assert_close(estimates[-1].x, case.truth[-1], 0.01)


@contextlib.contextmanager
def deaf_sender(url, session):
    """Leaves the server with a reply that it cannot write."""
    protocol = ClientProtocol(parse_uri(f"ws{url.removeprefix('http')}/v1/sessions/{session.id}/stream"))
    protocol.send_request(protocol.connect())
    with create_connection(("127.0.0.1", protocol.uri.port)) as raw:
        raw.sendall(b"".join(protocol.data_to_send()))
        protocol.receive_data(raw.recv(4096))
        for _ in range(2):
            protocol.send_binary(encode({"y": []}, "msgpack"))
        raw.sendall(b"".join(protocol.data_to_send()))
        until(lambda: session.info()["next_seq"] == 2)
        yield


def test_a_dismissed_sender_that_does_not_read_gives_up_its_connection(monkeypatch):
    monkeypatch.setattr(websocket, "_CLOSE_TIMEOUT", 0.05)
    with serving() as client:
        session = client.create_session(2_000_000, "select", algorithm="ist", model=MODEL)
        with deaf_sender(client.url, session):
            session.delete()
            until(lambda: "sparsestream_connections 1.0" in http_get(f"{client.url}/metrics").text)


def test_a_sender_that_does_not_read_does_not_spoil_a_stop(caplog):
    with contextlib.ExitStack() as outlasting, serving() as client:
        session = client.create_session(2_000_000, "select", algorithm="ist", model=MODEL)
        outlasting.enter_context(deaf_sender(client.url, session))
    assert [record.message for record in caplog.records if record.levelno >= logging.ERROR] == []


def burst(socket, messages):
    """In one write, so that they arrive together."""
    socket.socket.sendall(b"".join(Frame(Opcode.BINARY, encode(m, "msgpack")).serialize(mask=True) for m in messages))
    return [receive(socket) for _ in messages]


@pytest.fixture
def journal(monkeypatch):
    """The sizes of the batches that are stored. One that is in `lost` is stored too, but is said to have failed."""
    sizes, lost, put_all = [], set(), Store.put_all

    def counted(store, lease, kind, first, records):
        sizes.append(len(records))
        put_all(store, lease, kind, first, records)
        if first in lost:
            raise SparseStreamError("unavailable", "the connection to the database was lost")

    monkeypatch.setattr(Store, "put_all", counted)
    monkeypatch.setattr("sparsestream._server.sessions.session._BATCH_SECONDS", 60)
    return sizes, lost


def test_waiting_frames_are_stored_together_and_answered_as_if_each_came_alone(session, open_socket, journal):
    frames = [frame | {"seq": seq} for seq, frame in enumerate(CASE.frames)]
    with open_socket(session.id, "watch") as viewer, open_socket(session.id) as socket:
        answers = burst(socket, [*frames[:2], frames[1], {"y": [1]}, *frames[2:]])
        assert [receive(viewer)["seq"] for _ in frames] == list(range(12))
    assert journal[0] == [2, 8, 2]
    assert (answers[3]["code"], answers[3]["next_seq"], answers[2]) == ("bad_frame", 2, answers[1])
    assert_close([to_array(each["x"]) for each in answers[:2] + answers[4:]], CASE.estimates())


def test_a_batch_that_seemed_to_fail_is_refused_whole_and_counts_once(session, open_socket, journal):
    frames = [frame | {"seq": seq} for seq, frame in enumerate(CASE.frames)]
    journal[1].add(0)
    with open_socket(session.id) as socket:
        assert [each["retry"] for each in burst(socket, frames[:5])] == [True] * 5
        assert_close([to_array(each["x"]) for each in burst(socket, frames)], CASE.estimates())
    assert journal[0] == [5, 3, 4]


def test_a_message_may_come_in_fragments_with_a_ping_between(open_socket, session):
    text = encode(CASE.frames[0], "json")
    frames = Frame(Opcode.TEXT, text[:9], fin=False), Frame(Opcode.PING, b""), Frame(Opcode.CONT, text[9:])
    with open_socket(session.id) as socket:
        socket.socket.sendall(b"".join(each.serialize(mask=True) for each in frames))
        assert_close(receive(socket)["x"], CASE.estimates()[0])


def test_text_that_is_not_utf_8_and_a_route_that_does_not_exist_are_refused(open_socket, session):
    with open_socket(session.id) as socket:
        socket.send(b"\xff", text=True)
        assert close_code(socket) == 1007
    with pytest.raises(InvalidStatus, match="403"), open_socket(session.id, "nothing"):
        pass


@pytest.fixture
def brief(monkeypatch):
    """Every small frame after a session's first is taken to be brief, however busy the machine is."""
    monkeypatch.setattr(rounds, "_BRIEF", 60)
    monkeypatch.setattr("sparsestream._server.sessions.local._ROUND_SECONDS", 60)
    monkeypatch.setattr("sparsestream._server.store.sqlite._BRIEF_WAIT", 60)


@pytest.mark.parametrize(
    ("options", "hops"),
    [
        ({"algorithm": "sparse-ep", "params": {"seed": 99}}, 1),
        ({"algorithm": "field-kf"}, 1),
        ({"algorithm": "pf", "params": {"particles": 5}, "model": MODEL}, 1),
        ({"algorithm": "pf", "params": {"particles": 5000}, "model": MODEL}, 4),
    ],
)
def test_only_a_first_frame_or_an_unbounded_one_goes_to_a_worker(
    client, open_socket, monkeypatch, brief, options, hops
):
    orders, step = [], LocalHub.step
    monkeypatch.setattr(LocalHub, "step", lambda hub, order: orders.append(order) or step(hub, order))
    session = client.create_session(3, "select", **options)
    with open_socket(session.id, "watch") as viewer:
        assert [session.step([1, 2, t]).seq for t in range(4)] == [receive(viewer)["seq"] for _ in range(4)]
    assert len(orders) == hops


def test_sessions_share_a_transaction_and_the_fault_of_one_is_its_own(client, open_socket, monkeypatch, brief):
    sessions = [client.create_session(1, "select", algorithm="kalman", model=MODEL) for _ in range(4)]
    sizes, journalled, put_all = [], rounds._journalled, Store.put_all
    entered, opened = threading.Event(), threading.Event()

    def held(store, parts):
        sizes.append(len(parts))
        entered.set()
        assert opened.wait(60)
        return journalled(store, parts)

    def failing(store, lease, *rest):
        if lease.id == sessions[2].id:
            raise SparseStreamError("unavailable", "this session's pages cannot be written")
        put_all(store, lease, *rest)

    with contextlib.ExitStack() as stack:
        links = [stack.enter_context(open_socket(each.id)) for each in sessions]
        assert [ask(link, {"y": [1]})["seq"] for link in links] == [0] * 4
        monkeypatch.setattr(rounds, "_journalled", held)
        monkeypatch.setattr(Store, "put_all", failing)
        for link in links[0], links[0], *links[1:]:  # the first holds the event loop while the others arrive
            link.send('{"y": [2]}')
            assert entered.wait(60)
        opened.set()
        assert [receive(link)["type"] for link in links] == ["estimate", "estimate", "error", "estimate"]
        assert receive(links[0])["seq"] == 2
    assert max(sizes) >= 3
    assert [each.info()["next_seq"] for each in sessions] == [3, 2, 1, 2]
