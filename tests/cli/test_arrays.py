"""What a file of arrays means: its attributes, its settings, and what the flags add to it."""

import struct
from pathlib import Path

import h5py
import ismrmrd
import numpy as np
import pytest
from ismrmrd.serialization import ProtocolSerializer
from scipy import io, sparse

from sparsestream import SparseStreamError
from sparsestream_cli._files.options import Reading
from sparsestream_cli._files.recording import read_recording
from support import assert_close, command, walk

NAN = np.nan
Y = np.arange(12.0).reshape(4, 3) % 7 + 0.5
F = np.array([[0.5, 0, 0], [0.25, 0.5, 0], [0, 0, 1]])


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savetxt("y.csv", Y, delimiter=",")


def read(name, **options):
    return read_recording(Path(name), Reading(**options)).streams[0]


def each(stream, field):
    return [frame[field].tolist() for frame in stream.frames()]


def write_netcdf(is_classic, stored, dimensions, attributes):
    """With a coordinate for each dimension."""
    if is_classic:
        with io.netcdf_file("in.nc", "w") as file:
            for name, side in zip(dimensions, stored.shape, strict=True):
                file.createDimension(name, side)
                file.createVariable(name, "f8", [name])[:] = range(side)
            variable = file.createVariable("warmth", stored.dtype, dimensions)
            variable[:] = stored
            for name, value in attributes.items():
                setattr(variable, name, value)
        return
    with h5py.File("in.nc", "w") as file:
        file.attrs.update(_NCProperties="version=2", operator="A. Person")
        file.create_dataset("warmth", data=stored).attrs.update(attributes)
        for axis, name in zip(file["warmth"].dims, dimensions, strict=True):
            file.create_dataset(name, data=np.arange(stored.shape[dimensions.index(name)])).make_scale()
            axis.attach_scale(file[name])


@pytest.mark.parametrize("is_classic", [True, False])
@pytest.mark.parametrize("dimensions", [("time", "x"), ("y", "time")])
@pytest.mark.parametrize(
    ("kind", "stored", "attributes", "meant"),
    [
        ("i2", [-9, 2, 4], {"_FillValue": -9, "scale_factor": 0.5, "add_offset": 10.0}, [NAN, 11, 12]),
        ("f4", [1e20, 2, -1], {"missing_value": np.array([1e20, -1])}, [NAN, 2, NAN]),
        ("f4", [9.96921e36, 2, 4], {}, [NAN, 2, 4]),
        ("i2", [-1, 2, 9], {"valid_range": [0, 8], "scale_factor": 8.0}, [NAN, 16, NAN]),
        ("f8", [-1, 2, 9], {"valid_min": 0}, [NAN, 2, 9]),
        ("i1", [-1, -2, 9], {"_Unsigned": "true", "_FillValue": -1}, [NAN, 254, 9]),
    ],
)
def test_netcdf_is_unpacked(is_classic, dimensions, kind, stored, attributes, meant):
    stored = np.array([stored] * 2, kind)
    write_netcdf(is_classic, stored if dimensions[0] == "time" else stored.T, dimensions, attributes)
    np.testing.assert_array_equal(each(read("in.nc"), "y"), [meant] * 2)


