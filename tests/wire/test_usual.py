"""The typed decode of a usual frame accepts only what the full path does, and makes the same of it."""

import json

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from sparsestream._model.arrays import packed
from sparsestream._model.frame import Frame
from sparsestream._model.limits import Limits
from sparsestream._wire.codec import decode, encode
from sparsestream._wire.usual import NESTING, usual_frame

NUMBERS = st.integers(-2, 5) | st.integers(-(2**63), 2**64 - 1) | st.floats()
ODD = st.none() | st.booleans() | st.text(max_size=2)
PACKED = arrays.arrays(
    st.sampled_from(["f8", "f4", "c8", "i8", "i4", "u2", "u8", "?"]),
    arrays.array_shapes(min_dims=0, min_side=0, max_dims=2),
).map(packed)
SPOILT = st.builds(
    dict.__or__, PACKED, st.dictionaries(st.sampled_from(["shape", "data", "dtype", "more"]), NUMBERS | ODD)
)
ARRAYS = PACKED | SPOILT | st.lists(NUMBERS, max_size=3) | st.lists(NUMBERS | ODD, max_size=2)
FIELDS = {"seq": NUMBERS | ODD, "time": NUMBERS | ODD, "rows": ARRAYS, "truth": ARRAYS}
FRAMES = st.builds(
    lambda y, name, fields: {"y": y} | {key: value for key, value in fields.items() if key in name},
    ARRAYS,
    st.sets(st.sampled_from(list(FIELDS)), max_size=2),
    st.fixed_dictionaries(FIELDS),
)


def assert_agrees(data, encoding):
    if (usual := usual_frame(data, encoding)) is not None:
        full = Frame.parse(decode(data, encoding, limits=Limits(max_nesting=NESTING)), "bad_frame")
        for name in Frame.model_fields:
            np.testing.assert_array_equal(getattr(usual, name), getattr(full, name))
            assert np.iscomplexobj(getattr(usual, name)) == np.iscomplexobj(getattr(full, name))
        assert type(usual.seq) is type(full.seq)
        assert usual.rows is None or usual.rows.dtype == full.rows.dtype
    return usual is not None


@settings(max_examples=400)
@given(FRAMES, st.integers(0, 200), st.binary(max_size=1))
def test_both_paths_agree_on_any_message_even_with_a_byte_changed(frame, place, byte):
    text = json.dumps(frame, default=lambda data: data.hex())
    for data, encoding in (msgpack.packb(frame), "msgpack"), (text.encode(), "json"):
        assert_agrees(data, encoding)
        assert_agrees(data[:place] + byte + data[place + 1 :], encoding)


@pytest.mark.parametrize("encoding", ["json", "msgpack"])
@pytest.mark.parametrize("more", [{}, {"seq": 3, "time": 5}, {"rows": np.array([4, 0]), "truth": np.ones(5)}])
def test_what_clients_send_is_usual(encoding, more):
    assert assert_agrees(encode({"y": np.array([1.5, 2])} | more, encoding), encoding)
