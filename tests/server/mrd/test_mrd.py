import socket
import struct
import subprocess
import tracemalloc

import h5py
import httpx
import hypothesis
import ismrmrd
import numpy as np
import pytest
from hypothesis import strategies as st
from ismrmrd.serialization import ConfigText, ProtocolDeserializer

from imaging import kspace
from scanner import SIDE, acquisition, difference, exchange, header, limit, lines_of, scene, serialized, spokes
from sparsestream._server.api import mrd
from sparsestream._server.mrd.noise import Whitener
from support import PATIENT, ROOT, command, examples, normal, running, serving, write_tokens

VIEWS, TRUTH = scene()
WHOLE = serialized(header(), *lines_of(VIEWS))


@pytest.fixture(scope="module")
def server():
    with serving(access={"mrd_port": 0}) as client:
        yield client


@pytest.fixture
def scan(server):
    return lambda *messages, **options: exchange(server.mrd_port, serialized(*messages, **options))


@pytest.mark.slow
@pytest.mark.parametrize("flags", ["", "-m 128 -r 1", "-a 3 -C", "-a 4 -w 16", "-m 128 -r 3 -a 4 -w 24 -C -c 32"])
def test_the_reference_generators_scans_come_back_as_its_phantom(scan, tmp_path, flags):
    generate = ["ismrmrd_generate_cartesian_shepp_logan", "-n", "0.005", *flags.split(), "-o", tmp_path / "scan.h5"]
    subprocess.run(generate, check=True, capture_output=True)
    with ismrmrd.Dataset(str(tmp_path / "scan.h5"), create_if_needed=False) as file:
        xml = ismrmrd.xsd.CreateFromDocument(file.read_xml_header())
        readouts = [file.read_acquisition(k) for k in range(file.number_of_acquisitions())]
        truth = np.linalg.norm(file.read_array("csm", 0) * file.read_array("phantom", 0), axis=0)
    images = scan(xml, *readouts, config="default")
    assert [image.repetition for image in images] == list(range(readouts[-1].idx.repetition + 1))
    assert difference(images[-1], truth) < 0.08
    command("replay", tmp_path / "scan.h5", "--output", tmp_path / "x.npy")
    assert difference(np.load(tmp_path / "x.npy")[-1], images[-1].data[0, 0]) < 1e-5


def test_a_scan_belongs_to_the_listeners_team_and_counts_against_its_limits(tmp_path):
    file = write_tokens(tmp_path / "tokens.toml", more="[teams.optics]\nmax_sessions = 1")
    with serving(access={"mrd_port": 0, "mrd_team": "optics", "tokens": file, "token": "operator"}) as own:
        assert len(exchange(own.mrd_port, WHOLE)) == 1
        assert "team's limit" in exchange(own.mrd_port, WHOLE)[0]
        assert [each["team"] for each in own.sessions()] == ["optics"]


def test_an_image_comes_as_soon_as_its_frame_ends_with_its_geometry(server):
    place = {"position": (1, 2, 3), "read_dir": (0, 1, 0), "slice": 2, "repetition": 5, "acquisition_time_stamp": 77}
    with socket.create_connection(("127.0.0.1", server.mrd_port), 120) as connection, connection.makefile("rb") as file:
        waveform = ismrmrd.Waveform.from_array(np.ones((2, 9), np.uint32))
        opening = header(recon=(2 * SIDE, SIDE)), '{"a": 1}', waveform
        connection.sendall(serialized(*opening, *lines_of(VIEWS, **place), config="zero-fill", close=False))
        image = next(ProtocolDeserializer(file).deserialize())
    assert {name: np.array(getattr(image, name)).tolist() for name in place} == {
        k: np.array(v).tolist() for k, v in place.items()
    }
    assert (list(image.field_of_view), image.image_type) == ([300, 300, 6], ismrmrd.IMTYPE_MAGNITUDE)
    np.testing.assert_allclose(image.data[0, 0, :, ::2], TRUTH, atol=0.03 * TRUTH.max())
    session = server.sessions()[-1]
    assert (session["algorithm"], session["name"][-7:], session["metrics"]["frames"]) == ("zero-fill", "slice 2", 1)


