"""Files of named arrays: npy, npz, MATLAB, HDF5, NetCDF and BART's cfl."""

import contextlib
import math
import zipfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy import io, sparse

from sparsestream._model.arrays import Array
from sparsestream._model.errors import SparseStreamError, bad_request, brief
from sparsestream._model.limits import MIB
from sparsestream_cli._files.attributes import settings, unpacked
from sparsestream_cli._files.messages import check_size, note

SUFFIXES = (".npy", ".npz", ".mat", ".h5", ".hdf5", ".mrd", ".cfl", ".hdr")
_MOST_BYTES = 8192 * MIB
_CLASSIC_NETCDF = b"CDF\1", b"CDF\2"
_UNREAD = np.empty(0, object)
_ABOUT = "sparsestream"
_BART_AXES = 16
_BART_COILS = 3
_BART_TIME = 10


def read_arrays(path: Path) -> dict[str, Array]:
    """By name, in the shapes that their maker saw. A file of one array names it ''. Text is a 0-d array.

    A sparse matrix stays one. A setting among the attributes of `name` is `name/setting`.
    A cfl comes as (time, coils, phase, readout), and BART's trajectory as (time, spokes, samples, (ky, kx)).
    """
    suffix = path.suffix.lower()
    try:
        if is_bart(path):
            return {"": _bart(path)}
        if h5py.is_hdf5(path):
            arrays = _hdf5(path)
        elif _start(path).startswith(_CLASSIC_NETCDF):
            arrays = _netcdf(path)
        else:
            arrays = _matlab(path) if suffix == ".mat" else _numpy(path)
    except SparseStreamError:
        raise
    except Exception as error:  # a damaged file fails in each library in many ways
        cause = "Python objects, which are never loaded" if "pickle" in str(error) else f"an error ({error})"
        raise bad_request(path, f"a whole {suffix} file of numbers", cause) from None
    if unread := [name for name, array in arrays.items() if array is _UNREAD]:
        note(f"{path.name}: left out {brief(unread)}: objects, such as tables, cells or strings, are never loaded.")
    return arrays


def write_arrays(path: Path, name: str, array: Array, about: str) -> None:
    """Time is the first axis. A cfl gets BART's own. `about` goes where no reader takes it for a second array."""
    match path.suffix.lower():
        case ".npy":
            with path.open("wb") as file:
                np.save(file, array)
        case ".npz":
            with zipfile.ZipFile(path, "w") as archive, archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                archive.comment = about.encode()
                np.save(member, array)
        case ".mat":
            io.savemat(path, {name: array, _ABOUT: np.array([about], object)}, appendmat=False)
        case ".h5" | ".hdf5" | ".mrd":
            with h5py.File(path, "w") as hdf5:
                hdf5[name] = array
                hdf5.attrs[_ABOUT] = about
        case _:
            sides = [*array.shape[:0:-1], *[1] * _BART_AXES][:_BART_AXES]
            sides[_BART_TIME] = len(array)
            path.with_suffix(".hdr").write_text(f"# Dimensions\n{' '.join(map(str, sides))}\n")
            array.astype("<c8").tofile(path.with_suffix(".cfl"))


def raw_data_groups(path: Path) -> list[str]:
    """The groups that hold ISMRMRD acquisitions, if this is such a file."""
    if not path.is_file():  # a pipe can be opened only once
        return []
    with contextlib.suppress(OSError, KeyError), h5py.File(path, "r") as file:
        return [name for name, group in file.items() if isinstance(group, h5py.Group) and {"xml", "data"} <= {*group}]
    return []


def is_mrd_stream(path: Path) -> bool:
    """By its first message: a config's name, or a text whose length and first letter fit."""
    start = _start(path)
    number, length = (int.from_bytes(part, "little") for part in (start[:2], start[2:6]))
    is_text = (
        number in (2, 3) and 0 < length < path.stat().st_size and start[6:].lstrip(b"\xef\xbb\xbf \n\r")[:1] in b"<{"
    )
    return is_text or (number == 1 and start[1026:1028] in (b"\2\0", b"\3\0", b"\5\0") and not start[1025])


