"""The constants of the mirrors, which make the decoys.

A checkpoint holds no decoys. It holds a seed and the version of the recipe, and rebuilds them. So
the class of a released version is part of the file format: **never edit it**. To make other
decoys, add a version. ``Kernel``, ``Checks`` and ``Storage`` may be retuned at any time, as a
checkpoint stores the outcome of the first, and the other two change no decoy.

A *value* is one column at one step of the window.
"""

VERSIONS = (1, 2)


class V1:
    """Frozen: the recipe of version 1. Later versions read what they do not replace."""

    # --- The rows that are fitted
    # A longer design is fitted on about this many numbers, within these bounds on the rows.
    SAMPLE_VALUES = 24_000_000
    MIN_SAMPLE_ROWS = 4_000
    MAX_SAMPLE_ROWS = 40_000
    # Stretches of consecutive rows keep a series' memory; several of them cover its seasons.
    N_STRETCHES = 16

    # --- Scores
    # Scores are linear up to about this many mean absolute deviations, and logarithmic beyond.
    LINEAR_RANGE = 2.0
    # Directions of a feature with less variance than this (a full one-hot set has one) are void.
    VARIANCE_FLOOR = 1e-5
    # Scores that differ by less than this are the same level.
    SAME_SCORE = 1e-5

    # --- What decoys are conditioned on
    # A control gets an indicator a level if it has this few levels, with this many rows for each.
    MAX_LEVELS = 32
    ROWS_A_LEVEL = 20
    # Lets the regression on controls bear collinear ones.
    CONTROL_RIDGE = 1e-5

    # --- Very wide designs
    # Past this many values no full covariance is formed, as its cost is cubic.
    DENSE_LIMIT = 4096
    # The values of each part instead. Up to twice as many, rather than part two features whose
    # distance (1 - |correlation|) is below CLOSE_FEATURES.
    PART_SIZE = 1024
    CLOSE_FEATURES = 0.7
    # The most common factors that tie the parts together, and the power steps that find them.
    WIDE_FACTORS = 200
    WIDE_POWER_STEPS = 3

    # --- The covariance
    # With this many rows a value, the sample covariance is used almost as it is.
    AMPLE_ROWS = 4
    # The least shrinkage that keeps the inverse stable: SCALE (values / rows)^POWER, up to MOST.
    LEAST_SHRINKAGE_SCALE = 0.2
    LEAST_SHRINKAGE_POWER = 3
    LEAST_SHRINKAGE_MOST = 0.1
    # Tried on the entries that are mostly noise, and judged on at most this many last rows, or
    # on one row in HELD_OUT_ONE_IN.
    SHRINKAGES = (0.01, 0.03, 0.1, 0.3, 0.6, 0.9, 1.0)
    HELD_OUT_ROWS = 600
    HELD_OUT_ONE_IN = 4
    # Common factors are never shrunk: the most that are sought, and the power steps to find them.
    COMMON_FACTORS = 64
    COMMON_POWER_STEPS = 4
    # Any search for factors takes at most one for this many values or rows. A factor counts if
    # its variance is this many times the most that pure noise gives.
    SIZE_A_FACTOR = 10
    CLEAR_OF_NOISE = 1.1
    # Features are linked by a correlation of this size, and of this many standard errors, which
    # chance does not reach among millions of pairs.
    MIN_LINK = 0.2
    LINK_ERRORS = 6.5
    # Always added to the diagonal; then each of RESCUE_RIDGES in turn until there is an inverse.
    RIDGE = 1e-4
    RESCUE_RIDGES = (0, 1e-4, 1e-3, 1e-2, 1e-1)

    # --- The knockoff of maximum entropy
    # Steps go this share of the way, and stop early once no block would move by this share.
    ENTROPY_STEPS = 8
    ENTROPY_DAMPING = 0.5
    ENTROPY_TOLERANCE = 0.02
    # The first step stops at FIRST_REACH / 2 of the way to the edge of the feasible region,
    # which this many power steps find.
    FIRST_REACH = 1.5
    EDGE_POWER_STEPS = 12
    # Single precision halves the time, and is enough up to this variance inflation.
    SINGLE_PRECISION_LIMIT = 50.0

    # --- The noise
    # Shifts keep this share of a series away from no shift at all, where noise is the row's own.
    SHIFT_MARGIN = 0.1
    # Added to a scale of mean 1. Without it, decoys all but equal their features in calm rows.
    VOLATILITY_FLOOR = 0.1
    # Sizes that correlate below the first figure share no volatility; above the second, fully.
    SHARED_VOLATILITY = (0.1, 0.3)
    # Rounding a decoy to 0 or 1 adds noise of its own, so such a column is given less beforehand.
    TWO_VALUED_NOISE = 0.9
    # The share of rows on the commonest value, from which ties start to count and count fully,
    # and the rows on which that value is sought.
    TIED_SHARE = (0.2, 0.5)
    COMMONEST_ROWS = 200
    # A tied feature's noise is blended with that of rows up to LINGERING_REACH away, by this
    # weight a row. It applies in full from an autocorrelation of FULL_MEMORY.
    LINGERING = 0.5
    LINGERING_REACH = 2
    FULL_MEMORY = 0.5

    # --- The paper's mirror
    # Past this many values a row, least squares gives way to the paper's ridge, times the rows.
    LEAST_SQUARES_LIMIT = 0.8
    PAPER_RIDGE = 0.1
    # Stands in for no ridge, so that collinear columns can be factorised.
    PAPER_JITTER = 1e-10


