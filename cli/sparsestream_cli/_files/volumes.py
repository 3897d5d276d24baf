"""Estimates as TIFF and NIfTI, whose slices form one volume. Each takes (time, slices, H, W, channels)."""

from pathlib import Path
from typing import Any

import numpy as np

from sparsestream._model.arrays import Array
from sparsestream_cli._files.messages import note
from sparsestream_cli._files.placing import Placing
from sparsestream_cli._files.provenance import as_levels, as_real, described

_LPS_TO_RAS = np.diag([-1, -1, 1, 1])
_LONGEST_IN_NIFTI_1 = 32767


def write_tiff(path: Path, pictures: Array, placing: Placing | None, run: dict[str, Any]) -> None:
    """An ImageJ hyperstack of floats, or else RGB in 16 bits, since few programs read floats as colour."""
    import tifffile

    pictures, affine = _stacked(path, pictures, placing)
    if is_rgb := pictures.shape[-1] == 3:
        values, scale = as_levels(pictures, np.uint16)
        values, axes = (values[:, 0], "TYXS") if values.shape[1] == 1 else (values, "TZYXS")
    else:
        values, scale = as_real(pictures)
        values, axes = np.moveaxis(values, -1, 2).astype(np.float32), "TZCYX"
    metadata: dict[str, Any] = {"axes": axes} | ({"unit": "mm"} if placing else {})
    if affine is not None:  # TIFF has no field for an orientation or a position
        run = run | {"affine_lps_mm": affine.tolist()}
        metadata["spacing"] = float(np.linalg.norm(affine[:, 2]))
    tifffile.imwrite(
        path,
        values,
        imagej=not is_rgb,
        ome=False,
        photometric="rgb" if is_rgb else "minisblack",
        resolution=(1 / placing.spacing[0], 1 / placing.spacing[1]) if placing else None,
        metadata=metadata | {"Info": described(run, scale)},
    )


def write_nifti(path: Path, pictures: Array, placing: Placing | None, run: dict[str, Any]) -> None:
    import nibabel

    pictures, affine = _stacked(path, pictures, placing)
    values, scale = as_real(pictures)
    voxels = values.transpose(3, 2, 1, 0, 4).astype(np.float32)
    kind: Any = nibabel.nifti1.Nifti1Image if max(voxels.shape) <= _LONGEST_IN_NIFTI_1 else nibabel.nifti2.Nifti2Image
    image = kind(voxels[..., 0] if voxels.shape[-1] == 1 else voxels, None)
    if placing:
        image.header["pixdim"][1:4] = *placing.spacing, placing.thickness or 1
        image.header.set_xyzt_units("mm")
    if affine is not None:
        image.set_qform(_LPS_TO_RAS @ affine, "scanner")
        image.set_sform(_LPS_TO_RAS @ affine, "scanner")
    image.header.extensions.append(nibabel.nifti1.Nifti1Extension("comment", described(run, scale).encode()))
    image.to_filename(path)


def _stacked(path: Path, pictures: Array, placing: Placing | None) -> tuple[Array, Array | None]:
    """With the slices in their order in space, and their affine, if they have those."""
    if placing and (volume := placing.volume()):
        return pictures[:, volume[0]], volume[1]
    if placing and placing.planes:
        note(
            f"{path.name}: the slices are not one even, still stack, so they get no position. A .dcm keeps each one's."
        )
    return pictures, None