def refuse_vendors_files(path: Path) -> None:
    start = _start(path)
    first, second = (int.from_bytes(start[at : at + 4], "little") for at in (0, 4))
    offset = int.from_bytes(start[16:24], "little")
    is_multi_raid = first == 0 and 0 < second <= 64 and 10_000 < offset < min(path.stat().st_size, 2**20)
    if start[8:15] == b"Config\0" or is_multi_raid:
        advice = "Convert it with siemens_to_ismrmrd, and replay the result"
        raise bad_request(path, "raw data as ISMRMRD", "a Siemens twix file", advice)
    if start[128:132] == b"DICM":
        advice = "It holds a finished image. Export the scan's raw data, and convert that to ISMRMRD"
        raise bad_request(path, "raw data", "a DICOM file", advice)


def _start(path: Path) -> bytes:
    """Nothing for a cfl, whose bare numbers may look like anything."""
    if is_bart(path) or not path.is_file():
        return b""
    with path.open("rb") as file:
        return file.read(2048)


def holds_arrays(path: Path) -> bool:
    """As against a table."""
    if path.suffix.lower() in SUFFIXES or _start(path).startswith(_CLASSIC_NETCDF):
        return True
    return path.is_file() and bool(h5py.is_hdf5(path))


def is_bart(path: Path) -> bool:
    return path.suffix.lower() in (".cfl", ".hdr")


def dense(matrix: Any, path: Path) -> Array:
    if sparse.issparse(matrix):
        check_total(path, [8 * math.prod(matrix.shape)])
    return np.asarray(matrix.toarray() if sparse.issparse(matrix) else matrix)


def check_total(path: Path, sizes: Iterable[int]) -> None:
    check_size(f"{path}, unpacked,", sum(sizes), _MOST_BYTES, "bytes")


def _numpy(path: Path) -> dict[str, Array]:
    if not zipfile.is_zipfile(path):
        with path.open("rb") as file:
            np.lib.format.read_magic(file)  # or any other file would be taken for a pickle
        return {"": np.asarray(np.load(path, mmap_mode="r"))}
    with path.open("rb") as file, np.load(file) as archive:
        check_total(path, (part.file_size for part in archive.zip.infolist()))
        if {"format", "shape", "data"} <= {*archive} and {"indptr", "row", "coords", "offsets"} & {*archive}:
            return {"": sparse.load_npz(path).tocoo().tocsr()}  # COO checks its indices
        arrays = dict.fromkeys(archive, _UNREAD)
        for name in archive:
            try:
                arrays[name] = np.asarray(archive[name])
            except ValueError as error:
                if "pickle" not in str(error):
                    raise
        return arrays


def _matlab(path: Path) -> dict[str, Array]:
    waiting, sizes = [], [0]
    with path.open("rb") as file:
        # One variable at a time, as SciPy can list no file that has an object in it. Version 4 has none.
        for _, piece in io.matlab.varmats_from_mat(file) if io.matlab.matfile_version(file)[0] else [("", file)]:
            with contextlib.suppress(TypeError):
                sizes += [8 * math.prod(shape) for _, shape, kind in io.whosmat(piece) if kind != "sparse"]
            check_total(path, sizes)
            waiting += [each for each in io.loadmat(piece).items() if not each[0].startswith("__")]
    arrays = {}
    for name, value in waiting:
        if isinstance(value, io.matlab.MatlabOpaque):  # which holds its own name
            arrays[value.item()[0].decode() if name == "None" else name] = _UNREAD
        elif type(value) is np.ndarray and value.dtype.names and value.size == 1:  # a struct
            waiting += [(f"{name}/{field}", value[field].item()) for field in value.dtype.names]
        elif getattr(value, "dtype", _UNREAD.dtype).kind in "biufcU":
            arrays[name] = value.reshape(()) if value.dtype.kind == "U" and value.size == 1 else value
        elif name != _ABOUT:
            arrays[name] = _UNREAD
    return arrays


def _netcdf(path: Path) -> dict[str, Array]:
    check_total(path, [path.stat().st_size])
    with path.open("rb") as stream, io.netcdf_file(stream, mmap=False) as file:
        arrays = settings(file._attributes, (), ())
        for name, each in file.variables.items():
            if each.dimensions != (name,):  # a coordinate, which may well be called x or y
                stored = each.data.astype(each.data.dtype.newbyteorder("="))
                arrays[name] = unpacked(stored, each._attributes, is_netcdf=True)
                arrays |= _under(name, settings(each._attributes, each.shape, each.dimensions))
        return arrays


