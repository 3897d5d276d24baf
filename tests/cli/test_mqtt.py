"""The bridge: what it makes of devices' messages, and a run against a real broker."""

import contextlib
import json
import shutil
import socket
import subprocess
import time

import pytest
from paho.mqtt import publish, subscribe

from sparsestream import SparseStreamError
from sparsestream_cli._mqtt.messages import Pattern, reading_of
from sparsestream_clients import Client
from support import COMMAND, running, until

UPLINK = {
    "received_at": "2024-03-01T00:00:00.123456789Z",
    "uplink_message": {"decoded_payload": {"t": 4.5}, "f_cnt": 9},
}
TASMOTA = {"Time": "2024-03-01T10:00:00", "AM2301": {"Temperature": 21.5}, "TempUnit": "C"}


@pytest.mark.parametrize(
    ("pattern", "topic", "payload", "path", "expected"),
    [
        ("{node}/sensor/{quantity}/state", "hall/sensor/heat/state", "20.5", None, {"heat": 20.5}),
        ("ha/sensor/{node}/state", "ha/sensor/hall/state", "7", None, {"value": 7}),
        ("z/{node...}", "z/hall", '{"heat": 20, "open": true, "mode": "x"}', None, {"heat": 20}),
        ("tele/{node}/SENSOR", "tele/hall/SENSOR", json.dumps(TASMOTA), None, {"AM2301.Temperature": 21.5}),
        (
            "v3/+/devices/{node}/up",
            "v3/a/devices/hall/up",
            json.dumps(UPLINK),
            "uplink_message.decoded_payload",
            {"t": 4.5},
        ),
        ("t/{node}", "t/hall", '{"P": [41, 7], "H": "81.5", "id": "0042"}', None, {"P.0": 41, "P.1": 7, "H": 81.5}),
        ("lab/{node}/{quantity}", "lab/hall/heat", '{"value": 3, "time": 1709251200123}', None, {"heat": 3}),
    ],
)
def test_each_devices_message_is_read(pattern, topic, payload, path, expected):
    reading = reading_of(*Pattern(pattern).names(topic), payload.encode(), path, ())
    when = pytest.approx(1709251200.123, abs=1e-3) if "12" in payload else None
    assert (reading["node"], reading["values"], reading.get("time")) == ("hall", expected, when)


@pytest.mark.parametrize(
    "payload", [b"nan", b"NaN", b"None", b"unavailable", b"", b"\xff", b"[1]", b"1e999", b"[" * 9999]
)
def test_a_payload_with_no_number_is_a_gap(payload):
    assert reading_of("hall", "heat", payload, None, ()) is None


def test_a_name_may_hold_slashes_and_zigbees_other_topics_are_left_out():
    topics = "z/floor 1/hall", "z/bridge/state", "z/hall/set", "z/hall/set/state", "z/hall/availability", "y/hall"
    assert [Pattern("z/{node...}").names(topic) for topic in topics] == [("floor 1/hall", None), *[None] * 5]


@pytest.mark.parametrize("pattern", ["lab/#", "lab/{name}", "{node}/{node}", "{node...}/up", "a{node}"])
def test_a_bad_pattern_is_refused(pattern):
    with pytest.raises(SparseStreamError, match="--topic: expected"):
        Pattern(pattern)


@contextlib.contextmanager
def broker(port):
    program = shutil.which("mosquitto") or "/usr/sbin/mosquitto"
    with subprocess.Popen([program, "-p", str(port)], stderr=subprocess.DEVNULL) as process:
        try:
            until(lambda: is_listening(port))
            yield
        finally:
            process.kill()


def is_listening(port):
    with socket.socket() as probe:
        return not probe.connect_ex(("127.0.0.1", port))


@contextlib.contextmanager
def bridge(port, url, log):
    flags = "--topic", "lab/{node}/{quantity}", "--session", "lab", "--step-seconds", "1", "--publish", "out/{node}"
    with (
        log.open("a") as notes,
        subprocess.Popen([COMMAND, "mqtt", f"mqtt://127.0.0.1:{port}", *flags, "--url", url], stderr=notes) as process,
    ):
        try:
            yield process
        finally:
            process.kill()


@pytest.mark.slow
def test_nothing_is_lost_when_the_server_the_bridge_and_the_broker_are_each_killed(tmp_path):
    def say(node, value, **options):
        publish.single(f"lab/{node}/heat", value, qos=1, hostname="127.0.0.1", port=port, **options)

    def heard():
        return {each["name"]: each["x"]["heat"] for each in client.session(session_id).nodes()["nodes"]}

    with socket.create_server(("127.0.0.1", 0)) as probe:
        port, log = probe.getsockname()[1], tmp_path / "notes"
    with contextlib.ExitStack() as stack, contextlib.ExitStack() as first_broker:
        first_broker.enter_context(broker(port))
        server, url = stack.enter_context(running("serve", "--port", 0, "--data-dir", tmp_path))
        client = stack.enter_context(Client(url))
        session_id = client.create_network(1, lateness_seconds=200, name="lab").id
        say("retained", 1, retain=True)
        with bridge(port, url, log):
            until(lambda: "Subscribed" in log.read_text())
            say("first", 2)
            until(heard)
            server.kill()
            server.wait()
            say("unacknowledged", 3)
            until(lambda: "The server is away" in log.read_text())
        say("with no bridge", 4)
        stack.enter_context(running("serve", "--port", url.split(":")[-1], "--data-dir", tmp_path))
        process = stack.enter_context(bridge(port, url, log))
        until(lambda: len(heard()) == 3)
        first_broker.close()
        until(lambda: "The broker is away" in log.read_text())
        stack.enter_context(broker(port))
        until(lambda: log.read_text().count("Subscribed") == 3)
        say("last", json.dumps({"value": 5, "time": time.time()}))
        until(lambda: len(heard()) == 4)
        assert heard() == pytest.approx({"first": 2, "unacknowledged": 3, "with no bridge": 4, "last": 5}, abs=0.1)
        back = json.loads(subscribe.simple("out/last", hostname="127.0.0.1", port=port).payload)
        assert (back["x"], back["status"], process.poll()) == ({"heat": pytest.approx(5)}, "ok", None)
