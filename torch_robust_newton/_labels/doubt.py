"""When `noise_rate="auto"` believes in noise.

On real tables a model is always a little off, and that can look like noise: of 166 untouched public
ones, a fitted rate gains 6 nats on about a tenth, and mostly does harm there.
"""

import math

import torch.nn.functional as F
from torch import Tensor

from .._rows.standards import SUGGESTIVE_NATS
from .estimate import Estimate, Evidence
from .model import Noise

# In nats of held-out likelihood: what a rate must gain to be used. Chance does so once in 4,000.
CLEAR_GAIN = 6.0
# Classes overlap if, even without noise, this share of one is mistaken, times their number to
# this power. An unlikely label is then no error. Both were set on those tables and on probes.
_MAX_OVERLAP = 0.095
_OVERLAP_POWER = 0.6
# A rate under this share of that overlap is in the nature of real labels. Without this, a probe
# finds noise in Fashion-MNIST's own.
_MIN_RATE_SHARE = 0.2
# A class is spared if its wrong labels fall short by so many standard errors more than the most
# that chance gives among the classes. Noise on two classes is then missed once in 75 times. At 2,
# the clean Titanic table passes for noisy, and its test loss rises by 31%.
_SPARED_Z = 1.3


def gain_of(evidence: Evidence, found: Estimate, logits: Tensor) -> float:
    """Over the likeliest scaling of these `logits` without noise."""
    clean = Noise.of(0.0, len(evidence.counts), logits)
    most = found.log_likelihood - evidence.at(logits, clean).log_likelihood
    if most < SUGGESTIVE_NATS:
        return most
    return found.log_likelihood - evidence.likeliest(logits, clean).log_likelihood


def is_beyond_doubt(evidence: Evidence, found: Estimate) -> bool:
    """Whether the classes would hardly overlap without the noise, and it spares none of them."""
    shares, weights, total = found.shares.T, evidence.weights, evidence.rows.sum
    classes, agreeing, members = (
        shares.shape[1],
        total(weights @ shares.square()),
        total(weights @ shares),
    )
    most = _MAX_OVERLAP * classes**_OVERLAP_POWER
    if evidence.counts.count_nonzero() == 1:  # pairs with the winner first have no classes
        return bool(1 - agreeing.sum() / members.sum() < most)
    most = min(most, float(found.noise.rates.mean()) / _MIN_RATE_SHARE)
    return bool(1 - (agreeing / members).nanmean() < most) and not _spares_a_class(evidence, found)


def _spares_a_class(evidence: Evidence, found: Estimate) -> bool:
    labels, rates, total = evidence.labels, found.noise.rates, evidence.rows.sum
    posterior = F.normalize(found.joint.T, p=1)
    expected = rates * total(evidence.weights @ posterior)
    wrong = total(evidence.weights @ posterior.scatter(1, labels[:, None], 0))
    chance = (_SPARED_Z + math.sqrt(2 * math.log(len(rates)))) * (expected * (1 - rates)).sqrt()
    return bool((wrong < expected - chance).any())
