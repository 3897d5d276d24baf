"""What earlier releases stored must open, whole. Never change the files to pass this: convert them as they load."""

import gzip

import numpy as np
import pytest

from sparsestream._filters.registry import BUILT_IN
from sparsestream._model.arrays import to_array
from sparsestream._server.store.seal import VERSION
from sparsestream._wire.codec import decode
from support import ROOT, assert_close, serving

FRAMES = 10
EXPORTS = [
    pytest.param(story, id=f"{version}-{story['algorithm']}")
    for version in (1, 2)
    for story in decode(gzip.decompress((ROOT / f"tests/formats/{version}/exports.msgpack.gz").read_bytes()), "msgpack")
]


def last_two(session, story):
    """The estimates of the last stored frame, sent again, and of the next."""
    assert session.history()["seq"].tolist() == list(range(FRAMES))
    frames = ({name: to_array(value) for name, value in frame.items()} for frame in story["frames"])
    return [session.step(**frame, seq=seq).x for seq, frame in enumerate(frames, FRAMES - 1)]


@pytest.mark.parametrize("version", range(1, VERSION + 1))
def test_a_folder_that_a_crash_left_opens_and_goes_on(version, tmp_path, caplog):
    """Closely, as another processor rounds otherwise, and a particle filter may then draw otherwise.

    In an older version's sessions, a default filter has been reworked, or supplies the model. They learn it again.
    """
    files = ROOT / "tests/formats" / str(version)
    (tmp_path / "sessions.sqlite").write_bytes(gzip.decompress((files / "sessions.sqlite.gz").read_bytes()))
    stories = decode((files / "expected.msgpack").read_bytes(), "msgpack")
    with serving(tmp_path) as client:
        listed = [(each["id"], each["next_seq"]) for each in client.sessions()]
        assert listed == [(each["id"], FRAMES) for each in stories]
        sessions = [client.session(story["id"]) for story in stories]
        sessions.append(client.import_session((files / "last.sparsestream").read_bytes()))
        for session, story in zip(sessions, [*stories, stories[-1]], strict=True):
            estimates = last_two(session, story)
            assert np.isfinite(estimates).all()
            if version == VERSION:
                assert_close(estimates, [to_array(x) for x in story["x"]], 0.05)
    assert "damaged" not in caplog.text


@pytest.mark.parametrize("story", EXPORTS)
def test_an_older_session_keeps_its_last_reply_and_goes_on_from_it(client, story):
    """These were exported with their models stated, so a filter that is unchanged goes on as it would have."""
    last, following = map(to_array, story["x"])
    estimates = last_two(client.import_session(story["export"]), story)
    np.testing.assert_array_equal(estimates[0], last)
    assert_close(estimates[1], following, 0.05 if BUILT_IN[story["algorithm"]]._revision == 1 else 0.1)
    if BUILT_IN[story["algorithm"]]._revision > 1:
        waiting = client.import_session(client.import_session(story["export"]).export())
        assert_close(waiting.step([]).x, last)
