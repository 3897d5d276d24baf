"""What the server keeps for the dashboard: the log of warnings and refusals, and a race's plan."""

import numpy as np

from sparsestream._server.sessions.episodes import Log
from sparsestream_cli._catalogue import INSTRUMENTS
from support import field, http_get, http_post, serving


def vitals(client):
    return {each["id"]: each["vitals"] for each in http_get(f"{client.url}/_page/overview").json()["sessions"]}


def warnings(client, session_id):
    return http_get(f"{client.url}/_page/sessions/{session_id}/details").json()["warnings"]


def test_the_log_is_bounded_and_keeps_a_lasting_fault_whole():
    log = Log()
    for seq in range(1000):
        log.add("stuck_sensor", "", seq, seq, [3])
        log.add("silent_sensor", "", seq, seq, [seq])
    assert len(log.episodes) == 50
    assert [(each["first"], each["count"]) for each in log.standing(999)] == [(0, 1000), (999, 1)]


def test_the_log_outlasts_a_restart_and_an_export_but_not_a_reset(tmp_path):
    with serving(tmp_path, snapshot_every=16) as client:
        faulty, refusing = client.create_session(20, "select"), client.create_session(1, "select")
        for k, frame in enumerate(field(steps=110, share=1).frames):
            faulty.step(np.where((np.arange(20) == 3) & (k >= 90), 85, frame["y"]))
        http_post(f"{client.url}/v1/sessions/{refusing.id}/frames", json={"y": [1, 2]})
        logged = warnings(client, faulty.id)
        assert (logged[-1]["code"], logged[-1]["rows"], logged[-1]["last"]) == ("stuck_sensor", [3], 109)
        assert warnings(client, client.import_session(faulty.export()).id) == logged
    with serving(tmp_path) as client:
        assert warnings(client, faulty.id) == logged
        http_post(f"{client.url}/v1/sessions/{refusing.id}/frames", json={"y": [1, 2]})
        assert [each["count"] for each in vitals(client)[refusing.id]["refusals"]] == [2]
        assert "vitals" not in client.sessions()[0]
        for session in faulty, refusing:
            client.session(session.id).reset()
        assert (warnings(client, faulty.id), vitals(client)[refusing.id]["refusals"]) == ([], [])


def test_a_race_outlasts_a_restart_and_an_import_does_not_join_it(tmp_path):
    with serving(tmp_path, instruments=INSTRUMENTS) as client:
        race = http_post(f"{client.url}/_page/races", json={"stream": "walk", "algorithms": ["cs"], "frames": 1}).json()
    with serving(tmp_path) as client:
        client.import_session(client.session(race["sessions"][0]).export())
        plan = {"id": race["id"], "algorithms": ["cs"], "frames": 1, "entrant": "cs"}
        assert [each["race"] for each in vitals(client).values()] == [plan, None]
