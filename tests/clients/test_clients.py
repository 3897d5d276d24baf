import asyncio
import socket

import numpy as np
import pytest

from sparsestream_clients import AsyncClient, Client, SparseStreamError, _client
from support import assert_close, field, walk


@pytest.mark.parametrize("is_complex", [False, True], ids=["real", "complex"])
def test_the_client_gives_what_the_library_gives(client, is_complex):
    case = walk(is_complex=is_complex)
    with client.create_session(96, case.operator["matrix"], outputs=["x", "std", "support"]) as session:
        estimates = [session.step(f["y"], truth=x) for f, x in zip(case.frames, case.truth, strict=True)]
    assert_close([estimate.x for estimate in estimates], case.estimates())
    np.testing.assert_array_equal(estimates[-1].support, session.state()["support"])
    np.testing.assert_array_equal(session.history()["mse"], [estimate.metrics["mse"] for estimate in estimates])
    assert estimates[-1].x.flags.writeable


def test_the_async_client_runs_concurrent_steps_in_order(url, client):
    case = walk()

    async def stream():
        async with AsyncClient(url) as client, await client.create_session(case.signal, case.operator) as session:
            estimates = await asyncio.gather(*(session.step(frame["y"]) for frame in case.frames))
            with pytest.raises(SparseStreamError, match="expected 40 values"):
                await session.step([1.0])
            again = await client.session(session.id)
            assert (await again.info())["next_seq"] == len((await again.history())["seq"]) == 12
            assert_close((await again.state())["mean"], estimates[-1].x)
            assert_close((await again.forecast(0)).x, estimates[-1].x)
            assert (await client.algorithms())[0]["name"] == "auto"
            await again.delete()
            assert await client.sessions() == []
            return [estimate.x for estimate in estimates]

    assert_close(asyncio.run(stream()), case.estimates())


@pytest.mark.parametrize("overflow", ["wait", "latest"])
def test_a_run_is_the_librarys_and_a_bad_frame_ends_it_with_nothing_later_taken(url, client, overflow):
    case = walk(steps=40)
    ys = [frame["y"] for frame in case.frames]
    session = client.create_session(case.signal, case.operator, overflow=overflow, outputs=["x", "std"])
    for bad in [1.0], object():
        session.reset()
        with pytest.raises(SparseStreamError, match="frame 13: "):
            session.run([*ys[:13], bad, *ys[13:]])
        assert session.info()["next_seq"] == 13

    async def rest():
        async with AsyncClient(url) as other:
            return await (await other.session(session.id)).run(ys[13:], truth=case.truth[13:])

    estimates, expected = asyncio.run(rest()), case.tracker().run(ys, truth=case.truth)
    assert_close(estimates.x, expected.x[13:])
    assert_close(estimates.std, expected.std[13:])
    assert_close(estimates.metrics["mse"], expected.metrics["mse"][13:])


def test_times_and_forecasts_are_as_in_the_library_and_outlast_an_export(client):
    case, times = field(steps=30), 1.7e9 + np.random.default_rng(0).exponential(2, 30).cumsum()
    tracker, session = case.tracker(), client.create_session(case.signal, case.operator)
    with pytest.raises(SparseStreamError, match="got none yet"):
        session.forecast()
    for seq, (frame, time) in enumerate(zip(case.frames, times, strict=True)):
        session = client.import_session(session.export()) if seq == 20 else session
        assert_close(session.step(**frame, time=time).x, tracker.step(**frame, time=time).x)
    assert_close(session.forecast(2.5).std, tracker.forecast(2.5).std)
    with pytest.raises(SparseStreamError, match="other measurements"):
        session.step(**frame, seq=29, time=times[-1] + 1)
    with pytest.raises(SparseStreamError, match="steps"):
        session.forecast(-1)


def test_both_clients_have_the_same_methods():
    from sparsestream_clients import AsyncSession, Session

    for blocking, concurrent in (Client, AsyncClient), (Session, AsyncSession):
        assert {n for n in dir(blocking) if n[0] != "_"} == {n for n in dir(concurrent) if n[0] != "_"}


def test_lists_of_complex_numbers_and_of_rows_are_arrays_too(client):
    model = {"noise_std": 1e-6, "process_std": 1, "initial_std": 1}
    session = client.create_session(2, [np.array([1, 0]), [0, 1j]], algorithm="kalman", model=model)
    assert_close(session.step([1, 2j]).x, [1, 2])


def code_of(call, *arguments):
    with pytest.raises(SparseStreamError) as refusal:
        call(*arguments)
    return refusal.value.code


def test_each_fault_has_its_code(client):
    session = client.create_session(2, "select")
    assert code_of(client.create_session, 2, "nothing") == "bad_session"
    assert code_of(session.step, [1, 2, 3]) == code_of(session.step, object()) == "bad_frame"
    session.step([1, 2])
    client.session(session.id).step([1, 2])
    assert code_of(session.step, [1, 2]) == "taken_over"
    session.delete()
    assert code_of(session.step, [1, 2]) == code_of(client.session, "a/b") == "not_found"
    assert code_of(Client, "ftp://127.0.0.1") == "bad_request"


@pytest.mark.parametrize("size", [2**20 + 1, 2**23])
def test_a_frame_past_the_size_limit_is_refused_at_the_first_try(url, client, caplog, size):
    with Client(url, retry_for=0) as impatient:
        session = impatient.create_session(2, "select")
        for _ in range(3):
            with pytest.raises(SparseStreamError, match="--max-message-mib") as refusal:
                session.step(np.zeros(size))
            assert refusal.value.code == "limit_exceeded"
        assert session.step([1, 2]).seq == 0
    assert not [record for record in caplog.records if record.exc_info]


def test_no_server_is_a_fault_worth_retrying():
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        with Client(f"127.0.0.1:{unused.getsockname()[1]}") as client, pytest.raises(SparseStreamError) as fault:
            client.sessions()
    assert fault.value.retry
    assert "sparsestream serve" in fault.value.message


def test_a_handshake_that_times_out_is_tried_again(client, monkeypatch):
    session, connect = client.create_session(1, "select"), _client.connect
    with socket.create_server(("127.0.0.1", 0)) as silent:

        def first_into_silence(url, **options):
            monkeypatch.undo()
            return connect(f"ws://127.0.0.1:{silent.getsockname()[1]}", **options, open_timeout=0.05)

        monkeypatch.setattr(_client, "connect", first_into_silence)
        assert session.step([1.0]).seq == 0
