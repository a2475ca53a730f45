"""How select_features trains its own model, and how arrays are cut into batches."""

EPOCHS = 20
# With few rows a feature the model overfits sooner, and the scan has opened its gates already. So
# it gets fewer epochs, down to this many, at a learning rate that is higher by the root of that.
FEWEST_EPOCHS = 5
LEARNING_RATE = 5e-3
# Past this many steps a longer series adds time but hardly any power.
MAX_STEPS = 2000
# Fewer do behind a gate, which the scan has opened.
MAX_GATED_STEPS = 1500

# Batches are made small enough for this many steps an epoch, so that a small data set still
# trains in EPOCHS. A wide model gets fewer: its steps cost more, and its gates move faster.
STEPS_AN_EPOCH = 24
WIDE_STEPS_AN_EPOCH = 16
WIDE_FEATURES = 200
SMALLEST_BATCH = 8
USUAL_BATCH = 128
# Long series can afford larger batches, which see more rows within MAX_STEPS.
LONG_SERIES_ROWS = 50_000
LONG_SERIES_BATCH = 256
# A short last batch is noisy. It is dropped where an epoch has this many batches to spare it.
BATCHES_TO_DROP_LAST = 16
# Fewer validation rows than this say nothing of skill, and are better used for training.
MIN_HELD_OUT_ROWS = 10
