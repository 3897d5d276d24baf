"""From estimates to MRD images."""

from typing import Any

import numpy as np

from sparsestream._model.arrays import Array
from sparsestream._operators.mri.grid import around_centre, centred
from sparsestream._server.mrd.assembler import ScanFrame
from sparsestream._server.mrd.header import Geometry
from sparsestream._server.mrd.messages import ismrmrd

_FROM_HEAD = (
    "measurement_uid",
    "position",
    "read_dir",
    "phase_dir",
    "slice_dir",
    "patient_table_position",
    "acquisition_time_stamp",
    "physiology_time_stamp",
)
_FROM_COUNTERS = "average", "slice", "contrast", "phase", "repetition", "set"
_PHASE_SERIES = 1000  # added to the number of a series, for its phase


def on_recon_grid(x: Array, frame: ScanFrame, geometry: Geometry) -> Array:
    """Resample x to the header's reconSpace: phase oversampling is cropped, and coarse k-space is zero-padded."""
    assert frame.series.kspace is not None
    for axis, (field, side, wanted) in enumerate(zip(frame.series.kspace.field_mm, *geometry.recon, strict=True)):
        if (pixels := max(round(side * field / wanted), 1)) != x.shape[axis]:
            gain = (pixels / x.shape[axis]) ** 0.5
            x = gain * centred(around_centre(centred(x, axis), axis, pixels), axis, inverse=True)
        x = around_centre(x, axis, side)
    return x


class Images:
    """Numbers a scan's images. They are not normalised, so all those of a series have one scale, and one window."""

    def __init__(self, geometry: Geometry, with_phase: bool) -> None:
        self.count = 0
        self._geometry = geometry
        self._with_phase = with_phase
        self._whites: dict[int, float] = {}

    def of(self, x: Array, frame: ScanFrame) -> list[Any]:
        """The magnitude, and perhaps the phase in radians."""
        picture, number = on_recon_grid(x, frame, self._geometry), frame.series.number
        if not self._whites.get(number):
            self._whites[number] = float(np.quantile(np.abs(picture), 0.995))
        self.count += 1
        images = [self._image(np.abs(picture), frame, ismrmrd.IMTYPE_MAGNITUDE, number, 0, self._whites[number] or 1)]
        if self._with_phase:
            images.append(
                self._image(np.angle(picture), frame, ismrmrd.IMTYPE_PHASE, _PHASE_SERIES + number, -np.pi, np.pi)
            )
        return images

    def header(self) -> str:
        """For a file of these images. It has their geometry, and nothing of the patient."""
        xsd, geometry = ismrmrd.xsd, self._geometry
        (height, width), (tall, wide) = geometry.recon
        space = xsd.encodingSpaceType(
            matrixSize=xsd.matrixSizeType(x=width, y=height, z=1),
            fieldOfView_mm=xsd.fieldOfViewMm(x=wide, y=tall, z=geometry.thickness_mm),
        )
        encoding = xsd.encodingType(
            encodedSpace=space,
            reconSpace=space,
            encodingLimits=xsd.encodingLimitsType(),
            trajectory=xsd.trajectoryType.CARTESIAN,
        )
        conditions = xsd.experimentalConditionsType(H1resonanceFrequency_Hz=geometry.frequency_hz)
        return str(xsd.ToXML(xsd.ismrmrdHeader(experimentalConditions=conditions, encoding=[encoding])))

    def _image(self, values: Array, frame: ScanFrame, kind: int, series: int, black: float, white: float) -> Any:
        image = ismrmrd.Image.from_array(values.astype(np.float32), transpose=False)
        for name in _FROM_HEAD:
            setattr(image, name, getattr(frame.head, name))
        for name in _FROM_COUNTERS:
            setattr(image, name, getattr(frame.head.idx, name))
        image.field_of_view = (*self._geometry.recon.field_mm[::-1], self._geometry.thickness_mm)
        image.image_type, image.image_index, image.image_series_index = kind, self.count % 65536, series
        window = {"WindowCenter": f"{(black + white) / 2:.6g}", "WindowWidth": f"{white - black:.6g}"}
        axes = {"ImageRowDir": frame.head.read_dir, "ImageColumnDir": frame.head.phase_dir}
        about = {"DataRole": "Image", "ImageComments": "Not for diagnosis"}
        image.attribute_string = ismrmrd.Meta(
            about | window | {k: [f"{v:.9g}" for v in axes[k]] for k in axes}
        ).serialize()
        return image
