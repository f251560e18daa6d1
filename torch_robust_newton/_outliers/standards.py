"""The standards of proof that the detector's stages share, and the limits on their work."""

from statistics import NormalDist

GAUSSIAN = NormalDist()

# In standard errors. Chance goes beyond them once in 22, in 370 and in 16,000 times. The first
# chooses between like options, the second rejects a model, and the third overrules a safeguard.
SUGGESTIVE_Z, SIGNIFICANT_Z, DECISIVE_Z = 2.0, 3.0, 4.0
# The same as a gain in log-likelihood, by Wilks's theorem.
SUGGESTIVE_NATS, SIGNIFICANT_NATS, DECISIVE_NATS = (
    z * z / 2 for z in (SUGGESTIVE_Z, SIGNIFICANT_Z, DECISIVE_Z)
)

# The method is built for 30% bad rows. Among 200 rows, chance makes that more than this once in 20.
MAX_BAD_SHARE = 0.35
# The rows that a start counts on. Among 200, fewer are good once in 1,000 times.
MAJORITY_SHARE = 0.6

# Fewer rows than this show no pattern: even if all lie on one side, that is barely significant.
MIN_ROWS = 10
# Fewer cannot test a model: the spread of so many is known to within a tenth.
MIN_ROWS_FOR_TESTS = 50

# A choice matters if it raises the loss by this factor, which is an error 14% larger.
HARMFUL_FACTOR = 1.3
# In median residuals: grossly out, whatever the family. An exponential tail gets there once in a
# million rows.
GROSS = 20.0
# A common target is a floor or a ceiling if the mean rank of its rows' predictions is nearer to an
# end than to the middle.
END_RANK = 0.25

# The limits on work follow. More of it would cost time, and change little.

# An iteration that tests for its end gives up after so many rounds of refits.
MAX_ROUNDS = 8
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
