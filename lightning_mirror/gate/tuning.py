"""How the gate learns. A checkpoint resumes under the rule that it was started with."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class GateTuning:
    """The defaults are those of recipe 1, which stored checkpoints need: never change them."""

    # Slow gates give steadier selections.
    slowest_rate: float = 0.007
    fastest_rate: float = 0.02
    # A short run needs a faster gate, so that rate times steps still comes to this.
    rate_times_steps: float = 3.4
    # Past this many features the rate grows with their number, as a wide model overfits sooner.
    few_features: int = 200
    # Adam's decay of the mean gradient, and of the mean squared gradient.
    momentum_decay: float = 0.9
    variance_decay: float = 0.99
    # An open gate must lower the loss by (base + crowding * total opening) * loss / rows. That
    # is firm while many are open and the model could overfit, and mild afterwards.
    base_penalty: float = 8.0
    crowding_penalty: float = 0.15
    # The penalty rises from zero over this share of training, within these numbers of steps.
    warm_up_share: float = 0.25
    fewest_warm_up_steps: int = 80
    most_warm_up_steps: int = 300
    # Behind a shut gate a model learns nothing, so at first no gate may close below this...
    least_opening: float = 0.25
    # ...or, in a wide model, below its equal share of this total.
    least_total_opening: float = 10.0
    # That floor lasts for this many warm-ups, and for no more than this share of training.
    floor_warm_ups: float = 3.0
    floor_share: float = 0.75
    # It fades out over the last one of this many equal parts of that time.
    floor_parts: float = 3.0


# A gate that starts from a scan learns from a share of the steps, spread over the whole fit: enough
# for this many updates, and to see each row this many times. More would only cost time.
UPDATES = 250
PASSES = 2
# And at least this share, since a fit that is set to run long often stops early.
LEAST_SHARE = 0.2

# A gate keeps this share of the scan's weights, since a model may be slow to learn a late effect,
# or stop early. Training shares out the rest.
HOLD = 0.7
# Only the part of a copy's lead above this is held, so that a gate without evidence can tie.
LEAST_LEAD = 0.012
# Opening a gate must lower the loss by this, times the scan's odds against the feature, times
# loss / rows. The odds count in full, as a model magnifies a faint input, and its gradient with it.
DOUBT_PENALTY = 50.0
# A weight on its floor stores up to this many steps of pressure, so noise alone cannot lift it.
SLACK_STEPS = 10

# The weight of the newest step in the running loss, to which the penalty is scaled.
LOSS_SMOOTHING = 0.05
# A loss that goes below zero is taken for a log-likelihood, whose natural scale this is.
LIKELIHOOD_SCALE = 0.5
# Learning rates fall in a line over the second half of training, to this share of their start.
FINAL_RATE_SHARE = 0.04
