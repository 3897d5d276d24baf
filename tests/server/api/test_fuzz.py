"""Whatever comes, there is an answer, no 5xx, and no state changed by a refusal."""

import json

import hypothesis
import msgpack
import numpy as np
import pytest
import schemathesis
from hypothesis import strategies as st
from schemathesis.checks import not_a_server_error
from schemathesis.specs.openapi.checks import content_type_conformance, response_schema_conformance
from websockets.sync.client import connect

from sparsestream._model.frame import Frame
from sparsestream._wire.codec import decode
from support import http_get, serving

ATOMS = st.none() | st.booleans() | st.integers(-(2**63), 2**64 - 1) | st.floats() | st.text(max_size=4)
JUMBLE = st.recursive(ATOMS, lambda inner: st.lists(inner, max_size=4) | st.dictionaries(st.text(max_size=4), inner))
NUMBERS = st.lists(st.floats() | st.integers(-2, 5), max_size=5)
PACKED = st.fixed_dictionaries(
    {
        "dtype": st.sampled_from(["float64", "uint8", "complex64", "bool", "object"]) | ATOMS,
        "shape": st.lists(st.integers(-1, 4), max_size=3),
        "data": st.sampled_from(["", "AAAAAA==", "AAAAAAAA8H8="]) | ATOMS,
    }
)
FIELD = NUMBERS | st.lists(NUMBERS, max_size=4) | PACKED | st.fixed_dictionaries({"real": NUMBERS, "imag": NUMBERS})
FRAMES = st.fixed_dictionaries({"y": FIELD}, optional=dict.fromkeys(Frame.model_fields.keys() - {"y"}, FIELD | JUMBLE))
MESSAGES = (
    st.binary() | st.text() | (FRAMES | JUMBLE).flatmap(lambda m: st.sampled_from([json.dumps(m), msgpack.packb(m)]))
)


@pytest.fixture(scope="module")
def own():
    with serving(limits={"max_session_mib": 32}) as client:
        yield client


@pytest.mark.slow
def test_every_route_keeps_to_the_openapi_file(own):
    schema = schemathesis.openapi.from_dict(http_get(f"{own.url}/openapi.json").json())
    checks, statuses = [not_a_server_error, content_type_conformance, response_schema_conformance], set()

    @hypothesis.settings(max_examples=30, suppress_health_check=list(hypothesis.HealthCheck))
    @hypothesis.given(data=st.data(), mode=st.sampled_from(schemathesis.GenerationMode), exists=st.integers(0, 3))
    def call(operation, data, mode, exists):
        case = data.draw(operation.as_strategy(mode if operation.body else schemathesis.GenerationMode.POSITIVE))
        session = own.create_session(3, "select")
        session.step([1, 2, 3])
        session.close()
        before = session.state()
        if exists and "session_id" in case.path_parameters:
            case.path_parameters["session_id"] = session.id
        response = case.call_and_validate(base_url=own.url, checks=checks, timeout=60, proxies={"http": ""})
        statuses.add(response.status_code)
        if response.status_code >= 400 or case.method == "GET":
            np.testing.assert_equal(session.state(), before)

    for operation in schema.get_all_operations():
        call(operation.ok())
    assert statuses >= {200, 201, 204, 404, 422}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "operator"), [(3, "select"), (3, np.eye(2, 3)), (3, "dense"), ((2, 2), "hadamard"), ((2, 2), "fourier")]
)
@hypothesis.settings(max_examples=25)
@hypothesis.given(messages=st.lists(MESSAGES, min_size=1, max_size=8))
def test_every_websocket_message_gets_one_reply_and_a_refusal_changes_nothing(own, shape, operator, messages):
    session = own.create_session(shape, operator)
    with connect(f"ws{own.url.removeprefix('http')}/v1/sessions/{session.id}/stream", proxy=None) as socket:
        for message in [*messages, '{"y": []}']:
            before = session.state()
            socket.send(message)
            reply = decode(socket.recv(60), "json" if isinstance(message, str) else "msgpack")
            if reply["type"] == "error":
                np.testing.assert_equal(session.state(), before)
    assert reply["type"] == "estimate"
    session.delete()
