"""Z. Wang, A. Bovik, H. Sheikh and E. Simoncelli, "Image Quality Assessment: From Error Visibility to Structural
Similarity", with the uniform window of 7×7 pixels that scikit-image takes by default."""

from functools import partial

import numpy as np
from scipy import ndimage

from sparsestream._model.arrays import Array

_WINDOW = 7


def structural_similarity(x: Array, y: Array, span: float) -> float:
    """`span` is the range of the pictures' values."""
    local, unbiased = partial(ndimage.uniform_filter, size=_WINDOW, axes=(0, 1)), _WINDOW**2 / (_WINDOW**2 - 1)
    x, y, edge = x / span, y / span, _WINDOW // 2
    shared, own = local(x) * local(y), local(x) ** 2 + local(y) ** 2
    covariance, variances = unbiased * (local(x * y) - shared), unbiased * (local(x**2 + y**2) - own)
    similarity = (2 * shared + 0.01**2) / (own + 0.01**2) * (2 * covariance + 0.03**2) / (variances + 0.03**2)
    return float(np.mean(similarity[edge:-edge, edge:-edge]))