def matlab_object(name):
    def element(kind, body):
        return struct.pack("<2I", kind, len(body)) + body.ljust(-(-len(body) // 8) * 8, b"\0")

    def numbers(kind, *values):
        return element(kind, np.array(values, "<u4").tobytes())

    handle = element(14, numbers(6, 13, 0) + numbers(5, 2, 1) + element(1, b"") + numbers(6, 0xDD000000, 2))
    return element(14, numbers(6, 17, 0) + b"".join(element(1, text) for text in (name, b"MCOS", b"table")) + handle)


@pytest.mark.parametrize("name", ["in.mat", "in.npz", "v73.mat"])
@pytest.mark.parametrize("other", ["remark", "y"])
def test_an_object_is_left_out_by_name_and_nothing_stands_in_for_it(caplog, name, other):
    io.savemat("in.mat", {"warmth": Y})
    Path("in.mat").write_bytes(Path("in.mat").read_bytes() + matlab_object(other.encode()))
    np.savez("in.npz", warmth=Y, **{other: np.array([{}])})
    with h5py.File("v73.mat", "w") as file:
        file.create_dataset("warmth", data=Y.T).attrs["MATLAB_class"] = "double"
        file.create_dataset(other, data=np.ones((1, 6), "u4")).attrs["MATLAB_object_decode"] = 3
    if other == "y":
        with pytest.raises(SparseStreamError, match="'y': 'an object'"):
            read(name, time_axis="first")
    else:
        assert each(read(name, time_axis="first"), "y") == Y.tolist()
    assert f"left out ['{other}']" in caplog.text


def test_a_cameras_order_comes_from_its_file_or_another():
    order = np.array([3, 0, 2, 1, 7, 6, 5, 4])
    np.savez("in.npz", y=Y, order=order, operator="hadamard", shape=[2, 4])
    io.savemat("in.mat", {"y": Y, "order": order + 1.0, "operator": "hadamard", "shape": [2, 4]})
    with h5py.File("in.h5", "w") as file:
        file.create_dataset("y", data=Y).attrs.update(order=order, shape=[2, 4])
        file.attrs["operator"] = "hadamard"
    np.save("order.npy", order), np.save("y.npy", Y)
    matlab, apart = read("in.mat", first_index=1, time_axis="first"), read("y.npy", order="order.npy", shape="2x4")
    for stream in read("in.npz"), read("in.h5"), matlab, apart:
        assert (stream.operator["kind"], stream.signal["shape"]) == ("hadamard", (2, 4))
        assert stream.operator["order"].tolist() == order.tolist()
    assert read("in.npz", order="sequency").operator["order"] == "sequency"
    with pytest.raises(SparseStreamError, match=r"order: .*--first-index"):
        read("in.mat", time_axis="first")


CHANGING = [[0], [0, 2], [], [1, 2]]
MASKS = np.array([np.isin(range(3), row) for row in CHANGING])


@pytest.mark.parametrize(
    ("support", "options", "meant"),
    [
        (MASKS, {}, CHANGING),
        (MASKS.T * 1.0, {}, CHANGING),
        ([[0, -1], [0, 2], [-1, -1], [1, 2]], {}, CHANGING),
        ([[1, NAN], [1, 3], [0, 0], [2, 3]], {"first_index": 1}, CHANGING),
        ([[0], [2], [1], [2]], {}, [[0], [2], [1], [2]]),
        ([1, 0, 1], {}, [[0, 2]] * 4),
        ([[0, 2]], {}, [[0, 2]] * 4),
        ([0, 0, 0, 0, 1], {"basis": "atoms.npy"}, [[4]] * 4),
    ],
)
def test_a_support_is_a_mask_or_indices_for_each_frame_or_all(support, options, meant):
    np.savez("in.npz", y=Y, support=support), np.save("atoms.npy", np.ones((3, 5)))
    assert each(read("in.npz", **options), "support") == meant


def test_a_support_that_does_not_fit_is_refused_only_if_it_was_asked_for(caplog):
    np.savez("in.npz", y=Y, support=[0, 7])
    assert "support" not in next(read("in.npz").frames())
    assert "It is not used" in caplog.text
    with pytest.raises(SparseStreamError, match="a mask of 3 coefficients"):
        read("in.npz", support="support")


def test_the_genie_reads_the_files_support(url):
    case = walk(steps=4)
    y = np.array([frame["y"] for frame in case.frames])
    np.savez("in.npz", y=y, A=case.operator["matrix"], support=case.truth != 0)
    model = "--model", "noise_std=0.01", "--model", "process_std=1", "--model", "initial_std=3"
    command("replay", "in.npz", "-o", "x.npy", "--url", url, "--algorithm", "genie", *model)
    np.testing.assert_array_equal(np.load("x.npy") != 0, case.truth != 0)


@pytest.mark.parametrize("atoms", [np.arange(15.0).reshape(3, 5), np.arange(15).reshape(3, 5) * 1j])
def test_a_basis_may_be_a_matrix(atoms):
    np.savez("in.npz", warmth=Y, Psi=atoms), np.save("psi.npy", atoms)
    for stream in read("in.npz", basis="Psi"), read("y.csv", basis="psi.npy"):
        assert_close(stream.signal["basis"], atoms)
        assert stream.signal.get("complex", False) == np.iscomplexobj(atoms)


def test_a_transition_goes_to_every_algorithm_and_stays_sparse():
    matrix = sparse.csc_array(F)
    sparse.save_npz("f.npz", matrix), io.savemat("in.mat", {"warmth": Y, "F": matrix})
    with h5py.File("v73.mat", "w") as file:
        file.create_group("F").update(data=matrix.data, ir=matrix.indices, jc=matrix.indptr)
        file["F"].attrs["MATLAB_sparse"] = 3
    streams = [read("y.csv", transition=name) for name in ("f.npz", "v73.mat")]
    for stream in *streams, read("in.mat", transition="F", time_axis="first"):
        for algorithm in "auto", "kalman":
            assert_close(stream.options(algorithm)["model"]["transition"].toarray(), F)
    np.savetxt("f.csv", F, delimiter=","), np.save("f.npy", [[0.5]])
    assert_close(read("y.csv", transition="f.csv").stated["transition"], F)
    assert read("y.csv", transition="0.5").stated == read("y.csv", transition="f.npy").stated == {"transition": 0.5}


@pytest.mark.parametrize(
    ("bounds", "meant"),
    [("-1,2.5", [-1, 2.5]), ("0,", [0, None]), (",1e3", [None, 1000]), ("range", [0, None]), ("b.csv", [0, 100])],
)
def test_bounds_are_two_numbers_or_an_array(bounds, meant):
    np.savez("in.npz", y=Y, range=[0, np.inf])
    Path("b.csv").write_text("0,100\n")
    assert read("in.npz", bounds=bounds).signal["bounds"] == meant


def test_bounds_and_a_transition_reach_the_session(url):
    command("replay", "y.csv", "-o", "x.npy", "--url", url, "--bounds", "-1,5", "--transition", "0.9")
    assert np.load("x.npy").max() == 5


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"basis": "y.csv"}, r"--basis.*\(3, K\)"),
        ({"basis": "dtc"}, "--basis: expected identity, dct"),
        ({"transition": "y.csv"}, "--transition.*square"),
        ({"bounds": "y.csv"}, "--bounds.*two real numbers"),
        ({"bounds": "5"}, "--bounds: expected LOW,HIGH"),
    ],
)
def test_a_prior_that_does_not_fit_is_refused(options, words):
    with pytest.raises(SparseStreamError, match=words):
        read("y.csv", **options)


def test_an_array_in_an_mrd_stream_is_skipped(caplog):
    xsd = ismrmrd.xsd
    space = xsd.encodingSpaceType(
        matrixSize=xsd.matrixSizeType(x=8, y=8, z=1), fieldOfView_mm=xsd.fieldOfViewMm(x=1, y=1, z=1)
    )
    encoding = xsd.encodingType(
        encodedSpace=space,
        reconSpace=space,
        encodingLimits=xsd.encodingLimitsType(),
        trajectory=xsd.trajectoryType.CARTESIAN,
    )
    conditions = xsd.experimentalConditionsType(H1resonanceFrequency_Hz=1)
    with Path("in.mrd").open("wb") as file, ProtocolSerializer(file) as stream:
        stream.serialize(xsd.ismrmrdHeader(experimentalConditions=conditions, encoding=[encoding]))
        for line in range(8):
            readout = ismrmrd.Acquisition.from_array(np.ones((1, 8), "c8"), center_sample=4)
            readout.idx.kspace_encode_step_1 = line
            stream.serialize(readout)
            stream.serialize(np.ones((line + 1, 3), "c8"))
    assert each(read("in.mrd"), "rows") == [list(range(8))]
    assert "8 array(s)" in caplog.text
