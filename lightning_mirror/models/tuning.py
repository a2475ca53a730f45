"""SequenceModel. Adam moves all weights at one speed, so a term's scale sets how freely it fits."""

# By default, weight decay lets unused weights fade over this many epochs.
DECAY_EPOCHS = 8

# Beside the shortcuts, which see every lag, a recurrent backbone reads a long window as its newest
# steps and this many means of the older ones. Its cost grows with the steps, and its memory hardly.
RECENT_STEPS = 16
OLDER_MEANS = 16

# Lag filters have a weight for each step of the training windows, or for this many until those
# are known. Steps beyond a filter's reach share its oldest weight.
DEFAULT_LAGS = 64
# All filters start by fading at this rate a step.
FADING = 0.7
# A feature's own filter is v * (LINEAR + SPARSE * |v|): noise stays small, and a delay stands out.
FILTER_LINEAR = 0.5
FILTER_SPARSE = 16.0

# Curves are sums of waves over the softly bounded input, which levels off at about this many
# standard deviations. Quicker waves get less freedom, which makes curves smooth.
BULK = 1.5
N_WAVES = 5
CURVE_SCALE = 6.0

# Sums and pairs are learnt for at most this many outputs, and mixed for the rest.
MAX_HEADS = 4
PAIR_RANK = 8
# Pairs get this much freedom, and less past this many features.
PAIR_FREEDOM = 0.25
PAIR_FEATURES = 60

# With this many rows a feature, and a direction in which the features vary, each can afford a
# curve and a lag profile of its own. Uncorrelated features offer far more noise to fit.
ROWS_A_FEATURE = 36
ROWS_A_DIRECTION = 100
# The rows assumed until they are known, and the rows on which directions are counted.
USUAL_ROWS = 2160
SAMPLE_ROWS = 1024