@pytest.mark.parametrize("counter", ["repetition", "phase"])
@pytest.mark.parametrize("last", [(), (12,), (14,)], ids=str)
def test_interleaved_slices_are_series_of_their_own(scan, counter, last):
    readouts = []
    for t in range(3):
        slices = [lines_of(views, last=last, slice=k, **{counter: t}) for k, views in enumerate([VIEWS, 2 * VIEWS.mT])]
        readouts += [readout for pair in zip(*slices, strict=True) for readout in pair]
    images = scan(header(), *readouts)
    assert [(getattr(image, counter), image.slice) for image in images] == list(np.ndindex(3, 2))
    for image in images:
        truth = 2 * TRUTH.T if image.slice else TRUTH
        np.testing.assert_allclose(image.data[0, 0], truth, atol=0.05 * truth.max())


def test_a_segmented_cine_waits_for_all_its_heartbeats(scan):
    beats = range(0, SIDE, 2), range(1, SIDE, 2)
    readouts = [each for rows in beats for t in range(2) for each in lines_of(VIEWS, rows, last=(), phase=t)]
    images = scan(header(limits=limit("phase", 0, 1, 0) + limit("segment", 0, 1, 0)), *readouts)
    assert [difference(image, TRUTH) < 0.03 for image in images] == [True, True]


