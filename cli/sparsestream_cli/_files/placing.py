"""Where a scan's pictures lie in the patient: in mm, towards the left, back and head (LPS), as in MRD and DICOM."""

from typing import NamedTuple

import numpy as np

from sparsestream._model.arrays import Array

_CLOSE_MM = 0.01


class Placing(NamedTuple):
    spacing: tuple[float, float]
    """From column to column, and from row to row."""
    thickness: float
    planes: list[Array] | None
    """For each slice, (frames, 3, 3): a row's direction, a column's, and the first pixel's centre. None if unstated."""

    def volume(self) -> tuple[list[int], Array] | None:
        """The slices' order in space, and the affine from (column, row, slice), if they are one even, still stack."""
        if self.planes is None:
            return None
        across, down, start = self.planes[0][0]
        normal = np.cross(across, down)
        if (self.planes[-1][0, 2] - start) @ normal < 0:  # so that slices which are in order stay so
            normal = -normal
        depths = [(plane[0, 2] - start) @ normal for plane in self.planes]
        order = np.argsort(depths).tolist()
        gap = np.ptp(depths) / (len(order) - 1) if len(order) > 1 else self.thickness or 1
        corner = self.planes[order[0]][0, 2]
        strays = (self.planes[s] - [across, down, corner + k * gap * normal] for k, s in enumerate(order))
        if gap < _CLOSE_MM or not all((np.abs(stray) < [[1e-4], [1e-4], [_CLOSE_MM]]).all() for stray in strays):
            return None
        columns = np.c_[across * self.spacing[0], down * self.spacing[1], normal * gap, corner]
        return order, np.vstack([columns, [0, 0, 0, 1]])
