"""How a trained model is explained."""

# Rows that are drawn together and serve as each other's background. Blocks are shared out
# among the ranks, so this is part of what a seed means.
BLOCK_ROWS = 256
# More rows than this no longer change a statistic.
MAX_ROWS = 25_600
# Without a scan, a statistic is weighted by the distance between its copies, to this power. Less
# gives a little more power; more gives selections that differ less between seeds.
DISTANCE_POWER = 0.4

# The paper's smooth takes this share of the rows as neighbours. It is fitted at this many
# quantiles, and on at most this many rows, since each costs a forward pass for every feature.
SMOOTHING_SPAN = 0.3
SMOOTHING_ANCHORS = 32
SMOOTHING_ROWS = 5_120
# Baselines for the Captum methods that need several.
CAPTUM_BASELINES = 16

# Skill is measured on at most this many evenly spaced rows: held out, and trained on.
SKILL_ROWS = 5_120
FITTED_SKILL_ROWS = 512
# A model that removes no more of a constant's held-out loss than this has learnt nothing.
NO_SKILL = 0.02
# Up to this skill, one that does this much better on its training rows has overfitted.
FAIR_SKILL = 0.25
OVERFIT_GAP = 0.4
