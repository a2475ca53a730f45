"""How order, calendars, padding and codes are recognised, all without the target.

These settle which decoys a seed gives under recipe 2. Once released, they need a new recipe.
"""

# Rows are taken to be in order, or in reverse, if this share overlap their neighbour.
ORDERED_SHARE = 0.9
# Where nearly all rows overlap in memory, the rest are borders and nothing is hashed.
CONSECUTIVE_SHARE = 0.98
# An overlap proves something only while this share of the windows differ in that part.
DISTINCT_SHARE = 0.8
# An order counts as recovered if this share of the windows have found the one that follows them.
LINKED_SHARE = 0.5
# Windows whose steps correlate above the first figure, while rows correlate below the second,
# may have been shuffled.
WINDOW_MEMORY = 0.5
ROW_MEMORY = 0.1

# A calendar is sought in this many steps.
CALENDAR_STEPS = 20_000
# Its next value follows from the last two in this share of its changes. Gaps cause the rest.
SUCCESSOR_SHARE = 0.9
# In this share of its spells, a value lasts as long as it usually does...
REGULAR_SHARE = 0.75
# ...give or take this much, which allows for months of 28 days and for missing hours.
SPELL_TOLERANCE = 0.12
# A cycle shows in no fewer spells than this, and a steady count in no fewer than the second.
FEWEST_CYCLE_SPELLS = 8
FEWEST_COUNT_SPELLS = 3
# Values this close, as a share of the column's range, are the same value.
SAME_VALUE = 1e-4

# Padding is sought in this many rows, and must fill at least this share of them.
PADDING_ROWS = 2_000
PADDED_SHARE = 0.005
# A step is padding if this share of its columns hold their fill value. A counter may run on.
FILLED_COLUMNS = 0.8
# Real steps can equal the fill by chance, in at most this share of the rows that show it.
STRAY_SHARE = 0.05
