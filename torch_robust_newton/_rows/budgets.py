"""How much work the judge does. More of it would cost time, and change little."""

# An iteration that tests for its end gives up after so many Newton steps, or rounds of refits.
MAX_STEPS, MAX_ROUNDS = 25, 8
# One that does not, since it only gives a start or a unit, takes this many rounds.
ROUGH_ROUNDS = 4
# A fit ends with this much left to gain, as a share of its loss or in nats. Weights cannot tell.
TOLERANCE = 1e-3

# Work on a table is done on this many cells at a time, which a CPU's cache holds.
BLOCK_CELLS = 2**17
# No more cells than this are copied only to be judged, or 32 MB.
MAX_HELD_CELLS = 2**22
# A matrix of this width is factored in milliseconds.
MAX_WIDTH = 1024

# Medians and spreads come from this many rows at least, which gives them to within a tenth.
MIN_SURVEY = 160
# What this many rows do not show is not sought in the others, which would double a fit's time.
TESTED_ROWS = 20_000
