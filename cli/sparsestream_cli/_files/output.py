"""Writes estimates in the form that a path's suffix asks for."""

import re
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from sparsestream._model.arrays import Array
from sparsestream._model.errors import bad_request, needs_extra
from sparsestream_cli._files import movies, volumes
from sparsestream_cli._files.containers import SUFFIXES, write_arrays
from sparsestream_cli._files.dicom import write_dicom
from sparsestream_cli._files.provenance import Scale, described
from sparsestream_cli._files.recording import Recording

_HDF5 = ".h5", ".hdf5", ".mrd"
_VIDEOS = ".mp4", ".mkv", ".mov", ".avi"
_TIFF = ".tif", ".tiff"
_NIFTI = ".nii", ".nii.gz"
_PICTURES = *_TIFF, *_NIFTI, ".dcm", *_VIDEOS, ".gif", ""
_NEEDS = [
    (_VIDEOS, "a video", "av", "video"),
    (_TIFF, "TIFF", "tifffile", "images"),
    (_NIFTI, "NIfTI", "nibabel", "images"),
    ((".dcm",), "DICOM", "pydicom", "images"),
    ((".mrd",), "MRD", "ismrmrd", "mri"),
]
_LONGEST_SIDE = 65535  # of an image in MRD or DICOM
_OUR_PICTURE = re.compile(r"frame-\d+\.png")


def check_output(path: Path, recording: Recording) -> None:
    """Refuse at the start what could not be written at the end."""
    suffix, signal = _suffix(path), recording.streams[0].signal
    is_picture = len(signal["shape"]) == 2
    forms = [".csv", *(suffix for suffix in SUFFIXES if suffix != ".hdr"), *_PICTURES * is_picture]
    if suffix not in forms:
        expected = f"a name that ends in {', '.join(filter(None, forms))}" + ", or a folder" * is_picture
        raise bad_request(path, expected, repr(suffix) if suffix else "a folder")
    for suffixes, form, module, extra in _NEEDS:
        if suffix in suffixes:
            with needs_extra(extra, f"writing {form}"):
                import_module(module)
    if suffix == ".dcm" and signal.get("channels") not in (None, 1, 3):
        raise bad_request(path, "1 or 3 channels for DICOM", signal["channels"], "TIFF and NIfTI take any number")
    if suffix in (".mrd", ".dcm") and max(signal["shape"]) > _LONGEST_SIDE:
        raise bad_request(path, f"sides of at most {_LONGEST_SIDE:,} for {suffix}", signal["shape"])
    if not suffix and path.exists() and (path.is_file() or not all(map(_is_ours, path.iterdir()))):
        raise bad_request(path, "a new or empty folder", "something that is in the way")


def write_output(
    path: Path, name: str, estimates: list[Array], recording: Recording, fps: float, run: dict[str, Any]
) -> None:
    """`name` is x or std. `estimates` has an array for each stream, with time first. `run` says how they were made."""
    suffix, table, scan = _suffix(path), recording.table, recording.scan
    has_channels = bool(recording.streams[0].signal.get("channels"))
    run = run | {"array": name}
    if table is not None:
        if name == "x":
            estimates = [each.opened(x) for each, x in zip(table.quantities, estimates, strict=True)]
        if suffix == ".csv":
            return table.write(path, estimates, keep_readings=name == "x")
        estimates = estimates[:1]
    if scan is not None:
        if suffix in _HDF5:
            return scan.write(path, estimates, described(run, Scale("magnitude")))
        estimates = scan.pictures(estimates)
    count = max(map(len, estimates))  # a slice that ends early is filled out with zeros
    frames = np.stack([np.pad(x, [(0, count - len(x))] + [(0, 0)] * (x.ndim - 1)) for x in estimates], axis=1)
    if suffix not in _PICTURES:
        return _write_numbers(path, name, frames, has_channels, run)
    pictures = frames if has_channels else frames[..., None]
    placing = None if scan is None else scan.placing()
    if suffix in _TIFF:
        return volumes.write_tiff(path, pictures, placing, run)
    if suffix in _NIFTI:
        return volumes.write_nifti(path, pictures, placing, run)
    if suffix == ".dcm":
        return write_dicom(path, pictures, placing, run)
    if suffix in _VIDEOS:
        return movies.write_video(path, pictures, fps, run)
    return movies.write_gif(path, pictures, fps, run) if suffix else movies.write_pngs(path, pictures, run)


def _write_numbers(path: Path, name: str, frames: Array, has_channels: bool, run: dict[str, Any]) -> None:
    """`frames` is (time, slices, ...). One slice needs no axis, and CSV and cfl have theirs side by side."""
    suffix = _suffix(path)
    about = described(run, Scale("magnitude" if suffix == ".mrd" and np.iscomplexobj(frames) else "value"))
    if frames.shape[1] == 1:
        array = frames[:, 0]
    else:
        array = np.concatenate(frames.swapaxes(0, 1), axis=2) if suffix in (".csv", ".cfl") else frames
    if suffix == ".csv":
        np.savetxt(path, array.reshape(len(array), -1), "%.15g", ",")
    elif suffix == ".cfl" and has_channels:  # along BART's axis of coils
        write_arrays(path, name, np.moveaxis(array, -1, 1)[:, :, None], about)
    else:
        write_arrays(path, name, array, about)
    if suffix == ".mrd":
        from sparsestream_cli._files.scanner import append_images  # it needs an extra

        append_images(path, frames if has_channels else frames[..., None])


def _suffix(path: Path) -> str:
    return "" if path.is_dir() else ".nii.gz" if path.name.lower().endswith(".nii.gz") else path.suffix.lower()


def _is_ours(file: Path) -> bool:
    return file.is_file() and bool(_OUR_PICTURE.fullmatch(file.name))
