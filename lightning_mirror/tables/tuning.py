"""How much evidence the reader wants before it recognises something in a table."""

# --- Files ---

# Rows read to find the separator and the header. Long preambles take up to half of them.
HEAD_ROWS = 300
# Rows of units or labels between the names and the data. Loggers write up to four.
MAX_UNIT_ROWS = 4
# A sheet or a block with fewer rows is a cover page or a list of settings, and not the table.
MIN_TABLE_ROWS = 20
# A row of this many years or dates in order is a header: measurements do not line up so.
MIN_PERIOD_COLUMNS = 6
# Parsing holds this many copies of the text, and for each cell two pointers and a few copies of
# its value. With cells of ordinary length, that comes to BYTES_A_BYTE for each byte of the file.
TEXT_COPIES = 3
BYTES_A_BYTE = 7
BYTES_A_CELL = 40

# --- Columns ---

# The share of a column's cells that settles its kind. The rest are then mistakes to point out.
MOSTLY = 0.8
# Whole numbers with more values than this are measurements, and not the codes of labels.
MAX_CODED_LABELS = 20
# A text column with more values is not tested: each value costs a column at every lag.
MAX_LEVELS = 50

# --- Missing codes ---

# A value such as -99.99 is judged by how densely this many of its nearest values lie.
CODE_NEIGHBOURS = 10
# It is a code if its count has less than this chance at that density: small enough for a table
# of hundreds of columns to draw no false warning.
CODE_CHANCE = 1e-4
# The chance that is enough once another column has shown the value to be a code.
KNOWN_CODE_CHANCE = 0.05
# Prices and rounded readings heap on some values. Among other values a code must be this many
# times as frequent as any neighbour; beyond them, this many of their spacings away.
CODE_CONTRAST = 3

# --- Time ---

# A step this many times the usual one is a gap: above uneven months, below one missing row.
GAP = 1.5
# The longest regular closure of a large exchange (the lunar new year), in working days.
MAX_HOLIDAY_DAYS = 6
# No calendar closes on a greater share of its working days. More than that is missing data.
MAX_HOLIDAY_SHARE = 0.12
# A break between the same two times of day is a timetable's if this share of the days have it.
# In UTC, a market keeps its winter hours on a third of its nights, and a fifth are weekends.
BREAK_SHARE = 0.2
MIN_BREAKS = 4
# Undated rows at the end that are taken for totals and remarks.
MAX_FOOTER_ROWS = 5
# The share of a counter's steps that must be equal. Deleted rows make the others.
EVEN_STEPS = 0.9
# Fewer rows, or shorter stretches between restarts, can count up by chance.
MIN_COUNTED_ROWS = 20
MIN_STRETCH_ROWS = 4
# In a panel at least this share of the rows repeat a time. Fewer are duplicated records.
PANEL_REPEATS = 0.2
# A column of series labels fills at least this share of the grid of labels by times, unless the
# rows are sorted by it. A measurement, which tells rows apart by chance, fills less.
PANEL_DENSITY = 0.3
