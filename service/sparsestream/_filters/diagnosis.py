"""What a default filter knows of its own health, in the one form from which every warning is made."""

from typing import NamedTuple

from sparsestream._model.arrays import Array


class Diagnosis(NamedTuple):
    expected_mse: float
    """For an entry, in the signal's own units. The four below share any one unit, which need not be that."""
    error: float
    """The squared error that it expects of its whole estimate."""
    level: complex
    """The estimate's component along a flat signal. 0 where error bars are too rough to be held to what varies."""
    spread: float
    """The energy of the rest."""
    resolution: float = 0.0
    """The squared error with which one frame would measure a lone coefficient."""
    is_noise: bool = False
    """Whether it finds nothing in the frames, and has no cause to think that they are as quiet as the noise alone."""
    surprise: float = 1.0
    """The last frame's misfit, over what was predicted for it."""
    set_aside: Array | None = None
    """The rows of the last frame whose readings were taken to be wild."""
    stuck: Array | None = None
    """The sensors that repeat one value while they should be changing."""
