"""The linear path's tuned constants."""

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
