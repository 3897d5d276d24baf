"""What a default filter knows of its own health, in the one form from which every warning is made."""

import math
from collections.abc import Mapping
from types import MappingProxyType
from typing import NamedTuple, TypeAlias

from sparsestream._model.arrays import Array
from sparsestream._model.estimate import WarningCode
from sparsestream._solvers.linalg import energy

Faults: TypeAlias = Mapping[WarningCode, Array]
"""The rows that each warning is about."""
EXACTING = 1 / 8
_ROUGH = 1 / 3  # a picture or a network is never recovered exactly, and is still of use with this much error


class Diagnosis(NamedTuple):
    expected_mse: float
    """For an entry, in the signal's own units. The four below share any one unit, which need not be that."""
    error: float
    """The squared error that it expects of its whole estimate."""
    level: complex
    """The estimate's component along a flat signal."""
    spread: float
    """The energy of the rest."""
    resolution: float = 0.0
    """The squared error with which one frame would measure a lone coefficient."""
    is_noise: bool = False
    """Whether it finds nothing in the frames, and has no cause to think that they are as quiet as the noise alone."""
    surprise: float = 1.0
    """The last frame's misfit, over what was predicted for it."""
    faults: Faults = MappingProxyType({})
    most_error: float = EXACTING
    """The share of what varies in the signal, beyond which an error makes the estimate unreliable."""

    @classmethod
    def of_blend(cls, x: Array, expected_mse: float) -> "Diagnosis":
        """For an estimate of the signal itself."""
        mean = x.sum().item() / x.size
        return cls(expected_mse, expected_mse * x.size, mean * math.sqrt(x.size), energy(x - mean), most_error=_ROUGH)
