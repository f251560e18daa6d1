"""The noise rates under which some labels are likeliest, given a model's logits.

A model that has heard wrong labels is too unsure, so the logits are scaled along with the rates.
Where classes merely overlap, mistakes die out as the model gets surer. Under noise they level off.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._newton.stepper import MAX_STEPS
from ..._tools.numerics import epsilon
from ..._tools.statistics import positive, ranks
from ..standards import SUGGESTIVE_NATS
from .noise import Noise

# A step that promises less than this many nats ends the search. That is a fifth of a standard
# error.
_TOLERANCE = 0.02
# Rates stay within this share of those at which labels would say nothing.
_MAX_SHARE = 0.9
# With more classes, a sample has under one row for every three pairs of them. Confusions are then
# taken as equally likely.
MAX_COUNTED_CLASSES = 128
# On real tables a model is always a little off, and that can look like noise: of 166 untouched
# public ones, a fitted rate gains this many nats of held-out likelihood on about a tenth, and
# mostly does harm there. So "auto" asks for that, which chance gives once in 4,000, and for more.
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


@dataclass(frozen=True)
class NoiseFit:
    """Under this `noise`, the labels have their greatest `log_likelihood` with these `logits`.

    `shares` are the chances of each true class, and `joint` those of that and the label: (k, n).
    """

    noise: Noise
    logits: Tensor
    log_likelihood: float
    shares: Tensor
    joint: Tensor


@dataclass(frozen=True)
class Evidence:
    """Some `labels`, and 1 for each that counts. `total` adds a sum up over all ranks' labels."""

    labels: Tensor
    weights: Tensor
    counts: Tensor
    total: Callable[[Tensor], Tensor]

    @classmethod
    def of(
        cls, labels: Tensor, weights: Tensor, classes: int, total: Callable = Tensor.detach
    ) -> "Evidence":
        counts = total(weights.new_zeros(classes).index_add_(0, labels, weights))
        return cls(labels, weights, counts, total)

    def posterior(self, found: NoiseFit) -> Tensor:
        """The chance that each label is right."""
        return (found.joint.gather(0, self.labels[None])[0] / found.joint.sum(dim=0)).nan_to_num(1)

    def at(self, logits: Tensor, noise: Noise) -> NoiseFit:
        # With the classes first, since sums over a short last dimension are slow.
        by_class = logits.T.contiguous()
        shares = by_class.softmax(dim=0)
        joint = shares * self._transitions(noise)
        logs = positive(joint.sum(dim=0)).log()
        return NoiseFit(noise, by_class.T, float(self.total(self.weights @ logs)), shares, joint)

    def _transitions(self, noise: Noise) -> Tensor:
        """The chance of each row's label under each true class: (classes, n)."""
        classes = torch.arange(len(self.counts), device=self.labels.device)
        return noise.transitions(classes).T.gather(1, self.labels.expand(len(classes), -1))

    def likeliest(self, logits: Tensor, noise: Noise) -> NoiseFit:
        """By the scoring method of Berndt, Hall, Hall and Hausman (1974), from that `noise`."""
        found = self.at(logits, noise)
        for _ in range(MAX_STEPS):
            step, gain = self._step(found)
            while gain > _TOLERANCE:
                trial = self._after(found, step)
                if trial.log_likelihood > found.log_likelihood:
                    break
                step, gain = step / 4, gain / 4
            else:
                break
            found = trial
        return found

    def with_confusions(self, found: NoiseFit) -> NoiseFit:
        """With wrong labels going where the model's mistakes do, if that is clearly likelier."""
        classes = len(self.counts)
        if not 2 < classes <= MAX_COUNTED_CLASSES:
            return found
        counted = self.total(count_mistakes(found.logits, self.labels, self.weights))
        other = self.likeliest(found.logits, replace(found.noise, confusions=shares_of(counted)))
        # By Akaike's criterion. Logits that were fitted under confusions could not overrule those.
        is_likelier = other.log_likelihood - found.log_likelihood > classes * (classes - 2)
        return other if is_likelier or found.noise.confusions is not None else found

    def _step(self, found: NoiseFit) -> tuple[Tensor, float]:
        """In the logarithm of the logits' scale, their shift, and the rates. Then its gain."""
        scores = self.scores(found)
        weighted = scores * self.weights
        sums = self.total(torch.cat([weighted.sum(dim=1)[None], weighted @ scores.T]))
        gradient, information = sums[0], sums[1:]
        rates, most = self._rates(found.noise)
        is_held = ((rates <= 0) & (gradient[2:] < 0)) | ((rates >= most) & (gradient[2:] > 0))
        is_free = F.pad(~is_held, (2, 0), value=True) & (information.diagonal() > 0)
        matrix = information * is_free * is_free[:, None] + (~is_free).diag()
        matrix.diagonal().mul_(1 + epsilon(matrix) ** 0.5)
        step = torch.linalg.solve_ex(matrix, gradient * is_free).result.nan_to_num(0, 0, 0)
        step = step / step[:2].abs().max().clamp_min(1)
        return step, float(step @ gradient) / 2

    def scores(self, found: NoiseFit) -> Tensor:
        """The derivatives of each label's log-likelihood, in the order of a step: (parts, n)."""
        noise, shares = found.noise, found.shares
        chances = found.joint.sum(dim=0).clamp_min(epsilon(shares) ** 2)
        pulls = found.joint / chances - shares
        by_scale = (pulls * found.logits.T).sum(dim=0, keepdim=True)
        # With one label alone, as for pairs with the winner first, a shift would explain them all.
        by_shift = pulls[-1:] * (len(self.counts) == 2) * self.counts.all()
        always_wrong = self._transitions(replace(noise, rates=torch.ones_like(noise.rates)))
        by_rates = noise.fitted @ (shares * always_wrong.scatter_(0, self.labels[None], -1))
        return torch.cat([by_scale, by_shift, by_rates / chances])

    def _after(self, found: NoiseFit, step: Tensor) -> NoiseFit:
        logits = found.logits * step[0].exp()
        logits[:, -1] += step[1]
        rates, most = self._rates(found.noise)
        return self.at(logits, found.noise.moved((rates + step[2:]).clamp(0 * most, most) - rates))

    def _rates(self, noise: Noise) -> tuple[Tensor, Tensor]:
        """Those that are fitted, and the most that they may be."""
        members, classes = noise.fitted.sum(dim=1), len(noise.rates)
        given = noise.rates @ (1 - noise.fitted.sum(dim=0))
        useless = (1 - given) / members.sum() if classes == 2 else 1 - 1 / classes
        return noise.fitted @ noise.rates / members, _MAX_SHARE * useless * torch.ones_like(members)


def count_mistakes(logits: Tensor, labels: Tensor, weights: Tensor) -> Tensor:
    """How often each predicted class came with each other label, the surer rows counting more."""
    classes = logits.shape[1]
    confidence, predicted = logits.softmax(dim=1).max(dim=1)
    table = logits.new_zeros(classes**2)
    table.index_add_(0, predicted * classes + labels, weights * confidence.square())
    return table.view(classes, classes).fill_diagonal_(0)


def shares_of(mistakes: Tensor) -> Tensor:
    """`Noise.confusions`, by Laplace's rule."""
    counts = (mistakes + 1).fill_diagonal_(0)
    return counts / counts.sum(dim=1, keepdim=True)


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
