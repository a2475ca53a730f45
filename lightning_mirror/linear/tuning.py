"""The linear path's tuned constants."""

# Decoys

MIN_AUTOMATIC_DECOYS = 20
"""Twice what a single feature needs at level 0.1, and a lower level gets more. So one lucky decoy
cannot block a lone driver, and e-values, which work at half the level, can select it too. Many
more would lose weak features, each of which has to beat all of its own."""

MAX_DECOYS = 1000
"""Enough for a single feature at level 0.001."""

# Robust variances

LEVERAGE_CORRECTION = 2.0
"""The power of 1 / (1 - leverage) on a squared residual: 1 is HC2, 2 is HC3. Real series have
a few extreme rows that the fit bends towards, and HC3 is the more cautious about them."""

MAX_LEVERAGE = 0.999
"""A row that the fit passes through exactly has leverage 1, and would divide by zero."""

MAX_LEFT_OUT_LEVERAGE = 0.99
"""The same guard for the leave-one-out skill, where one such row would swamp the mean."""

# Collinearity

COLLINEAR = 1e-10
"""A column with less than this share of its variance left, given the others, adds nothing.
Forming X'X in double precision leaves little accuracy below it."""

MIN_COLLINEAR_WEIGHT = 1e-4
"""A column takes part in an exact relation if its weight there is above this, and not rounding."""

MAX_INFLATION = 1000
"""A feature whose variance the others inflate by more than this is listed as hard to find."""

FAMILY_P_VALUE = 1e-3
"""A family with no selected member gets an impact only if its joint F test is below this. Least
squares gives overlapping inputs large slopes by chance, and those would lead the report."""

MAX_FAMILY_IMPACT = 2.0
"""A family whose term varies more than this many times as much as the target itself is mostly
cancelled by other inputs, so its size says nothing, and is left out too."""

# The autoregression of the noise

MAX_ORDER = 8
"""The most lags. Each costs a few more simulations, and real residuals seldom need more."""

ROWS_PER_LAG = 20
"""The residual degrees of freedom that each lag needs, so that a short series gets a low order."""

MAX_PARTIAL = 0.995
"""Partial autocorrelations stay inside this, which keeps the process stationary."""

PROBE_VALUES = 60_000
"""Simulated noise values a correction, which fix an autocorrelation to about 0.004."""

MAX_PROBES = 64
"""The most simulated series, for short data, where the real residuals are the noisier part."""

BURN_IN = 200
"""Simulated steps that are thrown away, so that the noise has forgotten its start at zero."""

N_CORRECTIONS = 12
"""The most steps towards a process whose residuals look like the real ones."""

CORRECTION_TOLERANCE = 0.1
"""The steps stop when the gap is this share of what sampling error alone would give."""

STEP_POWER = 0.75
MIN_STEP_SHARE = 0.4
"""A regression that leaves a share s of the degrees of freedom passes on only part of a change
in the noise, so a step is enlarged by 1 / max(s, MIN_STEP_SHARE) ** STEP_POWER. The floor and a
power below 1 keep it from overshooting."""

# Screening a wide design

WIDE = 0.75
"""With more columns a row than this, least squares has too little power, and the screen starts."""

MIN_GAP = 10
"""Rows left out between the screen's half and the test's, so that their noise is unrelated."""

BUDGET = 0.5
"""The share of the second half's rows that the surviving columns may fill."""

MIN_CHUNK_ROWS = 20
"""The fewest rows that a screen is run on."""

FALSE_ENTRY = 0.1
"""The chance that a null group passes the penalty, were it independent of the others. It is
generous: a null that survives costs a little power, and a true feature lost voids the FDR."""

MAX_ITERATIONS = 300
TOLERANCE = 1e-2
"""The group lasso only ranks features, so it may stop early: after this many steps, or when its
gradient is this share of the noise's size."""

MIN_NOISE_SIZE = 0.01
"""The penalty follows the residual's size down to this share of the target's. Without a floor an
exact fit would have no penalty."""

STEP_GROWTH = 1.1
"""The solver's step grows by this after each success, to recover from earlier halvings."""

# The check for curves

CURVE_FALSE_ALARM = 0.02
"""At most this share of truly linear targets draw the warning, by Bonferroni's bound. The bends
overlap, so far fewer do."""

KNOT_QUANTILES = (0.0, 0.1, 0.5, 0.9, 1.0)
"""A bend is an input clipped between two neighbouring quantiles. Together they make any broken
line with these corners, whatever the input's skew."""

KNOT_ROWS = 500
"""Rows enough to place the corners."""

FADING_RATES = (0.6, 0.8, 0.93)
"""Means of a window whose weights fade by these factors a step are bent too, for effects that
are spread over about 2, 5 and 14 lags."""

MAX_BENT_COLUMNS = 24
"""The columns that are looked at. Those that the fit leans on come first, as both a curved input
and its stand-ins are among them."""

N_EXACT_BENDS = 32
"""The bends that are tested exactly, at the cost of one more solve each."""

MIN_NEW_SHARE = 1e-6
"""A bend with less of its variance outside the linear model is already in it, as where a user
supplies both an input and its positive part."""

# The held-out comparison

HELD_OUT_SHARE = 0.2
"""The last fifth of the rows is scored."""

MIN_HELD_OUT_ROWS = 10
"""With fewer rows on either side, errors would say nothing, and none are reported."""

RIDGE_PENALTIES = (30.0, 1.0, 0.03, 1e-3, 1e-5, 1e-8)
"""Penalties a row, on standardised inputs, from nearly a constant to nearly least squares. Each
costs one factorisation, and the forecast changes little between neighbours."""
