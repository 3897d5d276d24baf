"""The constants of `sparse-ep`. None has units.

They were set on simulated streams, with seeds other than those reported.
"""

# Work. A sweep is one factorisation of an M×M covariance, so these bound a frame's time.
TRACKING_SWEEPS = 12
SEARCH_SWEEPS = 30  # shared by the views that a search looks at
MIXTURE_SWEEPS = 6
FOCUSS_SWEEPS = 6
REPLAYED_FRAMES = 4  # that a support from a search is filtered through, to catch up
LONGEST_WAIT = 128  # frames between searches while the track is in doubt
FIRST_SEARCHES = 2  # one for each account, which are made even if it is not
PATIENCE_IF_SURE = 8  # times the wait, for those

# Choosing between accounts, in nats of log evidence.
EVIDENCE_MEMORY = 0.7  # the share of the log odds that is kept from one frame to the next
DECISIVE = 5.0
HOPELESS = 25.0  # an account this far behind is dropped until the next search
MOVING_HANDICAP = 10.0  # what a support that moves forgoes in each frame, as it carries no values over
OVERFIT_WEIGHT = 4.0  # times its excess description length, which a crowded support forgoes while one matrix repeats
OVERFIT_LEEWAY = 0.2  # for each measurement. A true support that noise nearly hides is short by about this much

# In standard deviations of a residual's energy.
SURPRISE = 3.5  # the frame gets a fit of every coefficient
SHOCK = 5.0  # and if that leaves so much, it is also searched as if it were the first

# Other shocks.
MANY_BIRTHS = 3.0  # times one more than is usual
MIXTURE_SHOCK = 30.0  # the innovation's energy, over what the scale mixture predicted

# A search starts from a guess: the noise's share of a frame's power, and the support's size over M.
FIRST_GUESS = (1 / 4, 1 / 6)
SECOND_GUESS = (1 / 100, 1 / 3)  # for a crowded frame, where EP has more than one fixed point
LEAST_FREEDOM = 0.3  # of the measurements. A fit that leaves fewer degrees of freedom is fitting the noise

# The spike and slab.
FAINTEST = 4.0  # the least variance of a coefficient that is on, over that of a lone coefficient's fit
LEAST_BIRTHS = 0.05  # in a frame
LEAST_DEATH_RATE = 1e-3
LEAP_SHARE = 0.02  # of births, which may be of any size
LEAP_RATE = 1e-4  # for a coefficient that is on
UNSEEN = 1.15  # births and deaths for each one seen, as some are too small to see when they happen

# Moves to like columns.
FOCUSS_POWER = 0.6  # p
FOCUSS_WEIGHT = 1.5  # κ
FOCUSS_FLOOR = 0.1  # in noise deviations: where a coefficient with no past starts
LIVE = 0.5  # in noise deviations: one that ends above this is on
LIKENESS_POWER = 5  # of the squared correlation between columns: the higher, the shorter a move
NEIGHBOUR = 0.05  # the probability that a source lies on the next column too
FULLEST = 0.4  # of the directions that stand above the noise. A larger support is not sparse

# The scale mixture.
STEP_MIXTURE = ((1 / 8, 0.106), (1, 0.855), (8, 0.037), (64, 0.0019), (512, 1e-4))  # each r_k and π_k
FIRST_STEP = 0.1  # a step's variance over the coefficient's, until that is learnt
HEAD = 384  # coefficients with a joint covariance
ENERGY_MEMORY = 0.8
TRUST_IN_LAW = 2.0  # in frames
TRUST_IN_SCALES = 3.0  # in degrees of freedom

# The readings.
NOISE_MEMORY = 0.95
CHANNEL_MEMORY = 0.98
QUIETEST_CHANNEL = 0.1  # of the median channel's variance
LEAST_GLITCH_RATE = 1e-3
MOST_GLITCHES = 0.05  # of a frame's readings. More than that is a change in the signal
GLITCH = 4.5  # standard deviations
