"""Estimates as one multi-frame DICOM file, slice after slice.

It is a Secondary Capture: an Enhanced MR image would have to state a pulse sequence, which is not known here.
"""

import time
from pathlib import Path
from typing import Any

import numpy as np

from sparsestream._model.arrays import Array
from sparsestream_cli._files.placing import Placing
from sparsestream_cli._files.provenance import as_levels, described

_MOST_LABELS = 5000  # that fit the 64 KiB of an element with an explicit type
# The standard wants these present, and lets them be empty.
_UNKNOWN = (
    *("PatientName", "PatientID", "PatientBirthDate", "PatientSex", "PatientOrientation", "ReferringPhysicianName"),
    *("StudyDate", "StudyTime", "StudyID", "AccessionNumber", "SeriesNumber", "Laterality"),
)


def write_dicom(path: Path, pictures: Array, placing: Placing | None, run: dict[str, Any]) -> None:
    """`pictures` is (time, slices, H, W, channels), with 1 channel or 3."""
    from pydicom import uid

    count, slices, *_, channels = pictures.shape
    planes = placing.planes if placing else None
    places = [(t, s) for s in range(slices) for t in range(len(planes[s]) if planes else count)]
    levels, scale = as_levels(pictures[tuple(np.transpose(places))], np.uint8 if channels == 3 else np.uint16)
    file = _item(
        **dict.fromkeys(_UNKNOWN),
        StudyInstanceUID=uid.generate_uid(None),
        SeriesInstanceUID=uid.generate_uid(None),
        InstanceNumber=1,
        ContentDate=time.strftime("%Y%m%d"),
        ContentTime=time.strftime("%H%M%S"),
        Modality="MR" if placing else "OT",
        ConversionType="WSD",
        ImageType=["DERIVED", "SECONDARY"],
        BurnedInAnnotation="NO",
        SeriesDescription="Not for diagnosis",
        ImageComments=described(run, scale),
    )
    if channels == 3:
        file.SOPClassUID = uid.MultiFrameTrueColorSecondaryCaptureImageStorage
        file.set_pixel_data(levels, "RGB", 8)
    else:
        file.SOPClassUID = uid.MultiFrameGrayscaleWordSecondaryCaptureImageStorage
        file.set_pixel_data(levels[..., 0], "MONOCHROME2", 16)
        file.RescaleSlope, file.RescaleIntercept = _decimals(scale.slope, scale.intercept)
        file.RescaleType, file.PresentationLUTShape = "US", "IDENTITY"
    file.NumberOfFrames = len(places)
    if len(places) > 1:
        file.FrameIncrementPointer = "FrameLabelVector"
        file.add_new("FrameLabelVector", "SH", [f"{s}:{t}" for t, s in places])
    if placing:
        file.PixelSpacing = _decimals(*placing.spacing[::-1])
    if placing and planes:
        file.FrameOfReferenceUID, file.PositionReferenceIndicator = uid.generate_uid(None), None
        measures = _item(PixelSpacing=file.PixelSpacing, SliceThickness=_decimals(placing.thickness))
        file.SharedFunctionalGroupsSequence = [_item(PixelMeasuresSequence=[measures])]
        file.PerFrameFunctionalGroupsSequence = [
            _item(
                PlaneOrientationSequence=[_item(ImageOrientationPatient=_decimals(*planes[s][t, :2].flat))],
                PlanePositionSequence=[_item(ImagePositionPatient=_decimals(*planes[s][t, 2]))],
            )
            for t, s in places
        ]
    if len(places) > _MOST_LABELS:
        file.file_meta.TransferSyntaxUID = uid.ImplicitVRLittleEndian
    file.save_as(path, enforce_file_format=True)


def _item(**elements: Any) -> Any:
    from pydicom import Dataset

    item: Any = Dataset()
    item.update(elements)
    return item


def _decimals(*numbers: float) -> list[str]:
    """DICOM allows each 16 characters."""
    return [f"{number:.9g}" for number in numbers]
