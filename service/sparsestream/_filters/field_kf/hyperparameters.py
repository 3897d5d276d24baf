"""Every constant of `field-kf`. Times are in steps, and sizes in a node's own scale: the usual size of its step."""

from typing import NamedTuple

# Neighbourhoods.
WHOLE = 128  # the most nodes that share one covariance
STATIC_WHOLE = 512  # the same for the rival with no dynamics, which costs far less
SMALLEST = 2

# A node's level and scale.
LEVEL_MEMORY = 1000
NOISY = 1 / 3  # minus the correlation of successive steps, which for pure noise is a half
WHITE_MEMORY = 0.99
YOUNG = 8  # steps of its own from which the scale is taken. Any later change is left to the learnt covariance
MISJUDGED = 2.0  # if a scale changes by more than e to this power, what was estimated under the old one is dropped
ALIKE = 1.0  # a scale within a factor of e to this power of the nodes' median is taken to be that median


class Kind(NamedTuple):
    """The settings in which the two Kalman filters differ."""

    regresses: bool
    """Whether it learns its transition, or keeps a random walk."""
    memory: float
    prior: float
    """In frames for each node: the pull of its covariance towards one correlation for all pairs."""
    pooling: float
    """How far that pull also evens out the sizes of the nodes' steps."""
    calm: float
    """A Student-t's degrees of freedom for each reading of a block. The fewer, the less a loud block counts."""


AUTOREGRESSION = Kind(regresses=True, memory=2000, prior=0.3, pooling=0, calm=0.2)
WALK = Kind(regresses=False, memory=100, prior=1.5, pooling=0.3, calm=1)

# The dynamics before anything is learnt: a random walk, of which all nodes share a part.
PERSISTENCE = 0.995
FIRST_STEP, FIRST_SHARED, FIRST_WHITE = 0.8, 0.5, 0.03
LAG_RATE = 0.7  # of the running mean against which a node's trend is taken

# Learning them.
BLOCK = 12  # steps between fits
FORGETTING = 3.0  # how fast the first blocks, which were smoothed under poor dynamics, lose their weight
OTHERS_RIDGE = 2.5  # in frames for each node, on the terms of other nodes
OWN_RIDGE = 20.0  # in frames, on a node's own terms, towards what is usual among the nodes
LEAST_STEP = 1e-4
LARGEST_VARIANCE = 1e8  # past which an update would lose its precision
LEAST_WHITE = 1e-4  # of the step
REMEMBERED_MOVES = 8  # of a gap, for the smoother
STEPWISE = 48  # steps of a gap that are taken one by one
PHASE_LOCK = 0.9  # how much of a frame's offset from the grid of steps is carried to the next

# The daily cycle.
HISTORY = 4096
HISTORY_NUMBERS = 2**22  # which shortens it for large networks
PROBES = 24  # nodes whose readings are searched for a period
SEARCH_EVERY = 24
LEAST_LIFT = 0.05  # of the autocorrelation at a period, above its surroundings
CYCLES, CYCLE_MEMORY = 28, 0.9

# The blend with the plain methods, and its error bars.
AGES = (1, 2, 4, 10, 30, 100)
BLEND_MEMORY = 0.999
FAR_BEHIND = 3.0  # times the best rival's squared error
SIZE_MEMORY = 0.98
BLEND_RIDGE = 0.02
HEAVIEST = 100.0  # the most that one squared error counts for
OUTAGE = 4  # the least age
BORROWED, PRESUMED = 5.0, 150.0  # readings that an age takes from the one below, and an outage from `_IN_OUTAGES`
BLEND_EVERY = 4  # frames between fits of its weights

# Between a node's polls, where no reading tests the blend.
CAUTION = 1.3  # times the squared errors at the polls of the autoregression and of the time of day
LEAST_UNTESTED = 0.4  # the least variance, over the squared error that the last value is expected to have
STRAY = 4.0  # a guess this many times that error from both the last value and the random walk is dropped
DIFFUSION_MEMORY = 10  # readings, for that error
PERIOD_GROWTH = 0.01  # steps for each reading, so that a node's period follows a schedule that slows down

# Faults.
WILD, SPIKE = 8.0, 20.0  # standard deviations of the prediction, for junk and for any other reading
RECORD_MEMORY = 0.999  # of the largest surprise that proved real
LOUDEST = 100.0  # the most by which a whole frame's surprise excuses one reading's
FAR, GROSS = 4.0, 0.5  # junk is off by this many of the field's spreads, and this much of its centre
QUORUM = 3  # readings that must agree
SHORTEST_STUCK = 8  # readings
STUCK_EVIDENCE = 20.0  # nats
