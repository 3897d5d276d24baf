"""Each format that `replay` writes, read back by its own library."""

import json
import sys
import zipfile
from importlib.metadata import version
from pathlib import Path

import av
import h5py
import ismrmrd
import nibabel
import numpy as np
import pydicom
import pytest
import scipy.io
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

from scanner import header, lines_of, scene, serialized
from sparsestream import SparseStreamError
from sparsestream_cli._files.containers import read_arrays
from sparsestream_cli._files.options import Reading
from sparsestream_cli._files.output import check_output, write_output
from sparsestream_cli._files.pictures import read_pictures
from sparsestream_cli._files.recording import Recording, read_recording
from sparsestream_clients._instruments.stream import Stream
from support import command

RUN = {"algorithm": "tv", "params": {"iterations": 3}, "model": {"noise_std": 0.1}, "warnings": ["Warning: 温室."]}
CLIP = np.arange(3 * 5 * 7).reshape(3, 5, 7) - 20.0
DESCRIBED = ["x.npz", "x.mat", "x.h5", "x.mrd", "x.tif", "x.nii.gz", "x.dcm", "x.gif", "x.mp4", "x.mkv", "x.avi", "x"]
ACROSS, DOWN, NORMAL = np.array([[0.6, 0.8, 0], [0, 0, -1], [-0.8, 0.6, 0]])
CENTRE = np.array([10, -20, 30])
ROWS, COLUMNS = 300 / 20, 300 / 32  # mm between them


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(name, *estimates, recording=None, run=RUN):
    if recording is None:
        signal = {"shape": estimates[0].shape[1:3]} | (
            {"channels": estimates[0].shape[3]} if estimates[0].ndim == 4 else {}
        )
        recording = Recording([Stream("clip", signal, {}, list)] * len(estimates))
    check_output(Path(name), recording)
    write_output(Path(name), "x", list(estimates), recording, 20, run)
    return name


def about(name):
    match Path(name).suffix:
        case ".npz":
            with zipfile.ZipFile(name) as file:
                text = file.comment
        case ".mat":
            text = scipy.io.loadmat(name)["sparsestream"].item().item()
        case ".h5" | ".mrd":
            with h5py.File(name) as file:
                text = file.attrs["sparsestream"]
        case ".tif":
            with tifffile.TiffFile(name) as file:
                text = (file.imagej_metadata or file.shaped_metadata[0])["Info"]
        case ".gz" | ".nii":
            text = nibabel.load(name).header.extensions[0].content
        case ".dcm":
            text = pydicom.dcmread(name).ImageComments
        case ".gif" | "":
            with Image.open(name if "." in name else f"{name}/frame-00000.png") as file:
                text = file.info.get("comment") or file.info["Comment"]
        case _:
            with av.open(name) as file:
                text = file.metadata.get("comment") or file.metadata["COMMENT"]
    return json.loads(text)


