"""Real server processes that are killed, stopped, or run out of disk."""

import asyncio
import json
import os
import resource
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from websockets.sync.client import connect

from imaging import case_for, moving_disc, scanned
from sparsestream import SparseStreamError
from sparsestream._filters.registry import BUILT_IN
from sparsestream_clients import AsyncClient, Client
from support import COMMAND, ROOT, Restartable, command, field, running, walk


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1, 2])
def test_every_algorithm_goes_on_exactly_after_kills_at_any_moment(tmp_path, seed):
    random = np.random.default_rng(seed)
    cases = [(name, case_for(name, is_complex=seed == 1)) for name in BUILT_IN]
    cases.append(("auto", scanned(moving_disc(steps=12), coils=3)))
    cases.append(("auto", replace(scanned(moving_disc(steps=12), coils=9), operator={"kind": "fourier", "coils": 9})))
    moments = set(random.choice(11 * len(cases), 2 + 2 * seed, replace=False).tolist())
    with Restartable(tmp_path, "--snapshot-every", 3 + seed) as server, Client(server.start()) as client:
        sessions = [client.create_session(case.signal, case.operator, algorithm=name) for name, case in cases]
        estimates = [[] for _ in cases]
        with ThreadPoolExecutor(1) as killer:
            kills = []
            for count, (t, k) in enumerate(np.ndindex(12, len(cases))):
                if count in moments:
                    kills.append(
                        killer.submit(lambda wait: (time.sleep(wait), server.restart()), random.random() / 200)
                    )
                estimates[k].append(sessions[k].step(**cases[k][1].frames[t]))
        assert [kill.exception() for kill in kills] == [None] * len(moments)
        server.restart()
        for (name, case), session, own in zip(cases, sessions, estimates, strict=True):
            np.testing.assert_array_equal([each.x for each in own], case.estimates(name)[:12], name)
            assert [each.seq for each in own] == session.history()["seq"].tolist() == list(range(12))
            np.testing.assert_array_equal(session.step(**case.frames[4], seq=4).x, own[4].x)
            with pytest.raises(SparseStreamError, match="other measurements"):
                session.step(**case.frames[5], seq=4)


@pytest.mark.slow
def test_a_sender_that_does_not_wait_goes_on_exactly_after_kills_with_batches_in_flight(tmp_path):
    case, kills = walk(steps=900), []
    with Restartable(tmp_path) as server, Client(server.start()) as client, ThreadPoolExecutor(1) as killer:

        def ys():
            for t, frame in enumerate(case.frames):
                if t in (100, 500):
                    kills.append(killer.submit(server.restart))
                yield frame["y"]

        session = client.create_session(case.signal, case.operator)
        np.testing.assert_array_equal(session.run(ys()).x, case.estimates())
        assert [kill.exception() for kill in kills] == [None, None]
        assert session.history()["seq"].tolist() == list(range(900))


@pytest.mark.slow
def test_kernels_give_the_same_bits_whether_compiled_or_loaded_from_the_cache(tmp_path):
    probe = "from support import walk; print(walk(is_complex=True).estimates().tobytes().hex())"
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    compiled, loaded = (
        subprocess.check_output([sys.executable, "-c", probe], cwd=ROOT / "tests", env=environment) for _ in range(2)
    )
    assert compiled == loaded


@pytest.mark.slow
def test_the_async_client_sees_no_gap_and_no_double_step_across_a_restart(tmp_path):
    case = field(steps=300)

    async def stream(server):
        async with AsyncClient(server.url) as client:
            session = await client.create_session(case.signal, case.operator)
            estimates = asyncio.gather(*(session.step(**frame) for frame in case.frames))
            await asyncio.sleep(0.05)
            await asyncio.to_thread(server.restart)
            return await estimates

    with Restartable(tmp_path) as server:
        server.start()
        estimates = asyncio.run(stream(server))
    assert [estimate.seq for estimate in estimates] == list(range(300))
    np.testing.assert_array_equal([estimate.x for estimate in estimates], case.estimates())


@pytest.mark.slow
def test_sigterm_answers_the_frame_in_hand(tmp_path):
    case, params = walk(), {"iterations": 4 * 10**5}
    with (
        running("serve", "--port", 0, "--data-dir", tmp_path, "--max-iterations", 10**6) as (process, url),
        Client(url) as client,
    ):
        session = client.create_session(case.signal, case.operator, algorithm="cskf", params=params, model=case.model)
        with connect(f"ws{url.removeprefix('http')}/v1/sessions/{session.id}/stream", proxy=None) as socket:
            socket.send(json.dumps({"y": case.frames[0]["y"].tolist()}))
            assert session.info()["next_seq"] == 0
            process.terminate()
            assert json.loads(socket.recv(60))["type"] == "estimate"
        assert process.wait(60) == 0


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs prlimit")
def test_a_full_disk_refuses_the_frame_and_loses_nothing(tmp_path):
    case = field(steps=200)
    with Restartable(tmp_path) as server, Client(server.start(), retry_for=0) as client:
        session, estimates = client.create_session(case.signal, case.operator), []
        room = max(file.stat().st_size for file in tmp_path.glob("sessions.*")) + 100_000
        resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, (room, resource.RLIM_INFINITY))
        with pytest.raises(SparseStreamError, match="Is the disk full") as refusal:
            estimates.extend(session.step(**frame).x for frame in case.frames)
        assert refusal.value.retry
        assert session.info()["next_seq"] == len(estimates) > 0
        resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
        estimates += [session.step(**frame).x for frame in case.frames[len(estimates) : -1]]
        server.restart()
        session.close()
        estimates.append(session.step(**case.frames[-1]).x)
    np.testing.assert_array_equal(estimates, case.estimates())