class V2:
    """What version 2 adds or replaces. Frozen in turn once it is released."""

    # --- The knockoff of maximum entropy
    # Each step costs a factorisation, and any step's result is valid, so large problems, past
    # this many values, take the smaller number of steps.
    ENTROPY_STEPS = (10, 4)
    LARGE_PROBLEM = 1024
    # A step goes this share of the way to its goal, or to the edge of the feasible region, which
    # this many Lanczos steps find. Whole steps would swing to and fro.
    REACH = 0.75
    LANCZOS_STEPS = 8
    # Single precision is enough up to this variance inflation.
    SINGLE_PRECISION_LIMIT = 1000.0

    # --- Who lends noise to whom
    # A series borrows from those of at least this share of its length, so little noise repeats.
    SHORTEST_LENDER = 0.5
    # Series longer than those that hold this share of the rows are served in pieces, or a few
    # rows would have to lend to all.
    LEAST_SUPPLY = 0.1
    # A feature's shifts stray from even spacing by about this share of the space between them,
    # so that they fall in step neither with another feature's nor with a season.
    SHIFT_JITTER = 0.5

    # --- From scores back to values
    # The cells of all look-up tables together, and the bounds for one table. At the upper bound
    # a cell is far narrower than the least noise, and a table still fits the processor's cache.
    ALL_CELLS = 2**23
    TABLE_CELLS = (2**10, 2**12)
    # The steps of a column share a table if their distributions differ by at most this many
    # times 1 / sqrt(rows), beyond the share of the rows that the ends of a sliding window explain.
    ALIKE_STEPS = 1.0
    MOST_END_SHARE = 0.1
    # Sorting is slow, so only this many steps are compared in full, and fill a shared table.
    COMPARED_STEPS = 6
    COMPARED_QUANTILES = 32

    # --- Category codes
    # Shrinks the other columns' covariance, so that near-duplicates do not decide the order.
    CODE_RIDGE = 0.01
    # The least gap between the scores of two levels, which keeps each level recognisable.
    LEVEL_GAP = 1e-4

    # --- Columns that are constant within each series
    # They count as such where a series has at least this many rows on average.
    ROWS_A_SERIES = 2
    # Their decoys follow the series' means of one other column for this many series.
    SERIES_A_MEAN = 4

    # The kernel step is handed this many evenly spaced rows, which is all that it reads.
    KERNEL_ROWS = 1536


class Kernel:
    """The search for G_j."""

    # The objective is quadratic in the rows, so it is estimated on small blocks of them.
    BLOCK_ROWS = 16
    BLOCKS_A_STEP = 8
    # Blocks to fit on, from the first two thirds of the rows, and to check on, from the rest.
    FIT_BLOCKS = 64
    CHECK_BLOCKS = 24
    # Each feature takes about a megabyte, and none depends on the others.
    FEATURES_AT_ONCE = 64
    # Enough for a median distance. Squared distances below TIED count as ties.
    BANDWIDTH_ROWS = 256
    TIED = 1e-4
    # The closed form is near the optimum, so a few large steps with a short memory suffice.
    MAX_STEPS = 40
    STEPS_A_CHECK = 4
    LEARNING_RATE = 0.04
    ADAM_BETAS = (0.6, 0.95)
    # The gain on held-out rows, in standard errors, for a feature to go on and to keep its G_j.
    PROGRESS = 1.0
    EVIDENCE = 3.0


class Checks:
    """When the diagnostics warn."""

    # Gaps between real features and decoys beyond these, and beyond chance, are warned of.
    LINK_LIMIT = 0.06
    MEMORY_LIMIT = 0.06
    CHANCE_ERRORS = 3.0
    # Only the newest steps of a long window are examined; the older ones are made alike.
    NEWEST_STEPS = 24
    # Links are measured to this many closest columns, which are those that could stand in.
    N_NEIGHBOURS = 3
    # Values are squashed at this many mean absolute deviations, so that no few rows decide.
    SQUASH_RANGE = 2.0
    # A feature that correlates with its decoy by more than this can hardly be found.
    TOO_CLOSE = 0.99
    # Features drift if they are this autocorrelated, and worth fewer independent rows than this.
    DRIFT_MEMORY = 0.9
    MIN_INDEPENDENT_ROWS = 30


class Storage:
    """How much is held at once."""

    # Copies of up to this many numbers are kept; those of more rows are made for each batch.
    CACHE_VALUES = 2**28
    # Rows are mirrored in chunks of about this many numbers, and at least this many rows.
    CHUNK_VALUES = 2**21
    MIN_CHUNK_ROWS = 256
    # Large arrays are worked on in pieces of about this many numbers, which stay in the cache.
    PIECE_VALUES = 2**18
    # A batch is solved in blocks of just this many rows, so that rounding cannot depend on its
    # size.
    BLOCK_ROWS = 128