def signal_of(name, mode="L"):
    """The stored numbers through the stated scale, with time first."""
    match Path(name).suffix:
        case ".tif":
            stored = tifffile.imread(name)
        case ".gz" | ".nii":
            stored = np.squeeze(nibabel.load(name).get_fdata().swapaxes(0, 3).swapaxes(1, 2))
        case ".dcm":
            stored = pydicom.dcmread(name).pixel_array
        case ".mrd":
            stored = np.squeeze([image.data for image in mrd_images(name)])
        case "":
            stored = np.array([Image.open(file) for file in sorted(Path(name).iterdir())])
        case _:
            with av.open(name) as file:
                form = {"L": "gray", "RGB": "rgb24"}[mode]
                stored = np.array([frame.to_ndarray(format=form) for frame in file.decode(video=0)])
    said = about(name)
    zoom = said.get("zoom", 1)
    return stored[:, zoom // 2 :: zoom, zoom // 2 :: zoom] * said["scale"]["slope"] + said["scale"]["intercept"]


def mrd_images(name):
    with ismrmrd.File(name, "r") as file:
        return [image for group in file.find_images() for image in file[group].images]


def scan(*depths, frames=2, drift=0, stated=True):
    """A recording of oblong pixels with a slice at each depth, and estimates that tell the slices apart."""
    axes = {"read_dir": tuple(ACROSS), "phase_dir": tuple(DOWN), "slice_dir": tuple(NORMAL)} if stated else {}
    readouts = [
        readout
        for t in range(frames)
        for s, depth in enumerate(depths)
        for readout in lines_of(
            scene(1)[0], slice=s, repetition=t, position=tuple(CENTRE + (depth + drift * t) * NORMAL), **axes
        )
    ]
    Path("scan.mrd").write_bytes(serialized(header(recon=(32, 20)), *readouts))
    recording = read_recording(Path("scan.mrd"), Reading())
    return recording, [np.full((frames, 32, 32), 1j * (1 + s)) for s in range(len(depths))]


@pytest.mark.parametrize("name", [*DESCRIBED, "x.mov"])
def test_an_output_says_how_it_was_made(name):
    said = about(write(name, CLIP))
    assert said.items() >= (RUN | {"version": version("sparsestream"), "array": "x"}).items()
    assert said["scale"]["of"] == "value"


def test_a_long_setting_is_cut_to_fit():
    said = about(write("x.dcm", CLIP, run=RUN | {"model": {"initial_mean": [0.125] * 9000}}))
    assert said["model"]["initial_mean"].endswith("...]")


@pytest.mark.parametrize("clip", [CLIP, CLIP * (3 + 4j) / 5], ids=["real", "complex"])
@pytest.mark.parametrize(
    ("name", "error"),
    {"x.tif": 1e-5, "x.nii": 1e-5, "x.nii.gz": 1e-5, "x.dcm": 1e-3, "x": 0.5, "x.gif": 0.5, "x.mp4": 1.5}.items(),
)
def test_the_scale_gives_back_the_signal(name, error, clip):
    assert_allclose(signal_of(write(name, clip)), np.abs(clip) if np.iscomplexobj(clip) else clip, atol=error)
    assert about(name)["scale"]["of"] == ("magnitude" if np.iscomplexobj(clip) else "value")


@pytest.mark.parametrize("name", ["x.tif", "x.nii", "x.mrd", "x.dcm", "x", "x.mp4"])
def test_frames_before_the_first_measurement_are_nan_or_black(name):
    back = signal_of(write(name, np.r_[np.nan * CLIP[:1], CLIP]))
    assert_allclose(back[0], np.nan if name in ("x.tif", "x.nii", "x.mrd") else CLIP.min(), atol=1.5)
    assert_allclose(back[1:], CLIP, atol=1.5)


@pytest.mark.parametrize("name", ["x.npz", "x.mat", "x.h5"])
def test_the_description_is_no_second_array(name):
    [(key, array)] = read_arrays(Path(write(name, CLIP))).items()
    assert key == "x"
    assert_array_equal(array, CLIP)


def test_a_tiff_is_read_as_a_clip():
    assert_array_equal(read_pictures(Path(write("x.tif", CLIP))), CLIP)
    assert read_pictures(Path(write("rgb.tif", np.stack([CLIP] * 3, -1)))).shape == CLIP.shape


def test_arrays_become_mrd_images():
    images = mrd_images(write("x.mrd", 1j * CLIP, CLIP + 0j))
    assert [(image.slice, image.repetition) for image in images] == list(np.ndindex(2, 3))
    assert_array_equal([image.data[0, 0] for image in images], np.abs(np.r_[CLIP, CLIP]))
    assert (images[0].image_type, about("x.mrd")["scale"]["of"]) == (ismrmrd.IMTYPE_MAGNITUDE, "magnitude")
    assert not any(images[0].field_of_view)
    assert_array_equal(read_arrays(Path("x.mrd"))["x"], np.stack([1j * CLIP, CLIP], 1))
    assert_array_equal(np.squeeze([image.data for image in mrd_images(write("row.mrd", CLIP[:, 0]))]), CLIP[:, 0])


def test_a_small_picture_is_enlarged_without_smoothing():
    with Image.open(write("x.gif", CLIP)) as large, Image.open(write("x", CLIP) + "/frame-00000.png") as small:
        assert_array_equal(large.convert("L"), np.kron(small, np.ones((73, 73))))
    assert about(write("large.gif", np.ones((1, 300, 600))))["zoom"] == 1


def test_arrays_get_no_geometry():
    nifti = nibabel.load(write("x.nii", CLIP, CLIP)).header
    assert (nifti["qform_code"], nifti["sform_code"], nifti.get_xyzt_units()) == (0, 0, ("unknown", "unknown"))
    assert not {"PixelSpacing", "PerFrameFunctionalGroupsSequence"} & {*pydicom.dcmread(write("x.dcm", CLIP)).dir()}
    with tifffile.TiffFile(write("x.tif", CLIP, CLIP[:2])) as tiff:
        assert "unit" not in tiff.imagej_metadata
        assert tiff.series[0].axes == "TZYX"


@pytest.mark.parametrize(("depths", "order"), [((0,), [0]), ((0, 16, 8), [0, 2, 1]), ((8, 0), [0, 1])])
def test_nifti_puts_each_voxel_where_the_scanner_did(depths, order):
    recording, estimates = scan(*depths)
    image = nibabel.load(write("x.nii.gz", *estimates, recording=recording))
    assert image.shape == (32, 20, len(depths), 2)
    assert_allclose(image.header.get_zooms()[:3], (COLUMNS, ROWS, 8 if len(depths) > 1 else 6), 1e-5)
    assert_allclose(image.get_qform(coded=True)[0], image.get_sform(coded=True)[0], atol=1e-3)
    for k, s in enumerate(order):
        lps = CENTRE + depths[s] * NORMAL + 1 * COLUMNS * ACROSS + 2 * ROWS * DOWN
        assert_allclose((image.affine @ [16 + 1, 10 + 2, k, 1])[:3], lps * [-1, -1, 1], atol=1e-3)
        assert_allclose(image.dataobj[:, :, k], 1 + s, 1e-5)


def test_tiff_has_the_scans_spacing():
    recording, estimates = scan(0, 8)
    with tifffile.TiffFile(write("x.tif", *estimates, recording=recording)) as tiff:
        assert_allclose(tiff.pages[0].resolution, (1 / COLUMNS, 1 / ROWS), 1e-5)
        assert (tiff.imagej_metadata["unit"], tiff.imagej_metadata["spacing"]) == ("mm", pytest.approx(8, 1e-5))
    assert_allclose(np.dot(about("x.tif")["affine_lps_mm"], [16, 10, 1, 1])[:3], CENTRE + 8 * NORMAL, atol=1e-3)


def test_dicom_places_each_frame():
    recording, estimates = scan(0, 20, drift=3)
    file = pydicom.dcmread(write("x.dcm", *estimates, recording=recording))
    measures = file.SharedFunctionalGroupsSequence[0].PixelMeasuresSequence[0]
    assert (measures.PixelSpacing, measures.SliceThickness) == ([ROWS, COLUMNS], 6)
    for frame, depth in zip(file.PerFrameFunctionalGroupsSequence, (0, 3, 20, 23), strict=True):
        corner = CENTRE + depth * NORMAL - 150 * (ACROSS + DOWN)
        assert_allclose(frame.PlanePositionSequence[0].ImagePositionPatient, corner, atol=1e-3)
        assert_allclose(frame.PlaneOrientationSequence[0].ImageOrientationPatient, [*ACROSS, *DOWN], atol=1e-6)
    assert_allclose(pydicom.pixels.apply_rescale(file.pixel_array, file)[:, 0, 0], [1, 1, 2, 2], 1e-4)
    assert b"Placeholder" not in Path("x.dcm").read_bytes()


def test_dicom_takes_a_long_run():
    assert pydicom.dcmread(write("x.dcm", np.ones((12_000, 2, 2)))).FrameLabelVector[-1] == "0:11999"


@pytest.mark.parametrize(
    ("depths", "how"), [((0, 8, 20), {}), ((0, 0), {}), ((0,), {"drift": 3}), ((0,), {"stated": False})]
)
def test_what_is_no_known_stack_gets_a_spacing_alone(depths, how, caplog):
    recording, estimates = scan(*depths, **how)
    nifti = nibabel.load(write("x.nii", *estimates, recording=recording)).header
    assert (nifti["qform_code"], nifti["sform_code"], nifti.get_zooms()[:2]) == (0, 0, (COLUMNS, ROWS))
    assert ("no position" in caplog.text) == how.get("stated", True)


@pytest.mark.parametrize("name", ["x.tif", "x.nii", "x.dcm", "x", "x.gif", "x.mp4"])
def test_three_channels_are_colour(name):
    colour = np.stack([CLIP, CLIP[::-1], 0 * CLIP], -1)
    assert_allclose(signal_of(write(name, colour), "RGB"), colour, atol=3 if name == "x.mp4" else 0.5)
    if name == "x.tif":
        with tifffile.TiffFile(name) as tiff:
            assert tiff.pages[0].photometric == tifffile.PHOTOMETRIC.RGB


@pytest.mark.parametrize("count", [2, 4])
def test_other_channels_keep_an_axis_or_stand_side_by_side(count):
    channels = [np.roll(CLIP, k, 0) for k in range(count)]
    bands = np.stack(channels, -1)
    assert_array_equal(np.load(write("x.npy", bands, bands)), np.stack([bands, bands], 1))
    assert_array_equal(signal_of(write("x.nii", bands)), bands)
    for first in (
        signal_of(write("x.tif", bands)),
        signal_of(write("x.mrd", bands)),
        read_arrays(Path(write("x.cfl", bands)))[""],
    ):
        assert_array_equal(first, np.stack(channels, 1))
    for name in "x", "x.mp4":
        assert_allclose(signal_of(write(name, bands)), np.concatenate(channels, 2), atol=1.5)
    with pytest.raises(SparseStreamError, match=f"1 or 3 channels for DICOM, got {count}"):
        write("x.dcm", bands)


@pytest.mark.parametrize(
    ("name", "module", "extra"),
    [
        ("x.tiff", "tifffile", "images"),
        ("x.nii.gz", "nibabel", "images"),
        ("x.dcm", "pydicom", "images"),
        ("x.mrd", "ismrmrd", "mri"),
    ],
)
def test_a_missing_library_names_its_extra(name, module, extra, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(SparseStreamError, match=rf"sparsestream\[{extra}\]"):
        write(name, CLIP)


@pytest.mark.parametrize(("output", "std"), [("x.nii.gz", "std.dcm"), ("x.mrd", "std.tif")])
def test_replay_describes_its_run(output, std, url, client):
    scan(0, 8)
    command("replay", "scan.mrd", "--output", output, "--std", std, "--model", "noise_std=0.01", "--url", url)
    for name, array in (output, "x"), (std, "std"):
        assert about(name).items() >= {"algorithm": "image-kf", "model": {"noise_std": 0.01}, "array": array}.items()
        assert signal_of(name).size == 2 * 2 * 20 * 32
        assert signal_of(name).max() > 0