def _hdf5(path: Path) -> dict[str, Array]:
    with h5py.File(path, "r") as file:
        nodes: dict[str, Any] = {}
        file.visititems(lambda name, node: None if name.startswith("#") else nodes.update({name: node}))
        datasets = {
            name: node
            for name, node in nodes.items()
            if isinstance(node, h5py.Dataset) and node.shape is not None and not (node.external or node.is_scale)
        }
        check_total(path, (node.nbytes for node in datasets.values()))
        arrays = settings(file.attrs, (), ())
        for name, node in nodes.items():
            if "MATLAB_object_decode" in node.attrs or node.attrs.get("MATLAB_class") in (b"cell", "cell"):
                arrays[name] = _UNREAD
            elif "MATLAB_sparse" in node.attrs:
                arrays[name] = _matlab_sparse(node)
            elif isinstance(node, h5py.Group):
                arrays |= _under(name, settings(node.attrs, (), ()))
            elif name in datasets and name.rpartition("/")[0] not in arrays:
                dimensions = [axis[0].name if len(axis) else axis.label for axis in node.dims]
                arrays |= {name: _dataset(node)} | _under(name, settings(node.attrs, node.shape, dimensions))
        return arrays


def _under(owner: str, arrays: dict[str, Array]) -> dict[str, Array]:
    return {f"{owner}/{name}": array for name, array in arrays.items()}


def _dataset(node: Any) -> Array:
    if h5py.check_string_dtype(node.dtype):
        return np.asarray(node.asstr(errors="replace")[()], str)
    array = np.asarray(node[()])
    if array.dtype.names in (("real", "imag"), ("re", "im")):
        array = np.asarray(array[array.dtype.names[0]] + 1j * array[array.dtype.names[1]])
    if (kind := node.attrs.get("MATLAB_class")) is None:
        return unpacked(array, node.attrs, is_netcdf="_NCProperties" in node.file.attrs)
    if kind in (b"char", "char"):
        return np.asarray("".join(map(chr, array.ravel())))
    return np.empty(0) if node.attrs.get("MATLAB_empty") else array.T  # MATLAB stores its axes backwards


def _matlab_sparse(group: Any) -> Any:
    """Compressed columns. One of all zeros has only `jc`."""
    data, rows, starts = (_dataset(group[key]) if key in group else np.empty(0, int) for key in ("data", "ir", "jc"))
    matrix = sparse.csc_array((data, rows, starts), shape=(int(group.attrs["MATLAB_sparse"]), len(starts) - 1))
    matrix.check_format(full_check=True)
    return matrix


def _bart(path: Path) -> Array:
    header, data = (
        path.with_suffix(suffix if path.suffix.islower() else suffix.upper()) for suffix in (".hdr", ".cfl")
    )
    lines = [line.strip() for line in header.read_text("utf-8-sig").splitlines() if line.strip()]
    sides = [*map(int, lines[lines.index("# Dimensions") + 1].split()), *[1] * _BART_AXES][:_BART_AXES]
    if data.stat().st_size != 8 * math.prod(sides):
        raise bad_request(data, f"{8 * math.prod(sides):,} bytes, as its header says", f"{data.stat().st_size:,}")
    if sides[0] == 3 < sides[1] and math.prod(sides[:3]) * sides[_BART_TIME] == math.prod(sides):
        points = np.fromfile(data, "<c8").reshape(sides[_BART_TIME], sides[2], sides[1], 3)
        if not points.imag.any():
            if points[..., 2].any():
                raise bad_request(path, "a 2D trajectory", "a kz, of 3D, which is not supported")
            return points.real[..., 1::-1]
    plane = sides[1:3] if sides[0] == 1 else sides[:3:2] if sides[1] == 1 < sides[2] else sides[:2]
    shape = (sides[_BART_TIME], sides[_BART_COILS], *[*plane, 1][1::-1])
    if math.prod(shape) != math.prod(sides):
        expected = "one slice and one set of maps, with coils along dimension 3 and time along 10"
        raise bad_request(path, expected, f"dimensions {' '.join(map(str, sides))}")
    return np.asarray(np.memmap(data, "<c8", "r", shape=shape))
