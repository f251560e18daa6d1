"""When `noise_rate="auto"` believes in noise.

On real tables a model is always a little off, and that can look like noise: of 166 untouched public
ones, a fitted rate gains 6 nats on about a tenth, and mostly does harm there.
"""

import torch
from torch import Tensor

from ..._tools.statistics import ranks
from ..standards import SUGGESTIVE_NATS
from .estimate import Evidence, NoiseFit
from .noise import Noise

# In nats of held-out likelihood: what a rate must gain to be used. Chance does so once in 4,000.
CLEAR_GAIN = 6.0
# Classes overlap if, even without noise, this share of one is mistaken, times their number to
# this power. An unlikely label is then no error. Both were set on those tables and on probes.
_MAX_OVERLAP = 0.095
_OVERLAP_POWER = 0.6
# A rate under this share of that overlap is in the nature of real labels. Without this, a probe
# finds noise in Fashion-MNIST's own.
_MIN_RATE_SHARE = 0.2
# Mistakes are counted in so many grades of the model's confidence in each class.
_GRADES = 5
# In standard errors. In the census, injected noise stays under 2, and clean tables that pass for
# noisy are over 11.
_MAX_MISFIT = 7.0
# The test of those counts weighs no more rows than this, or it would notice what does no harm.
_MAX_TESTED_ROWS = 3000


def gain_of(evidence: Evidence, found: NoiseFit, logits: Tensor) -> float:
    """Over the likeliest scaling of these `logits` without noise."""
    clean = Noise.of(0.0, len(evidence.counts), logits)
    most = found.log_likelihood - evidence.at(logits, clean).log_likelihood
    if most < SUGGESTIVE_NATS:
        return most
    return found.log_likelihood - evidence.likeliest(logits, clean).log_likelihood


def is_beyond_doubt(evidence: Evidence, found: NoiseFit) -> bool:
    """Whether the classes would hardly overlap without the noise, and it strikes at random."""
    shares, classes = found.shares, len(found.shares)
    agreeing, members = shares.square() @ evidence.weights, shares @ evidence.weights
    most = _MAX_OVERLAP * classes**_OVERLAP_POWER
    if evidence.counts.count_nonzero() == 1:  # pairs with the winner first have no classes
        return bool(1 - agreeing.sum() / members.sum() < most)
    most = min(most, float(found.noise.rates.mean()) / _MIN_RATE_SHARE)
    return bool(1 - (agreeing / members).nanmean() < most) and _strikes_at_random(evidence, found)


def _strikes_at_random(evidence: Evidence, found: NoiseFit) -> bool:
    """Hosmer and Lemeshow's test of the fit. A model that is off errs more in some places."""
    top = found.logits.topk(2)
    predicted, margins, weights = top.indices[:, 0], -top.values.diff()[:, 0], evidence.weights
    grades = (_GRADES * ranks(margins, weights > 0)).long().clamp_max(_GRADES - 1)
    cells = predicted * _GRADES + grades
    expected = 1 - (found.shares.T * found.noise.transitions(predicted)).sum(dim=1)
    terms = torch.stack(
        [(predicted != evidence.labels) * 1.0 - expected, expected * (1 - expected)]
    )
    excess, variance = terms.new_zeros(2, _GRADES * len(evidence.counts)).index_add_(
        1, cells, terms * weights
    )
    squares, count = (excess.square() / (variance + 1)).sum(), variance.count_nonzero()
    share = (_MAX_TESTED_ROWS / evidence.counts.sum()).clamp_max(1)
    # Gross errors are no misfit. They add half to the mistakes in several classes' surest grade.
    are_gross = (2 * excess > variance)[_GRADES - 1 :: _GRADES].sum() > 1
    return bool(are_gross | (share * (squares - count) < _MAX_MISFIT * (2 * count).sqrt()))