def test_raw_data_as_scanners_send_it(scan):
    """Oversampled both ways, partial Fourier, an asymmetric echo, reversed lines, discarded samples and navigators."""
    whole, junk = kspace(scene(pad=(4, SIDE // 2))[0]), np.full((4, 3), 1e3)
    readouts = []
    for row in range(8, 40):
        data, flags = np.c_[junk, whole[:, row, 12:], junk], [22] * (row % 2)
        fields = {"discard_pre": 3, "discard_post": 3, "center_sample": 23, "line": row - 8}
        readouts += [acquisition(data[:, ::-1] if flags else data, flags, **fields), acquisition(junk, [23 + row % 2])]
    lines = limit("kspace_encoding_step_1", 0, 31, 12)
    [image] = scan(header((2 * SIDE, 40, 1), (600, 375), limits=lines), *readouts)
    assert difference(image, TRUTH) < 0.05


SEPARATE = """<parallelImaging><accelerationFactor><kspace_encoding_step_1>2</kspace_encoding_step_1>
    <kspace_encoding_step_2>1</kspace_encoding_step_2></accelerationFactor>
    <calibrationMode>separate</calibrationMode></parallelImaging>"""
HALF = range(0, SIDE, 2)


def reference(first_line=6, **fields):
    whole = kspace(5 * VIEWS * np.linspace(0.3, 1, SIDE))
    return [acquisition(whole[:, 6 + k], [20], line=first_line + k, **fields) for k in range(20)]


def test_a_separate_reference_gives_every_contrast_the_maps_and_none_of_its_own_contrast(scan):
    images = scan(header(more=SEPARATE), *reference(), *lines_of(VIEWS, HALF), *lines_of(VIEWS, HALF, contrast=1))
    assert [difference(image, TRUTH) < 0.08 for image in images] == [True, True]


def test_a_reference_may_have_an_encoding_space_and_line_numbers_of_its_own(scan):
    two_spaces = header(more=SEPARATE)
    two_spaces.encoding += header((SIDE, 20, 1)).encoding
    [image] = scan(two_spaces, *reference(first_line=0, encoding_space_ref=1), *lines_of(VIEWS, HALF))
    assert difference(image, TRUTH) < 0.08


def test_a_reference_after_the_first_frame_unfolds_the_next(scan):
    images = scan(header(more=SEPARATE), *lines_of(VIEWS, HALF), *reference(), *lines_of(VIEWS, HALF, repetition=1))
    assert [difference(image, TRUTH) < 0.08 for image in images] == [False, True]


def test_a_cine_of_one_line_to_a_heartbeat_needs_no_limits_in_its_header(scan):
    phases = [lines_of(VIEWS, last=(12,), phase=t) for t in range(2)]
    images = scan(header(), *(readout for beat in zip(*phases, strict=True) for readout in beat))
    assert [difference(image, TRUTH) < 0.03 for image in images] == [True, True]


def test_averages_taken_line_by_line_make_one_image(scan):
    averages = [lines_of(VIEWS, average=k) for k in range(2)]
    [image] = scan(header(), *(readout for pair in zip(*averages, strict=True) for readout in pair))
    assert difference(image, TRUTH) < 0.03


def test_a_centre_line_left_at_zero_is_taken_for_the_middle(scan):
    [image] = scan(header(limits=limit("kspace_encoding_step_1", 0, SIDE - 1, 0)), *lines_of(VIEWS))
    assert difference(image, TRUTH) < 0.03


def test_a_noise_scan_keeps_a_noisy_coil_out_of_the_image(scan):
    random, loudness = np.random.default_rng(0), np.array([1, 1, 1, 100])[:, None] * 2e-3
    noisy = VIEWS + loudness[:, None] * normal(random, VIEWS.shape, True)
    noise = [acquisition(loudness * normal(random, (4, 256), True), [19]) for _ in range(8)]
    [plain], [whitened] = (scan(header(), *scans, *lines_of(noisy), config="zero-fill") for scans in ([], noise))
    corner = [image.data[0, 0, :3, :3].mean() / image.data.mean() for image in (plain, whitened)]
    assert corner[1] < corner[0] / 3


def test_whitening_makes_correlated_noise_white():
    random, whitener = np.random.default_rng(0), Whitener()
    noise = (np.eye(4) + 0.4 * normal(random, (4, 4), True)) @ normal(random, (4, 20_000), True)
    whitener.add_noise_scan(noise)
    np.testing.assert_allclose(np.cov(whitener.apply(noise)) / np.mean(np.abs(noise) ** 2), np.eye(4), atol=0.02)


BAD_XML = b"<ismrmrdHeader><patientName>Placeholder^Name</encoding>"
HUGE = acquisition(np.ones((1, 1))).getHead()
HUGE.number_of_samples = HUGE.active_channels = 65535
KOOSHBALL = acquisition(np.ones((1, 9)), [8], np.linspace([-0.5] * 3, [0.5] * 3, 9, dtype="f4"))
FAULTS = {
    "truncated": WHOLE[:-700],
    "then a close message": WHOLE[:-2][:1026],
    "limit of 4,194,304": struct.pack("<HI", 3, 2**32 - 1),
    "limit of 33,554,432": struct.pack("<H", 1008) + bytes(HUGE),
    "unknown id 17735": b"GET / HTTP/1.1\r\n\r\n",
    "well-formed XML": struct.pack("<HI", 3, len(BAD_XML)) + BAD_XML + bytes(2**22),
    "no DOCTYPE": struct.pack("<HI", 3, 16) + b"<!DOCTYPE a><a/>",
    "did you mean 'image-kf'": serialized(config="imagekf"),
    "an acquisition before it": serialized(*lines_of(VIEWS)),
    "of 3D": serialized(header((SIDE, SIDE, 8)), *(acquisition(VIEWS[:, 0], kspace_encode_step_2=z) for z in (0, 1))),
    "EPI": serialized(header(trajectory="epi")),
    "--mrd-units": serialized(header(trajectory="radial"), *spokes(1.0)),
    "as the header says Cartesian": serialized(header(), *spokes(0.5)),
    "a kz, of 3D": serialized(header(trajectory="radial"), KOOSHBALL),
    "finite kx and ky": serialized(header(trajectory="spiral"), *lines_of(VIEWS)),
    "finite samples": serialized(header(), *lines_of(VIEWS * np.nan)),
    "32 lines around line 16": serialized(header(), acquisition(VIEWS[:, 0], line=99)),
    "4, as before": serialized(header(), acquisition(VIEWS[:, 0]), acquisition(VIEWS[:2, 0])),
    "not supported": serialized(header(), ismrmrd.Image.from_array(TRUTH, transpose=False)),
}


@pytest.mark.parametrize("words", FAULTS)
def test_a_fault_gets_its_text_and_a_close_and_the_server_carries_on(server, words):
    [text] = exchange(server.mrd_port, FAULTS[words])
    assert words in text
    assert "Placeholder" not in text
    assert difference(exchange(server.mrd_port, WHOLE)[0], TRUTH) < 0.03


def test_a_length_that_is_never_made_good_is_not_waited_for(server, monkeypatch):
    monkeypatch.setattr(mrd._read, "__defaults__", (0.1,))
    [text] = exchange(server.mrd_port, struct.pack("<HI", 3, 5000) + b"<a/>", hang_up=False)
    assert "silence" in text


def test_a_config_may_be_text(scan, server):
    scan(ConfigText('{"parameters": {"config": "view-sharing"}}'), header(), *lines_of(VIEWS))
    assert server.sessions()[-1]["algorithm"] == "view-sharing"


SMALL = serialized(header((8, 8, 1), recon=(8, 8)), *lines_of(VIEWS[:2, ::4, ::4], range(3, 6)))


@pytest.mark.slow
@hypothesis.settings(max_examples=150)
@hypothesis.given(st.lists(st.tuples(st.integers(0, len(SMALL) - 1027), st.binary(min_size=1, max_size=3)), max_size=4))
def test_any_corruption_ends_in_a_close_within_bounded_memory(server, edits):
    data = bytearray(SMALL)
    for back, change in edits:
        data[len(data) - 1 - back : len(data) - 1 - back + len(change)] = change
    exchange(server.mrd_port, SMALL)  # loads the kernels, outside the count
    tracemalloc.start()
    try:
        replies = exchange(server.mrd_port, bytes(data))
        assert tracemalloc.get_traced_memory()[1] < 3e8
    finally:
        tracemalloc.stop()
    assert all(np.isfinite(reply.data).all() for reply in replies if not isinstance(reply, str))
    assert "the server failed" not in str(replies[-1:])


@pytest.mark.slow
def test_the_patient_reaches_no_log_store_or_page(tmp_path):
    flags = "--port", 0, "--mrd-port", 0, "--data-dir", tmp_path, "--log-level", "debug"
    assert b"Placeholder" in WHOLE
    with running("serve", *flags, stderr=subprocess.PIPE) as (process, url), httpx.Client(**PATIENT) as http:
        port = int(process.stdout.readline().split()[-1])
        [image], _ = exchange(port, WHOLE), exchange(port, FAULTS["well-formed XML"])
        [session] = http.get(f"{url}/v1/sessions").json()["sessions"]
        routes = (
            "_page/overview",
            "metrics",
            *(f"v1/sessions/{session['id']}{end}" for end in ("", "/state", "/export")),
        )
        seen = [image.to_bytes(), *(http.get(f"{url}/{route}").content for route in routes)]
        seen += [file.read_bytes() for file in tmp_path.iterdir()]
        process.terminate()
        seen.append(process.stderr.read().encode())
    assert b"scan_ended" in seen[-1]
    assert [word for word in (b"Placeholder", b"ID-55501") if any(word in each for each in seen)] == []


def test_replay_writes_mrd_images_an_array_or_a_video(tmp_path, url, client):
    with ismrmrd.Dataset(str(tmp_path / "scan.h5")) as file:
        file.write_xml_header(header().toXML())
        for t, k in np.ndindex(3, 2):
            for readout in lines_of(VIEWS, repetition=t, slice=k):
                file.append_acquisition(readout)
    for output in "images.h5", "x.npy", "x.mp4":
        command("replay", tmp_path / "scan.h5", "--output", tmp_path / output, "--url", url)
    assert np.load(tmp_path / "x.npy").shape == (3, 2, SIDE, SIDE)
    with ismrmrd.Dataset(str(tmp_path / "images.h5"), create_if_needed=False) as file:
        last = file.read_image("image_0", 5)
    assert (last.slice, last.repetition, difference(last, TRUTH) < 0.03) == (1, 2, True)
    with h5py.File(tmp_path / "images.h5") as file:
        assert list(file["dataset"]) == ["image_0", "xml"]


def test_the_manuals_client_runs(server, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    with ismrmrd.Dataset("scan.h5") as file:
        file.write_xml_header(header().toXML())
        for readout in lines_of(VIEWS):
            file.append_acquisition(readout)
    exec(examples(ROOT / "docs/how-to/scanner.md", "py")[0].replace("9002", str(server.mrd_port)), {})
    assert capsys.readouterr().out == "(0, (1, 1, 32, 32))\n"
