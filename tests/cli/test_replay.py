"""`replay`, `compare` and `sessions`, against a real server."""

import json
import re
import subprocess

import av
import h5py
import hdf5storage
import numpy as np
import pytest
import scipy.io
from PIL import Image
from typer.testing import CliRunner

from imaging import filmed, moving_disc, scanned
from sparsestream import SparseStreamError, Tracker
from sparsestream_cli import app
from support import COMMAND, assert_close, command, field, sampled, walk


@pytest.fixture
def replay(url, client, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda file, *more, output="x.npy": command("replay", file, "--output", output, "--url", url, *more)


def stacked(case, key):
    return np.array([frame[key] for frame in case.frames])


def with_gaps(case):
    table = np.full(case.truth.shape, np.nan)
    for row, frame in zip(table, case.frames, strict=True):
        row[frame["rows"]] = frame["y"]
    return table


def save(name, **arrays):
    if name == "v73.mat":
        hdf5storage.savemat(name, arrays, store_python_metadata=False)
    elif name.endswith(".mat"):
        scipy.io.savemat(name, {"run": arrays} if name == "struct.mat" else arrays)
    elif name.endswith(".h5"):
        with h5py.File(name, "w") as file:
            file.create_group("run").update(arrays)
    else:
        np.savez(name, **arrays)


def test_a_table_comes_back_with_its_gaps_filled_by_an_embedded_server(tmp_path):
    case = field()
    given = with_gaps(case)
    header = ",".join(f"n{k}" for k in range(given.shape[1]))
    np.savetxt(tmp_path / "in.csv", given, "%.17g", ",", header=header, comments="")
    subprocess.run([COMMAND, "replay", "in.csv", "-o", "out.csv", "--std", "std.csv"], cwd=tmp_path, check=True)
    assert (tmp_path / "out.csv").read_text().startswith(header + "\n")
    filled, std = (np.loadtxt(tmp_path / name, delimiter=",", skiprows=1) for name in ("out.csv", "std.csv"))
    assert_close(filled, np.where(np.isnan(given), case.estimates(), given), 1e-7)
    assert std[np.isnan(given)].mean() > std[~np.isnan(given)].mean() > 0


@pytest.mark.parametrize(
    ("levels", "units"),
    [([20, 1e5, 3.3, 4e-4, 5], [1, 100, 0.01, 1e-5, 0]), ([0, 0, 0, 0, 0], [1, 2, 1e3, 1, 1e-3])],
)
def test_unlike_columns_are_each_filled_on_their_own_scale(replay, levels, units):
    random = np.random.default_rng(0)
    truth = levels + units * (np.sin(np.arange(150)[:, None] / [15, 20, 25, 30, 12]) + random.normal(0, 0.02, (150, 5)))
    gaps = random.random(truth.shape) < 0.2
    gaps[:3, 2] = True
    np.savetxt("in.csv", np.where(gaps, np.nan, truth), delimiter=",")
    replay("in.csv", "--std", "std.csv")
    errors, std = np.abs(np.load("x.npy") - truth), np.loadtxt("std.csv", delimiter=",")
    assert (errors <= np.multiply(units, 1.5)).all()
    gaps[:10], moving = False, np.flatnonzero(units)
    for each in errors, std:
        assert (np.nanmean(np.where(gaps, each, np.nan), axis=0) <= np.multiply(units, 0.3))[moving].all()


def test_a_stated_model_keeps_a_tables_units(replay):
    case = sampled(field(n=3).truth * [1, 100, 1e4], 1, 0.02)
    np.savetxt("in.csv", with_gaps(case), delimiter=",")
    replay("in.csv", "--model", "noise_std=0.5")
    assert_close(np.load("x.npy"), case.estimates(model={"noise_std": 0.5}))


@pytest.mark.parametrize("step", [{}, {"step_seconds": 5}], ids=["usual step", "stated step"])
def test_a_tables_times_are_passed_on(replay, step):
    times, y = [0, 10, 20, 23, 33, 58], np.arange(6.0)[:, None]
    np.savetxt("in.csv", np.c_[times, y], delimiter=",", header="time,a", comments="")
    model = {"noise_std": 1, "process_std": 0.5, "initial_std": 2} | step
    replay("in.csv", "--algorithm", "kalman", *(f"--model={key}={value}" for key, value in model.items()))
    tracker = Tracker(1, "select", algorithm="kalman", model={"step_seconds": 10} | model)
    assert_close(np.load("x.npy"), tracker.run(y, time=times).x)


@pytest.mark.parametrize("name", ["in.npz", "in.mat", "struct.mat", "v73.mat", "in.h5"])
@pytest.mark.parametrize("time_last", [False, True])
def test_every_container_gives_the_same_complex_estimates(replay, name, time_last):
    case = walk(steps=4, is_complex=True)
    save(name, Y=stacked(case, "y").T if time_last else stacked(case, "y"), A=case.operator["matrix"])
    replay(name)
    assert_close(np.load("x.npy"), case.estimates())


def test_an_npy_takes_its_operator_from_another_file(replay):
    case = walk(steps=4)
    np.save("y.npy", stacked(case, "y")), np.save("a.npy", case.operator["matrix"])
    replay("y.npy", "--matrix", "a.npy", "--algorithm", "cs", "--model", "noise_std=0.05", output="x.mat")
    assert_close(scipy.io.loadmat("x.mat")["x"], case.estimates("cs", model={"noise_std": 0.05}))


@pytest.mark.parametrize(("y", "matrix"), [("y.csv", "a.npy"), ("y.npy", "a.csv"), ("y.csv", "a.csv")])
def test_measurements_and_their_matrix_may_be_text(replay, y, matrix):
    case = walk(steps=4)
    for name, array in ("y", stacked(case, "y")), ("a", case.operator["matrix"]):
        np.save(name, array), np.savetxt(f"{name}.csv", array, delimiter=",")
    replay(y, "--matrix", matrix, output="x.csv")
    assert_close(np.loadtxt("x.csv", delimiter=","), case.estimates(), 1e-10)


def test_an_arrays_gaps_may_have_a_mark(replay):
    given = with_gaps(field()).astype(np.float32)
    np.save("gaps.npy", given), np.save("marked.npy", np.nan_to_num(given, nan=-999.9))
    replay("gaps.npy", output="expected.npy")
    replay("marked.npy", "--missing", -999.9)
    assert_close(np.load("x.npy"), np.load("expected.npy"))


@pytest.mark.parametrize(
    "arguments",
    [
        "y.csv --truth y.npy",
        "y.csv --first-index 0",
        "y.csv --step 2 --matrix y.npy",
        "y.npy --time-column 1",
        "y.npy --separator ;",
        "y.npy --missing ERR",
        "y.npy --matrix y.npy --operator select",
    ],
)
def test_a_flag_that_does_not_apply_is_refused(replay, arguments):
    np.save("y.npy", np.ones((3, 3))), np.savetxt("y.csv", np.ones((3, 3)), delimiter=",")
    with pytest.raises(SparseStreamError, match=arguments.split()[1]):
        replay(*arguments.split())


def test_measurements_go_with_the_arrays_of_their_own_group(replay):
    case = walk(steps=4)
    y, a = stacked(case, "y"), case.operator["matrix"]
    for layout, flags, asked in [
        ({"calib/A": -a, "exp/A": a, "exp/y": y, "matrix": -a}, [], None),
        ({"A": a, "one/A": -a, "one/x": a, "one/y": -y, "two/y": y}, ["--measurements", "two/y"], "--measurements"),
        ({"calib/A": -a, "later/A": a, "exp/y": y}, ["--matrix", "later/A"], "--matrix"),
    ]:
        with h5py.File("in.h5", "w") as file:
            file.update(layout)
        if asked:
            with pytest.raises(SparseStreamError, match=asked):
                replay("in.h5")
        replay("in.h5", *flags)
        assert_close(np.load("x.npy"), case.estimates())


def test_a_lone_series_is_one_node_over_time(replay):
    case = field(n=1, share=1)
    np.save("in.npy", with_gaps(case)[:, 0])
    replay("in.npy")
    assert_close(np.load("x.npy"), case.estimates())


@pytest.mark.parametrize(("output", "std"), [("frames", "frames/std.npy"), ("frames/x.npy", "frames")])
def test_no_output_goes_inside_a_folder_that_is_replaced(tmp_path, monkeypatch, output, std):
    monkeypatch.chdir(tmp_path)
    assert "neither inside" in CliRunner().invoke(app, ["replay", "in.npy", "-o", output, "--std", std]).output


@pytest.mark.parametrize(("file", "output"), [("y", "y.cfl"), ("y.hdr", "y.cfl"), ("y.cfl", "A.npy")])
def test_no_input_is_overwritten(tmp_path, monkeypatch, file, output):
    monkeypatch.chdir(tmp_path)
    for name in "y.cfl", "y.hdr", "A.npy":
        (tmp_path / name).write_text("kept")
    assert (
        "nothing is overwritten" in CliRunner().invoke(app, ["replay", file, "--matrix", "A.npy", "-o", output]).output
    )


def test_matlab_is_asked_what_it_leaves_open(replay):
    case = filmed(moving_disc(steps=3))
    shape = case.truth.shape[1:]
    save("v73.mat", y=stacked(case, "y"), rows=stacked(case, "rows") + 1.0, operator="hadamard", shape=np.array(shape))
    with pytest.raises(SparseStreamError, match="--first-index"):
        replay("v73.mat")
    with pytest.raises(SparseStreamError, match="--time-axis"):
        replay("v73.mat", "--first-index", 1)
    replay("v73.mat", "--first-index", 1, "--time-axis", "first")
    assert_close(np.load("x.npy"), case.estimates())


@pytest.fixture
def scan(replay):
    """A whole k-space with zeros in it, as BART keeps it, and its estimates."""
    case = scanned(moving_disc((25, 32), steps=3), coils=3)
    maps = case.operator["coil_maps"]
    kspace = np.zeros((3, *maps.shape), np.complex64)
    for whole, frame in zip(kspace, case.frames, strict=True):
        whole[:, frame["rows"]] = frame["y"]
    for name, array, sides in ("ksp", kspace, "32 25 1 3 1 1 1 1 1 1 3"), ("sens", maps, "32 25 1 3"):
        array.astype(np.complex64).tofile(f"{name}.cfl")
        with open(f"{name}.hdr", "w") as header:  # noqa: PTH123
            header.write(f"# Dimensions\n{sides}\n# Command\nphantom\n")
    save("scan.mat", kspace=kspace.transpose(2, 3, 1, 0), sens=maps.transpose(1, 2, 0))
    return case.estimates()


def test_kspace_is_read_on_barts_axes_and_on_matlabs(replay, scan, tmp_path):
    replay("ksp", "--coil-maps", "sens", output="x.cfl")
    assert (tmp_path / "x.hdr").read_text().split()[2:13] == ["32", "25", *["1"] * 8, "3"]
    assert_close(np.fromfile("x.cfl", np.complex64).reshape(scan.shape), scan, 1e-3)
    replay("scan.mat")
    assert_close(np.load("x.npy"), scan, 1e-3)


def test_pictures_come_out_as_a_video_or_a_folder(replay, scan, tmp_path):
    for output in "x.mp4", "x.gif", "frames", "frames":
        replay("scan.mat", output=output)
    with av.open("x.mp4") as video:
        last = [frame.to_ndarray(format="gray") for frame in video.decode(video=0)][2][8::16, 8::16]
    with Image.open("frames/frame-00002.png") as picture, Image.open("x.gif") as animation:
        assert animation.n_frames == 3
        for shown in last, np.asarray(picture):
            assert np.corrcoef(shown.ravel(), np.abs(scan[2]).ravel())[0, 1] > 0.99
    (tmp_path / "frames/mine.txt").touch()
    with pytest.raises(SparseStreamError, match="in the way"):
        replay("scan.mat", output="frames")


def test_a_failure_names_its_cause_and_leaves_the_old_output(replay, tmp_path):
    save("late.npz", y=[[1.0, 2], [1, np.inf]])
    save("misfit.npz", y=np.ones((3, 4)), A=np.ones((5, 9)))
    save("odd.npz", y=np.ones((3, 4)), sensing=np.ones((4, 9)))
    save("two.npz", first=np.ones(4), second=np.ones(4))
    np.save("objects.npy", np.array([{}]), allow_pickle=True)
    (tmp_path / "cut.h5").write_bytes(b"\x89HDF\r\n\x1a\n" + bytes(40))
    (tmp_path / "x.npy").write_text("precious")
    before = set(tmp_path.iterdir())
    for file, output, words in [
        ("late.npz", "x.npy", "frame 1: y: .*infinity"),
        ("misfit.npz", "x.npy", r"as the matrix has rows.*\(5, 9\)"),
        ("odd.npz", "x.npy", "--matrix sensing"),
        ("two.npz", "x.npy", "--measurements"),
        ("objects.npy", "x.npy", "never loaded|Python objects"),
        ("cut.h5", "x.npy", "a whole .h5 file"),
        ("absent.csv", "x.npy", "No such file"),
        ("late.npz", "x.mp4", "a name that ends in .csv"),
        ("late.npz", "absent/x.csv", "a place to write"),
    ]:
        with pytest.raises(SparseStreamError, match=words):
            replay(file, output=output)
    assert set(tmp_path.iterdir()) == before
    assert (tmp_path / "x.npy").read_text() == "precious"


def ranking(printed):
    return re.findall(r"^([a-z][\w-]+).* \d+\.\d+ *$", printed, re.MULTILINE)


def test_compare_ranks_against_the_truth_and_cleans_up(replay, url, client, tmp_path):
    printed = command("compare", "walk", "-a", "kalman,auto", "-a", "cs", "--frames", 20, "--url", url)
    assert ranking(printed) == ["auto", "cs", "kalman"]
    assert (tmp_path / "compare.png").read_bytes().startswith(b"\x89PNG")
    assert client.sessions() == []


def test_compare_draws_a_built_in_stream_from_its_seed(replay, url):
    printed = (command("compare", "-a", "cs", "--frames", 3, "--seed", seed, "--url", url) for seed in (1, 1, 2))
    first, again, other = (re.search(r"cs +(\S+)", table)[1] for table in printed)
    assert first == again != other


def test_compare_scores_on_measurements_that_no_filter_saw(replay, url):
    np.save("noise.npy", np.random.default_rng(0).standard_normal((100, 20)))
    printed = command("compare", "noise.npy", "-a", "kalman", "--model", "noise_std=1e-3", "--url", url)
    assert "held back" in printed
    assert float(re.search(r"kalman +(\S+)", printed)[1]) > 0.8  # a filter that saw them would fit them


def test_compare_holds_back_lines_of_kspace(scan, url):
    printed = command("compare", "scan.mat", "--hold-back", 0.4, "--url", url)
    assert ranking(printed)[-1] == "zero-fill"


def test_sessions_are_listed_shown_and_deleted(url, client):
    first, second = (client.create_session(2, "select", name=name) for name in ("[b]x\x1b[2J", "twin"))
    client.create_session(2, "select", name="twin")
    assert "[b]x\\x1b[2J" in command("sessions", "--url", url)
    assert json.loads(command("sessions", "show", second.id, "--url", url))["name"] == "twin"
    with pytest.raises(SparseStreamError, match="2 sessions have"):
        command("sessions", "delete", first.id, "twin", "--url", url)
    command("sessions", "--url", url, "delete", first.id, second.id)
    assert len(json.loads(command("sessions", "list", "--json", "--url", url))) == 1


@pytest.mark.parametrize("layout", ["one stack", "a stack for each frame", "time last"])
def test_a_stack_of_masks_gives_what_it_gives_in_python(replay, layout):
    masks = np.random.default_rng(0).integers(0, 2, (60, 16, 20)).astype(float)
    y = np.einsum("mhw,hw,t->tm", masks, np.pad(np.ones((8, 12)), 4), [1, 1.1, 1.2])
    if layout == "time last":
        save("masks.mat", y=y.T, matrix=np.moveaxis(masks, 0, -1))
    else:
        save("masks.npz", y=y, matrix=masks if layout == "one stack" else np.array([masks] * 3))
    replay("masks.mat" if layout == "time last" else "masks.npz")
    assert_close(np.load("x.npy"), Tracker((16, 20), masks).run(y).x, 1e-3)


@pytest.mark.slow
def test_a_table_with_a_late_wild_column_and_a_stuck_one(url, client, tmp_path):
    table = np.array([20, 60, 500]) + np.random.default_rng(0).normal(0, 0.3, (200, 3)).cumsum(axis=0)
    table[0, :2], table[100, 0], table[150:, 2] = (np.nan, 85), 85, table[150, 2]
    np.savetxt(tmp_path / "in.csv", table, "%.3f", ",", header="soil,humidity,CO2 ppm", comments="")
    arguments = [COMMAND, "replay", "in.csv", "--output", "out.csv", "--url", url]
    said = subprocess.run(arguments, cwd=tmp_path, capture_output=True, text=True, check=True).stderr
    assert "Check the sensor. That is 'CO2 ppm'." in said
    assert np.loadtxt(tmp_path / "out.csv", delimiter=",", skiprows=1)[0, 0] == pytest.approx(table[1, 0], abs=1e-3)
