"""K-space in arrays: coils are never taken for frames, nor spokes for lines."""

import itertools

import numpy as np
import pytest

from imaging import kspace, moving_disc, smooth_maps
from scanner import radial, scene
from sparsestream import SparseStreamError
from sparsestream_cli._files.measurements import read_measurements
from sparsestream_cli._files.options import Reading
from support import assert_close

MAPS = smooth_maps(4, (24, 32))
WHOLE = np.array([kspace(MAPS * x) for x in moving_disc((24, 32), steps=4)])


@pytest.fixture
def read(tmp_path):
    def read(options=None, **arrays):
        np.savez(tmp_path / "in.npz", **arrays)
        return read_measurements(tmp_path / "in.npz", Reading(**options or {}))

    return read


def frames(stream):
    return np.array([frame["y"] for frame in stream.frames()])


@pytest.mark.parametrize(
    "order", [each for each in itertools.permutations(range(4)) if each.index(2) < each.index(3)], ids=str
)
def test_the_data_shows_its_axes_in_any_order(read, caplog, order):
    [stream] = read(kspace=WHOLE.transpose(order), maps=MAPS.transpose([axis - 1 for axis in order if axis]))
    assert_close(frames(stream), WHOLE)
    assert_close(stream.operator["coil_maps"], MAPS)
    assert "4 frame(s), 4 coil(s) and 24 line(s) of 32 samples (--axes)" in caplog.text


def test_three_axes_are_one_frames_coils_or_one_coils_frames(read):
    assert frames(read(kspace=WHOLE[0])[0]).shape == (1, 4, 24, 32)
    assert frames(read(kspace=WHOLE[:, 0])[0]).shape == (4, 1, 24, 32)


def test_a_flag_names_the_axes_and_each_slice_is_a_stream(read):
    sliced = np.stack([WHOLE, 2 * WHOLE], 1).T
    with pytest.raises(SparseStreamError, match="--axes"):
        read(kspace=sliced)
    with pytest.raises(SparseStreamError, match="for each axis"):
        read({"axes": "x,y,coil,t"}, kspace=sliced)
    assert_close(
        [frames(each) for each in read({"axes": "x,y,coil,slice,t"}, kspace=sliced)], np.array([WHOLE, 2 * WHOLE])
    )


def test_barts_radial_files_need_their_trajectory_whose_delays_are_corrected(tmp_path):
    paths, samples = radial(scene()[0], count=13, delays=(1, 1, 0))
    for name, array in ("ksp", samples[..., None]), ("traj", np.pad(16 * paths, [(0, 0), (0, 0), (0, 1)])):
        (tmp_path / f"{name}.hdr").write_text(f"# Dimensions\n{' '.join(map(str, array.shape[::-1]))}\n")
        array.astype("<c8").tofile(tmp_path / f"{name}.cfl")
    with pytest.raises(SparseStreamError, match="spokes"):
        read_measurements(tmp_path / "ksp.cfl", Reading())
    [stream] = read_measurements(tmp_path / "ksp.cfl", Reading(trajectory=str(tmp_path / "traj")))
    assert stream.signal["shape"] == (32, 32)
    np.testing.assert_allclose(next(stream.frames())["trajectory"][:, :-1], 16 * paths[:, 1:, ::-1], atol=0.02)


def test_planes_of_kz_are_pointed_out_and_coils_are_not(read, caplog):
    read(kspace=WHOLE)
    assert "3-D" not in caplog.text
    ball = np.sum((np.indices((12, 24, 32)).T - [6, 12, 16]) ** 2, axis=-1).T < 20
    read(kspace=np.array([np.fft.fftshift(np.fft.fftn(ball))] * 3))
    assert "may be a 3-D scan" in caplog.text