@pytest.mark.slow
@pytest.mark.parametrize("size", [4, 2**22], ids=["waiting", "sending"])
@pytest.mark.parametrize("kind", [Client, AsyncClient])
def test_a_step_gives_up_on_a_frozen_server_and_names_its_seq(tmp_path, kind, size):
    async def done(call, *arguments, **fields):
        if kind is AsyncClient:
            return await call(*arguments, **fields)
        return await asyncio.to_thread(call, *arguments, **fields)

    async def stream(process, client, session_id):
        session = await done(client.session, session_id)
        await done(session.step, np.ones(4))
        process.send_signal(signal.SIGSTOP)
        os.waitpid(process.pid, os.WUNTRACED)
        try:
            step = asyncio.create_task(done(session.step, np.ones(size)))
            assert (await asyncio.wait([step], timeout=30))[0]
        finally:
            process.send_signal(signal.SIGCONT)
        with pytest.raises(SparseStreamError, match=r"may have been taken.* seq=2,"):
            await step
        await done(session.step, np.ones(4), seq=2)
        assert (await done(session.info))["metrics"]["frames"] == 3
        await done(client.close)

    with running("serve", "--port", 0, "--data-dir", tmp_path) as (process, url), Client(url) as patient:
        (first := patient.create_session(4, "select")).step(np.ones(4))
        asyncio.run(stream(process, kind(url, timeout=1), first.id))


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs prlimit")
def test_a_full_disk_leaves_every_session_listed_and_readable(tmp_path):
    with Restartable(tmp_path) as server, Client(server.start(), retry_for=0) as client:
        (rested := client.create_session(1, "select")).step([1])
        server.restart(signal.SIGTERM)
        (crashed := client.create_session(1, "select")).step([1])
        server.restart()
        resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, (1, resource.RLIM_INFINITY))
        assert [entry["next_seq"] for entry in client.sessions()] == [1, 1]
        assert [session.history()["seq"].tolist() for session in (rested, crashed)] == [[0], [0]]
        exported = [rested.export(), crashed.export()]
        with pytest.raises(SparseStreamError, match="Is the disk full"):
            client.session(crashed.id).step([2])
        resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
        for session in client.session(crashed.id), *map(client.import_session, exported):
            assert session.step([2]).seq == 1


@pytest.mark.slow
def test_two_servers_never_share_a_folder(tmp_path):
    environment = os.environ | {"XDG_DATA_HOME": str(tmp_path), "HOME": str(tmp_path)}
    with running("serve", "--port", 0, env=environment) as (_, first), Client(first) as client:
        client.create_session(1, "select")
        [store] = tmp_path.rglob("sessions.sqlite")
        refused = subprocess.run([COMMAND, "serve", "--port", "0", "--data-dir", store.parent], capture_output=True)
        assert b"another server is using" in refused.stderr
        with running("serve", "--port", 0, env=environment) as (_, second), Client(second) as other:
            assert other.sessions() == []


@pytest.mark.slow
def test_long_frames_that_were_stored_while_they_were_filtered_outlast_a_kill(tmp_path):
    case = scanned(moving_disc((64, 64), 4), share=0.5, coils=4)
    with Restartable(tmp_path) as server, Client(server.start()) as client:
        session = client.create_session(case.signal, case.operator)
        estimates = [session.step(**frame).x for frame in case.frames[:2]]
        with pytest.raises(SparseStreamError, match="y: expected"):
            session.step(case.frames[2]["y"], rows=[0])
        server.restart()
        estimates += [session.step(**frame).x for frame in case.frames[2:]]
    np.testing.assert_array_equal(estimates, case.estimates())


@pytest.mark.slow
@pytest.mark.parametrize("action", ["reset", "delete", "import", "restore"])
def test_a_kill_in_the_middle_of_a_change_leaves_it_done_or_undone(tmp_path, action):
    """The kills are spread over the time that the change takes."""
    case, backup = field(n=300, steps=61), tmp_path / "backup"
    expected = case.estimates()

    def prepared():
        """The session has 60 frames, and its export and backup have 40."""
        for each in client.sessions():
            client.session(each["id"]).delete()
        command("restore", backup, "--url", server.url)
        with client.session(key) as session:
            for frame in case.frames[40:60]:
                session.step(**frame)
        return {
            "reset": session.reset,
            "delete": session.delete,
            "import": lambda: client.import_session(exported),
            "restore": lambda: command("restore", backup, "--url", server.url, "--overwrite"),
        }[action]

    with Restartable(tmp_path / "data", "--snapshot-every", 16) as server, Client(server.start()) as client:
        first = client.create_session(case.signal, case.operator, keep=100)
        for frame in case.frames[:40]:
            first.step(**frame)
        key, exported = first.id, first.export()
        command("backup", backup, "--url", server.url)
        change, began = prepared(), time.monotonic()
        change()
        taken = time.monotonic() - began
        for share in 0.2, 0.5, 0.8, 0.95:
            with ThreadPoolExecutor(1) as pool:
                pool.submit(prepared())
                time.sleep(share * taken)
                server.restart()
            found = client.sessions()
            done = {"reset": [0], "delete": [], "import": [60, 40], "restore": [40]}[action]
            assert [each["next_seq"] for each in found] in ([60], done)
            for each in found:
                session, count = client.session(each["id"]), each["next_seq"]
                np.testing.assert_array_equal(session.step(**case.frames[count]).x, expected[count])
                np.testing.assert_array_equal(session.estimates()["x"], expected[: count + 1])
