"""Headers and flags that mislead: the picture comes out right, or the scan is refused by name."""

import ismrmrd
import numpy as np
import pytest

from imaging import kspace, smooth_maps
from scanner import SIDE, acquisition, difference, exchange, header, limit, lines_of, scene, serialized, spokes
from sparsestream import SparseStreamError
from support import command, normal, serving

VIEWS, TRUTH = scene()
RADIAL = header((2 * SIDE, 52, 1), (600, 600), trajectory="radial")
OMITTED = header((2 * SIDE, 52, 1), trajectory="radial")


@pytest.fixture
def replay(tmp_path, url, client):
    """Through a stream file."""

    def replay(*messages, flags=(), output="x.npy"):
        (tmp_path / "scan.mrd").write_bytes(serialized(*messages))
        command("replay", tmp_path / "scan.mrd", "--output", tmp_path / output, "--url", url, *flags)
        return np.load(tmp_path / output) if output.endswith(".npy") else tmp_path / output

    return replay


def coarser(views, side):
    cut = slice((SIDE - side) // 2, (SIDE + side) // 2)
    return np.linalg.norm(
        np.fft.fftshift(np.fft.ifft2(np.fft.ifftshift(kspace(views)[:, cut, cut], (1, 2))), (1, 2)), axis=0
    )


EDGE = SIDE / 2 / 0.3  # cycles in a metre


@pytest.mark.slow
@pytest.mark.parametrize("reach", [0.5, np.pi, SIDE / 2, SIDE, EDGE, EDGE / 1000, 2 * np.pi * EDGE, EDGE * np.pi / 50])
def test_a_trajectory_is_read_in_any_of_the_units_in_use(replay, reach):
    assert difference(replay(RADIAL, *spokes(reach)), TRUTH) < 0.08


@pytest.mark.parametrize("reach", [0.5, SIDE / 2, (SIDE / 2, 12)], ids=["half", "cycles over x", "cycles over each"])
def test_an_oblong_image_is_not_stretched(replay, reach):
    oblong = header((2 * SIDE, 52, 1), (600, 225), (SIDE, 24), "radial")
    oblong.encoding[0].reconSpace.fieldOfView_mm.y = 225
    views = VIEWS[:, 4:28] * np.hanning(24)[:, None]
    assert difference(replay(oblong, *spokes(np.array(reach), views)), np.linalg.norm(views, axis=0)) < 0.08


@pytest.mark.slow
@pytest.mark.parametrize("side", [2 * SIDE, 24, SIDE // 2])
@pytest.mark.parametrize("oversampling", [1, 2])
def test_a_trajectory_keeps_its_scale_on_another_grid(replay, side, oversampling):
    [image] = replay(header(recon=(side, side), trajectory="radial"), *spokes(0.5, oversampling=oversampling))
    assert difference(*((image[::2, ::2], TRUTH) if side > SIDE else (image, coarser(VIEWS, side)))) < 0.1


def test_oversampling_that_the_header_omits_is_told_by_the_body_or_asked_for(replay, caplog):
    assert difference(replay(OMITTED, *spokes(0.5)), TRUTH) < 0.08
    assert "oversampled 2-fold" in caplog.text
    small = np.pad(VIEWS[:, ::3, ::3], [(0, 0), (10, 11), (10, 11)])
    with pytest.raises(SparseStreamError, match="--mrd-oversampling 1 or 2"):
        replay(OMITTED, *spokes(0.5, small))
    [image] = replay(OMITTED, *spokes(0.5, small), flags=["--mrd-oversampling", 2])
    assert difference(image, np.linalg.norm(small, axis=0)) < 0.2


def test_a_body_wider_than_the_image_does_not_fold_in(replay):
    middle = header((SIDE, 52, 1), (600, 600), (SIDE // 2, SIDE // 2), "radial")
    assert difference(replay(middle, *spokes(0.5, oversampling=1)), TRUTH[8:24, 8:24]) < 0.05


@pytest.mark.slow
@pytest.mark.parametrize(("delays", "count"), [((1, 1, 0), 52), ((-0.7, 1.6, 0.3), 52), ((2.5, 2, 0), 13)])
@pytest.mark.parametrize("coils", [1, 4])
def test_gradient_delays_are_corrected_unless_that_is_turned_off(replay, caplog, delays, count, coils):
    views, truth = scene(coils)
    exact = difference(replay(RADIAL, *spokes(0.5, views, count=count)), truth)
    assert "delays" not in caplog.text
    late = RADIAL, *spokes(0.5, views, count=count, delays=delays)
    assert (
        difference(replay(*late), truth)
        < 1.5 * exact
        < difference(replay(*late, flags=["--no-gradient-delays"]), truth)
    )
    assert "gradient delays of" in caplog.text


def test_a_wrong_centre_is_overruled_with_a_warning_to_the_scanner_too():
    whole, claimed = kspace(VIEWS), limit("kspace_encoding_step_1", 0, 23, 16)
    readouts = [acquisition(whole[:, row, 8:], line=row - 8, center_sample=15) for row in range(8, SIDE)]
    with serving(access={"mrd_port": 0}) as server:
        *warnings, image = exchange(server.mrd_port, serialized(header(limits=claimed), *readouts))
    assert [text[:36] for text in warnings] == [
        "WARNING the echoes peak at sample 8,",
        "WARNING k-space peaks at line 8, whi",
    ]
    assert difference(image, TRUTH) < 0.1


@pytest.mark.parametrize("first", [0, 8])
@pytest.mark.parametrize("as_stored", [False, True])
def test_a_reversed_echos_centre_may_be_counted_from_either_end(replay, first, as_stored):
    whole, centre = kspace(VIEWS)[..., first:], SIDE // 2 - first
    back = {"flags": [22], "center_sample": SIDE - first - 1 - centre if as_stored else centre}
    forward = [acquisition(whole[:, row], line=row, center_sample=centre) for row in range(0, SIDE, 2)]
    backward = [acquisition(whole[:, row, ::-1], line=row, **back) for row in range(1, SIDE, 2)]
    assert difference(replay(header(), *forward, *backward), TRUTH) < 0.06


def test_a_separate_reference_unfolds_three_fold(replay):
    views = smooth_maps(8, (SIDE, SIDE)) * TRUTH
    reference = [acquisition(kspace(views)[:, row], [20], line=row) for row in range(8, 24)]
    more = """<parallelImaging><accelerationFactor><kspace_encoding_step_1>3</kspace_encoding_step_1>
        <kspace_encoding_step_2>1</kspace_encoding_step_2></accelerationFactor>
        <calibrationMode>separate</calibrationMode></parallelImaging>"""
    frames = [each for t in range(4) for each in lines_of(views, range(1, SIDE, 3), repetition=t)]
    assert (
        max(difference(x, np.linalg.norm(views, axis=0)) for x in replay(header(more=more), *reference, *frames)) < 0.16
    )


def test_learnt_maps_keep_a_change_of_phase_over_time_and_between_sets(replay):
    spot = np.exp(-((np.hypot(*np.ogrid[-16:16, -16:16]) / 5) ** 2))
    heating = replay(
        header(), *(e for t in range(12) for e in lines_of(VIEWS * np.exp(1j * spot * t / 11), repetition=t))
    )
    [flow] = replay(header(), *(e for k in (0, 1) for e in lines_of(VIEWS * np.exp(1j * spot * k), set=k)))
    for pair in heating[[0, -1]], flow:
        assert np.angle(pair[1, 16, 16] / pair[0, 16, 16]) == pytest.approx(1, abs=0.05)


def scenes(count):
    return [VIEWS * (1 + t) for t in range(count)]


def in_beats(pieces, counter, flag):
    return [
        e
        for rows in pieces
        for t, views in enumerate(scenes(3))
        for e in lines_of(views, rows, (flag,), **{counter: t})
    ]


HALVES, INTERLEAVES = (range(16), range(16, SIDE)), (range(0, SIDE, 2), range(1, SIDE, 2))
FLAGGED = {
    "never, and no counters": [e for views in scenes(3) for e in lines_of(views, last=())],
    "on every line": [
        e for t, views in enumerate(scenes(3)) for row in range(SIDE) for e in lines_of(views, [row], repetition=t)
    ],
    "on each half": [
        e for t, views in enumerate(scenes(3)) for rows in HALVES for e in lines_of(views, rows, repetition=t)
    ],
    "on each interleave": [
        e for t, views in enumerate(scenes(3)) for rows in INTERLEAVES for e in lines_of(views, rows, repetition=t)
    ],
    "on each phase of each heartbeat": in_beats(HALVES, "phase", 25),
}


@pytest.mark.parametrize("readouts", FLAGGED.values(), ids=FLAGGED)
def test_frames_come_out_whole_once_and_in_order_however_their_ends_are_flagged(replay, readouts):
    images = np.abs(replay(header(), *readouts))
    np.testing.assert_allclose(images, [TRUTH * (1 + t) for t in range(3)], atol=0.1 * TRUTH.max())


@pytest.mark.parametrize("rows", [[16, 15, 17, 16, *range(15), *range(18, SIDE)], range(SIDE)], ids=["centre", "plain"])
def test_unmarked_frames_outlast_a_revisited_centre_and_segments_that_never_come(replay, rows):
    readouts = [e for views in scenes(3) for e in lines_of(views, rows, last=())]
    images = np.abs(replay(header(limits=limit("segment", 0, 3, 0)), *readouts))
    np.testing.assert_allclose(images, [TRUTH * (1 + t) for t in range(3)], atol=0.1 * TRUTH.max())


def test_a_scan_is_2d_whatever_its_header_says_and_what_is_skipped_is_named(replay, caplog):
    noise = acquisition(normal(np.random.default_rng(0), (4, 64), True), [19, 29])
    opening = header((SIDE, SIDE, 2)), noise, acquisition(VIEWS[:, 0], [23])
    assert difference(replay(*opening, *lines_of(VIEWS, kspace_encode_step_2=1), noise), TRUTH) < 0.1
    assert "skipped 1 navigator(s), 1 noise scan(s) that came after" in caplog.text


def test_mrd_images_have_a_header_a_window_a_series_and_their_phase_on_request(replay):
    readouts = [each for k in (0, 1) for each in lines_of(VIEWS, slice=k)]
    path = replay(header(), *readouts, flags=["--mrd-phase"], output="images.h5")
    with ismrmrd.Dataset(str(path), create_if_needed=False) as file:
        images = [file.read_image(name, k) for name in ("image_0", "image_1") for k in (0, 1)]
        assert ismrmrd.xsd.CreateFromDocument(file.read_xml_header()).encoding[0].reconSpace.matrixSize.x == SIDE
    assert [(each.image_type, each.image_series_index) for each in images] == [(1, 0), (1, 1), (2, 1000), (2, 1001)]
    assert float(images[0].meta["WindowWidth"]) == pytest.approx(TRUTH.max(), rel=0.1)
    assert b"Placeholder" not in path.read_bytes()


@pytest.mark.parametrize(
    ("start", "words"),
    [
        (bytes(128) + b"DICM", "DICOM"),
        (np.uint32([20_000, 4]).tobytes() + b"Config\0", "siemens_to_ismrmrd"),
        (np.uint32([0, 1, 77, 78, 10_240, 0]).tobytes(), "siemens_to_ismrmrd"),
    ],
    ids=["dicom", "twix VB", "twix VD"],
)
def test_a_vendors_file_is_known_by_its_first_bytes(tmp_path, start, words):
    (tmp_path / "scan").write_bytes(start.ljust(30_000, b"\0"))
    with pytest.raises(SparseStreamError, match=words):
        command("replay", tmp_path / "scan", "--output", tmp_path / "x.npy")
