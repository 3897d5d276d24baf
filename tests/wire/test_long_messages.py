"""A long message means what it would if read at once, within a bound on memory, and lets other threads run."""

import json
import sys
import tracemalloc

import msgpack
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sparsestream import SparseStreamError
from sparsestream._model import arrays
from sparsestream._model.limits import MIB, Limits
from sparsestream._server.store.seal import seal
from sparsestream._wire import codec, piecewise
from support import serving

SCALARS = st.none() | st.booleans() | st.integers(-(2**63), 2**63) | st.floats(allow_nan=False) | st.text('a,]["{\\')
LONG = st.lists(st.integers(-99, 99) | st.none(), min_size=1, max_size=3).map(lambda some: some * 300)
VALUES = st.recursive(
    SCALARS | LONG, lambda inner: st.lists(inner, max_size=4) | st.dictionaries(st.text("k,]"), inner, max_size=4)
)


@given(VALUES, st.sampled_from([None, 1]))
def test_pieces_add_up_to_the_whole(value, indent):
    assert piecewise.read_json(json.dumps(value, indent=indent).encode()) == value
    assert piecewise.read_msgpack(msgpack.packb(value), lambda _: None) == value


@pytest.mark.parametrize("encoding", ["json", "msgpack"])
def test_a_long_array_comes_whole(encoding):
    values = np.random.default_rng(0).standard_normal((2, 300_001))
    values[1, 7] = np.nan
    data = json.dumps({"y": values.tolist()}).encode("utf-8-sig") if encoding == "json" else None
    message = codec.decode(data or msgpack.packb({"y": values.tolist()}), encoding, limits=Limits())
    np.testing.assert_array_equal(arrays.to_array(message["y"]), values)


@pytest.mark.parametrize("tail", ["", ",", ",]", ",,0]", " 0]", "]]", ",x]"])
def test_long_json_that_is_broken_is_refused(tail):
    with pytest.raises(SparseStreamError, match="does not decode"):
        codec.decode("[" + "0," * 600_000 + "0" + tail, "json")


@pytest.mark.parametrize("broken", [lambda data: data[:-1], lambda data: data[:-9], lambda data: data + b"\0"])
def test_long_messagepack_that_is_broken_is_refused(broken):
    with pytest.raises(SparseStreamError, match="does not decode"):
        codec.decode(broken(msgpack.packb({"y": [0.5] * 50_000})), "msgpack")


@pytest.mark.parametrize("encoding", ["json", "msgpack"])
@pytest.mark.parametrize(
    "y", [[[[0] * 3] * 1000] * 400, [[[[[]] * 99] * 99] * 99], [{}] * 10**6, [0] * 10**6], ids=range(4)
)
def test_every_item_counts_against_the_limit(encoding, y):
    data = codec.encode({"y": y}, encoding)
    tracemalloc.start()
    with pytest.raises(SparseStreamError, match="--max-session-mib"):
        codec.decode(data, encoding, limits=Limits(max_session_mib=8))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 16 * MIB


def test_so_do_those_of_an_import():
    with serving(limits={"max_session_mib": 8}) as client, pytest.raises(SparseStreamError, match="--max-session-mib"):
        client.import_session(seal([[[0] * 3] * 1000] * 400))


@pytest.mark.parametrize("encoding", ["json", "msgpack"])
def test_a_long_list_is_read_in_many_calls(encoding):
    """Python passes the GIL on only between calls into C."""
    data, calls = codec.encode({"y": [0] * 4_000_000}, encoding), []
    sys.setprofile(lambda _, event, __: calls.append(event))
    try:
        y = codec.decode(data, encoding, limits=Limits())["y"]
        decoding = calls.count("c_call")
        arrays.to_array(y)
    finally:
        sys.setprofile(None)
    assert min(decoding, calls.count("c_call") - decoding) > 100


@pytest.mark.parametrize("encoding", ["json", "msgpack"])
@pytest.mark.parametrize("shape", [(70_000,), (300, 300), (2, 70_000)])
def test_a_long_message_is_written_in_pieces_that_mean_the_same(encoding, shape):
    x = np.random.default_rng(0).standard_normal(shape)
    message = {"x": x, "inner": {"z": 1j * x.T, "none": {}, "few": [1, {"a": None}]}, "rows": np.arange(x.size)}
    whole, pieced = (codec.decode(write(message, encoding), encoding) for write in (codec.encode, codec.encode_long))
    assert whole == pieced
