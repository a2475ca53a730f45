"""The scan, which chooses where the gate starts. Scores are in units of chi-squared."""

# The sample. Longer data are read in evenly spaced stretches, which keep the order of time.
MAX_ROWS = 12_000
MIN_ROWS = 256
MAX_VALUES = 2**27
# A very wide design may take twice the values to reach this many rows, as it needs them most.
WANTED_ROWS = 2_500
STRETCH_ROWS = 64
# Each direction of a target with several outputs costs a search of its own.
MAX_DIRECTIONS = 4

# Curves are piecewise linear, with this many pieces: a line, a usual curve, a detailed one.
PIECES = (1, 3, 8, 24)
USUAL_PIECES = 8
CODE_PIECES = 64
# In standard deviations: where the simple shapes level off, which between them show most curves.
BULK = 1.3
CORE = 0.45
# A lag profile is fitted freely in the few lags around its peak, or in all, pooled to this many.
FREE_LAGS = (5, 32)

# Akaike's penalty for a degree of freedom. With it, terms of any size score alike on noise.
AIC_PENALTY = 2.0
# A term may enter this far below the best score that chance would give. Refits may raise it.
ENTRY_MARGIN = 4.0

# Residuals beyond this many standard deviations are outliers, and fitting one earns little more.
OUTLIER = 3.0

# Bounds on the work. The search usually ends sooner, when a round gains little.
MAX_ROUNDS = 7
WHITENED_ROUNDS = 3
# Little is less than one term's entry, or than this share of the residuals' variance.
SMALL_GAIN = 0.02
MAX_TERMS = 48
MAX_TERMS_A_FEATURE = 3
MAX_PAIRS = 6
CANDIDATES = 32
# Partners are sought for this many terms, and for as many features outside the model.
PARENTS = 6
# A round stops adding terms once they score under this share of its first: the screen is stale.
RESCREEN_SHARE = 0.1
# Another feature is fitted in a term's place if, unrefined, it has this share of the term's score.
SWAP_SHARE = 0.75
# Two terms are alike if their indices correlate by this much.
COLLINEAR = 0.7
# Above this autocorrelation of the residuals, the search is repeated on whitened rows.
SLOW_RESIDUALS = 0.3

# Models are averaged if at least this many features act on their own. With fewer, one model does.
FEWEST_AVERAGED = 5
# A feature's effect is expected to be this many times the median term's score, which leaves out
# what its neighbours share. It is mostly monotone: these are its shapes' shares, smoothest first.
PRIOR_SIZE = 3.0
SHAPE_VARIANCES = (1.0, 0.25, 0.16, 0.09)
# What a term's own filter gains by being the best of a dozen, and the shared filter does not.
SHARED_FILTER_CREDIT = 5.0
# Bounds on the work: columns of features outside the model, draws in all, and sweeps.
AVERAGED_COLUMNS = 2400
GIBBS_DRAWS = 2400
GIBBS_SWEEPS = (20, 60)

# A gate's opening is the tanh of its score above chance, in units of this.
BELIEF_SCALE = 15.0
# A feature may explain the residuals' size, by this many times the score of chance.
VARIANCE_SCORE = 4.0
# Copies share a gate by their likelihoods, to the power of one over this: the terms are inexact.
TEMPERATURE = 2.0
