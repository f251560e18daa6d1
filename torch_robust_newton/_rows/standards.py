"""The standards of proof that all parts of the judge share. Each follows from an error rate."""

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
