"""The constants of the moving picture's model. Pictures are in multiples of their root mean square.

They were set on recordings of a room, a face, a street, speech and a heart. `benchmarks/ablation.py` shows what each
part earns.
"""

import math
from typing import NamedTuple

from sparsestream._operators.scan import Scan

# Dynamics.
KEEP = 0.93  # the share of a departure from the recent average that is still there a frame later
LEAST_KEEP = 0.9
AVERAGE_RATE = 0.25
AGE_KEEP = 0.95  # so the variance of what goes unmeasured levels off too
MOTION_RATE = 0.75
STILL = 0.04  # how freely a still pixel changes, relative to an average one
LEAST_LOCALITY = 0.3  # the trust in the motion map where neither coarse detail nor coils place the motion
FILLING = 0.15  # while more of the innovation than this is the picture filling in, it says nothing of motion
LEAST_FLOW = 0.3  # the change's share of the innovation, below which optical flow would follow noise
UNCHECKED = 0.3  # the most of a picture that may stay unseen, if it is to be warped
COARSE_EXCESS = 0.7  # of a frame's coarse detail over a random draw's, at which it places motion fully
MOTION_TRUST_POWER = 0.6  # on the change's share of the innovation

# Optical flow.
FLOW_RETRY = 16  # frames between tries, while it does not help
FLOW_PIXELS = 2**14  # a larger picture is searched at half its size
FLOW_STRIDE, FLOW_DESCENTS, FLOW_REFINEMENTS = 4, 8, 2

# Steering. Each is the largest step in a frame, and the agreement with the next innovation that earns it.
KEEP_STEERING = 0.02, 0.1
EDGE_STEERING = 0.6, 0.1  # of λ's logarithm
NOISE_STEERING = 0.5, 0.2  # likewise
NOISE_SHARE, LEAST_NOISE_SHARE, MOST_NOISE_SHARE = 0.2, 0.02, 2

# A spectrum is (1 + (f / knee)²)^−decay, with f = 1 at Nyquist. A picture's is a sum of two.
PICTURE_LAWS = ((0.02, 1.25), (0.12, 0.75))
CHANGE_LAW = (0.12, 0.75)
UNSAMPLED = 0.05  # of the prior, where no sample can fall
UNSEEN_IF_REPEATED = 0.1  # of the prior for what is unseen, when a mixed scan shows none of it

# Learning the levels.
MOST_READINGS = 2048  # that they are learnt from in a frame
FIRST_SCORINGS, SCORINGS = 8, 2
FIRST_LEVELS = 1, 0.01, 1e-5  # of the picture's two laws, and the noise
LEVEL_KEEP = 0.1  # the least share of a level that outlasts a scoring
LEAST_LAW = 1e-3  # of both of the picture's laws together
NEW = 0.3  # a coefficient with less than this unseen says nothing more of the picture's levels
REREAD = 0.1  # the share of a frame that must have been read before, for it to show the change
LEVEL_MEMORY = 0.3
HEAVIEST = 100.0  # the most that a reading counts for, over its variance. With less, a rising change passes for a cut
FIRST_CHANGE = 0.003  # a pixel's variance of change, until one is seen
FIRST_SWEEP_CHANGE = 3e-5  # for patterns or one coil, whose solve is stable with less, and would lose detail to more
CHANGE_KEEP = 0.85  # the least share of the change that outlasts a scoring, as scenes move in bursts
LEAST_CHANGE = 1e-4  # of the noise
LEAST_NOISE = 0.2  # of the quietest innovations' power
MEDIAN_MARGIN = 1.4  # on that power as their median gives it, which is less sure than their mean
FLOOR_GROWTH = 1.05  # how fast that power is let rise, in a frame
FIRST_NOISE = 0.002  # of that power in a first frame, whose misfit would pass for noise ever after
FIRST_NOISE_SHARE = 0.03  # of a mixed scan's usual share, in its first frame, which is nearly all picture
NOISE_TRUST = 0.27  # see `Settings`
AVERAGING = 0.45  # a frame that renews less of the scene than this is being averaged, and its noise counts in full
UNSEEN_DAMPING = 0.01  # the share of what is unseen that damps the solve, as the change does
LEAST_COIL_NOISE = 0.1  # of the damped noise, in the weight of total variation
LEAST_EDGE_NOISE = 0.01  # of the change, likewise, without coils

# Total variation, and the ℓ1 norm for a sparse scene.
EDGE_WEIGHT = 2.2  # λ for a usual amount of change
USUAL_CHANGE, FAINTEST_CHANGE = 0.002, 1e-5
EDGE_POWER = 0.2  # λ is in inverse proportion to this power of the change
FIRST_EDGE_WEIGHT = 10.0
SPARSE = 0.7  # a scene is sparse if its mean magnitude is under this share of its root mean square
MOST_SPARSITY_NOISE = 0.003  # the ℓ1 norm's weight follows a mixed scan's noise up to this
BOUND_WEIGHT = 3.0  # of a usual reading, for a pixel that has reached a bound

# Error bars. Total variation finds much of what is unseen, and a short solve adds an error of its own.
UNSEEN_ERROR = 0.42
SEEN_ERROR = 1.4
AT_EDGES = 0.25  # the share of the noise's error that lies in the detail, as total variation smooths it elsewhere


class Settings(NamedTuple):
    """The constants that depend on the kind of scan."""

    smoothness: float = 0.15
    """The weight on the change's gradient."""
    motion_radius: float = 1.5
    """In pixels."""
    softness: float = 0.025
    """A gradient below this is no edge."""
    strong_edge: float = 1.0
    """Past this step, the penalty grows as its logarithm, so a bright vessel keeps its contrast."""
    edge_leeway: float = 2.0
    """How far predictions may steer λ."""
    sparsity_weight: float = 1.5
    """Of the ℓ1 norm, for a sparse scene."""
    sparsity_softness: float = 0.05
    """A pixel below this is as good as black."""
    noise_trust: float = NOISE_TRUST
    """The solve assumes this share of the noise, as total variation and stopping early both smooth too."""
    first_passes: int = 5
    passes: int = 3
    iterations: int = 4
    """Of conjugate gradients, in each pass."""


ONE_VIEW = Settings()
COILS = Settings(noise_trust=1, passes=2, iterations=3)
OFF_THE_GRID = Settings(passes=2, iterations=3, smoothness=0, motion_radius=3.0, first_passes=10)
MIXED = Settings(
    smoothness=0.4,
    softness=0.015,
    edge_leeway=10,
    sparsity_weight=10,
    sparsity_softness=0.015,
    first_passes=8,
    iterations=14,
)
# A prior that likes lone pixels would light those that were read, and leave the rest black.
PIXELS = MIXED._replace(smoothness=1.0, strong_edge=math.inf, sparsity_weight=0)


def settings_of(scan: Scan) -> Settings:
    if scan.is_mixed:
        return PIXELS if scan.skips_pixels else MIXED
    return OFF_THE_GRID if scan.sampled_region is not None else COILS if scan.redundant else ONE_VIEW
