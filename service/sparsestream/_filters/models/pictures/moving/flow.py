"""Dense optical flow, by OpenCV's DIS.

T. Kroeger, R. Timofte, D. Dai and L. Van Gool, "Fast Optical Flow using Dense Inverse Search", ECCV, 2016.
"""

from collections.abc import Callable

import numpy as np

from sparsestream._filters.models.pictures.moving import hyperparameters as h
from sparsestream._model.arrays import Array

_SHORTEST_SIDE, _LONGEST_SIDE = 32, 32_766  # OpenCV's `remap` counts pixels in 16 bits


def suits(shape: tuple[int, ...]) -> bool:
    return min(shape) >= _SHORTEST_SIDE and max(shape) <= _LONGEST_SIDE


def warp_between(before: Array, after: Array) -> Callable[[Array], Array]:
    """A function that moves a picture as `before` moved to become `after`."""
    import cv2  # slow to import, and only pictures need it

    first, second = (np.abs(each) if each.dtype.kind == "c" else each for each in (before, after))
    low, high = min(first.min(), second.min()), max(first.max(), second.max())
    first, second = (((each - low) * (255 / (high - low + 1e-30)) + 0.5).astype(np.uint8) for each in (first, second))
    search = cv2.DISOpticalFlow.create(cv2.DISOPTICAL_FLOW_PRESET_MEDIUM)
    search.setFinestScale(0 if before.size <= h.FLOW_PIXELS else 1)
    search.setPatchStride(h.FLOW_STRIDE)
    search.setVariationalRefinementIterations(h.FLOW_REFINEMENTS)
    search.setGradientDescentIterations(h.FLOW_DESCENTS)
    sources = search.calc(second, first, None) + np.indices(before.shape, np.float32)[::-1].transpose(1, 2, 0)  # type: ignore[call-overload]

    def warp(picture: Array) -> Array:
        planes = np.ascontiguousarray(picture).view(np.float32).reshape(*picture.shape, -1)
        moved = cv2.remap(planes, sources, None, cv2.INTER_CUBIC, borderMode=cv2.BORDER_REPLICATE)  # type: ignore[call-overload, unused-ignore]
        return np.asarray(moved.reshape(len(picture), -1).view(picture.dtype))

    return warp
