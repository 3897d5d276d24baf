"""Writes the current format's files. Run it once for a new version, and never again: they stand for users' data."""

import gzip
import sqlite3
import sys
import tempfile
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np

sys.path.append(str(Path(__file__).parent.parent))
from imaging import filmed, moving_disc, scanned
from sparsestream._filters.registry import BUILT_IN
from sparsestream._server.store.seal import VERSION
from sparsestream._wire import codec
from sparsestream_clients import Client
from support import field, measured, running, walk

FRAMES = 10


def cases():
    sparse, pictures = walk(n=12, m=9, s=2, steps=FRAMES + 1), moving_disc((8, 8), FRAMES + 1)
    special = {"field-kf": field(6, FRAMES + 1)} | dict.fromkeys(
        ["image-kf", "view-sharing", "zero-fill", "tv"], filmed(pictures)
    )
    yield from ((name, special.get(name, sparse)) for name in BUILT_IN)
    smooth = np.random.default_rng(0).standard_normal((FRAMES + 1, 48)).cumsum(axis=1)
    yield "sparse-ep", measured(smooth, 20, 0.01, basis="dct")
    yield "auto", replace(scanned(pictures, 0.5, coils=2), operator={"kind": "fourier", "coils": 2})


def main():
    folder, expected = Path(__file__).with_name(str(VERSION)), []
    folder.mkdir()
    with tempfile.TemporaryDirectory() as data:
        with (
            running("serve", "--port", 0, "--data-dir", data, "--snapshot-every", 4) as (server, url),
            Client(url) as own,
        ):
            for name, case in cases():
                session = own.create_session(case.signal, case.operator, algorithm=name, name=name)
                estimates = [session.step(**frame).x for frame in case.frames[:FRAMES]]
                story = {"id": session.id, "frames": case.frames[-2:], "x": [estimates[-1], case.estimates(name)[-1]]}
                expected.append(story)
            (folder / "last.sparsestream").write_bytes(session.export())
            server.kill()  # so that journalled frames are left to replay
        with closing(sqlite3.connect(Path(data, "sessions.sqlite"))) as db:
            db.execute("VACUUM INTO ?", [str(whole := Path(data, "whole"))])
        (folder / "sessions.sqlite.gz").write_bytes(gzip.compress(whole.read_bytes()))
    (folder / "expected.msgpack").write_bytes(codec.encode(expected, "msgpack"))


if __name__ == "__main__":
    main()
