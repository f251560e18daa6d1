"""Weights for class labels, from a running estimate of how they go wrong.

A class that is set aside before it is learned would never be learned. So each class keeps its total
gradient weight, and may lose only so many of its labels.
"""

from dataclasses import dataclass, replace

import torch
import torch.nn.functional as F
from torch import Tensor

from .._outliers.labels.estimate import MAX_COUNTED_CLASSES, count_mistakes
from .._outliers.labels.noise import (
    FIRST_RATE,
    Noise,
    NoiseRate,
    check_noise_rate,
    is_per_class,
    noisy_losses,
)
from .._outliers.standards import MIN_ROWS
from .._tools.statistics import moved
from .batches import WINDOW, Weights, sampled_rows
from .grid import (
    INVERSE_TEMPERATURES,
    MIN_RATE,
    RATES,
    chances,
    draws_of,
    grid_evidence,
    likeliest,
)

# The exponent of the generalized cross-entropy per unit of noise rate, and its onset: it grows as
# that power of the share of right labels that are learned, since wrong ones are learned after them.
# Without it, more labels are misjudged (tests/training/test_adamw.py). With an onset of 2, real
# wrong labels cost half a point more accuracy.
_DISCOUNT = 4.0, 13
# Steps on all the rows lack the noise of small batches, and learn single labels far sooner. With
# the other values, a fifth of labels flipped to the next class give 20% test error
# (tests/training/test_networks.py).
_FULL_BATCH_DISCOUNT = 6.0, 2
# A network that learns wrong labels by heart shows ever less noise. So the rate falls no faster
# than this power of the number of batches, which still lets a false start pass in a long run.
_FORGETTING = 0.25
# Both that and the calibration of the logits set in between these shares of right labels learned.
# A weaker model shows noise in clean labels too, and sets the hard ones aside.
_SKILL = 0.6, 0.75
# The logits are calibrated in full from this rate on. A lower one is often a false start, on which
# that would set hard rows aside (tests/training/test_adamw.py).
_CLEAR_RATE = 1 / 3
# A network changes ever more slowly. After so many rows, a falling share of its batches is learned
# from, which takes about a quarter off a small network's step.
_YOUTH, _MIN_SHARE = 2 * WINDOW, 1 / 16
# Each class's sums are over about this many of its latest labels. That gives a mean posterior to
# within 0.035.
_CLASS_WINDOW = 200
# Noise strikes all classes. So one that would lose more than this many times the share of wrong
# labels has a part that the model has yet to learn, and is judged only so far that it loses that.
# Without this, rare positives get 14 times the test loss (tests/training/test_no_harm.py).
_MAX_LOSS = 2.0
# Under this mean posterior, the model rejects a class as a whole.
_REJECTED = 0.1


@dataclass(frozen=True)
class Labels:
    """One batch. Each tensor has shape (n, *tags), and `logits` have the classes after that.

    Attributes:
        losses: Minus the logarithm of each label's probability under the logits.
        counted: Which labels to judge. The others need only be valid indices.
        given: The user's `noise_rate`.
        rows: Those that the logits are of, if not all.
    """

    logits: Tensor
    labels: Tensor
    losses: Tensor
    counted: Tensor
    given: NoiseRate = "auto"
    rows: slice | None = None

    @property
    def has_many_classes(self) -> bool:
        """Then a pass over all logits is costly, and the losses stand in for them."""
        return self.logits.shape[-1] > MAX_COUNTED_CLASSES

    def resumed(self, last: object) -> "LabelHistory":
        """The `last` history if it suits this batch, or else a blank one."""
        (*tags, classes), zeros = (shape := self.logits.shape[1:]), self.losses.new_zeros
        if not (isinstance(last, LabelHistory) and last.shape == shape):
            check_noise_rate(self.given, classes)
            last = LabelHistory(
                evidence=zeros(len(RATES), len(INVERSE_TEMPERATURES), *tags),
                mistakes=zeros(classes, classes) if 2 < classes <= MAX_COUNTED_CLASSES else None,
                agreement=zeros(2, *tags),
                rate=zeros(tags),
                exponent=zeros(tags),
                class_sums=zeros(3, *shape),
            )
        history = last if last.rate.to(self.losses) is last.rate else moved(last, self.losses)
        if isinstance(self.given, str | tuple | list):
            return history
        return replace(history, rate=zeros(tags) + self.given / history.miss_share)

    def predictions(self, places: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """At these places among all labels: the label, the likeliest class, and its probability."""
        logits = self.logits.flatten(0, -2)[places].to(self.losses)
        top, predicted = logits.max(dim=1)
        # In place, on that copy: a second one would raise a language model's peak by a third.
        confidence = 1 / logits.sub_(top[:, None]).exp_().sum(dim=1)
        return self.labels.take(places), predicted, confidence

    def sampled(self, batches: int, is_full_batch: bool = False) -> "Labels":
        """With only the logits that the rate is learned from."""
        if self.rows:
            return self
        rows = sampled_rows(self.logits, batches, is_full_batch)
        return replace(self, logits=self.logits[rows].clone(), rows=rows)

    def finite_logits(self) -> Tensor:
        """A logit of -inf rules its class out. The others that are not finite do not count."""
        return self.logits.to(self.losses).nan_to_num(0, 0).clamp_(-1e4, 1e4)


@dataclass(frozen=True)
class LabelHistory:
    """Fading sums over the latest rows, and the noise that they show. It holds no row.

    Attributes:
        evidence: The log-likelihood of each kind of noise.
        agreement: The number of labels that the model agreed with, and of all: (2, *tags).
        rate: For each tag, the share of its labels that are drawn at random.
        exponent: That of the generalized cross-entropy, for each tag.
        class_sums: For each class, the number of labels, and their sums of posterior and of
            gradient weight: (3, *tags, classes). With a rate for each class, the first is the
            expected number of its rows.
        mistakes: Which classes were taken for which, if there are few enough.
        draws: The chances of random labels that follow from those.
        factor: What the logits are multiplied by before they judge a label: (*tags, 1).
        batches: How many have been seen.
    """

    evidence: Tensor
    agreement: Tensor
    rate: Tensor
    exponent: Tensor
    class_sums: Tensor
    mistakes: Tensor | None = None
    draws: Tensor | None = None
    factor: Tensor | float = 1.0
    batches: int = 0

    @property
    def shape(self) -> torch.Size:
        """That of one row's logits."""
        return self.class_sums.shape[1:]

    @property
    def noise_rate(self) -> Tensor:
        """The share of wrong labels."""
        return self.rate.mean() * self.miss_share

    @property
    def miss_share(self) -> float:
        """The share of random labels that are wrong: one in K is right by chance."""
        return 1 - 1 / self.shape[-1]

    def after(self, batch: Labels, is_full_batch: bool = False) -> "LabelHistory":
        """With `is_full_batch`, what the rows said of an earlier fit is forgotten."""
        seen = 0 if is_full_batch else self.batches * len(batch.labels)
        share = min(1, max(_MIN_SHARE, _YOUTH / (seen + 1)))
        # The golden ratio spreads the chosen batches evenly, whatever the length of an epoch.
        if self.batches * 0.618034 % 1 >= share:
            return replace(self, batches=self.batches + 1)
        history = self._with_rate(batch.sampled(self.batches, is_full_batch), is_full_batch, share)
        terms = history._terms(batch).where(batch.counted, 0)
        sums = self.class_sums * (_CLASS_WINDOW / self.class_sums[0]).clamp_max(not is_full_batch)
        if is_per_class(batch.given):  # a step of expectation-maximization counts the rows
            transitions = self.by_class(batch.given).transitions(batch.labels)
            truths = F.normalize(batch.finite_logits().softmax(dim=-1) * transitions, 1, dim=-1)
            sums[0] += (truths * batch.counted[..., None]).sum(dim=0)
            terms[0] = 0
        sums.view(3, -1).index_add_(1, self._classes(batch).flatten(), terms.flatten(1))
        return replace(history, class_sums=sums)

    def weigh(self, batch: Labels) -> Weights:
        terms = self._terms(batch)
        if not is_per_class(batch.given):
            # Each label counts among its class's, or a rare class would have none.
            counts, posteriors, gradients = (
                terms + self.class_sums.flatten(1)[:, self._classes(batch)]
            )
            allowed = _MAX_LOSS * self.miss_share * self.rate * counts
            recognition = (allowed / (counts - posteriors)).nan_to_num_(1).clamp_(0, 1)
            ones = terms[0]
            terms = ones.lerp(terms, recognition)
            terms[2].div_(ones.lerp(gradients / counts, recognition))
        return Weights(*terms[1:].where(batch.counted, 1))

    def scores(self, batch: Labels) -> Tensor:
        return batch.losses

    def robust_losses(self, batch: Labels) -> tuple[Tensor, Tensor]:
        """Minus the log-likelihood of the labels under the noise, and where that applies."""
        if is_per_class(batch.given):
            parts = self.by_class(batch.given).chances(batch.finite_logits(), batch.labels)
            return noisy_losses(batch.losses, *parts), batch.counted
        through_model, drawn = (-self.rate).log1p() - batch.losses, self._chances(batch, 1)[1]
        return -through_model.logaddexp((self.rate * drawn).log()), batch.counted

    def by_class(self, given: NoiseRate) -> Noise:
        """The tags share these rates."""
        classes = self.shape[-1]
        noise = Noise.of(given, classes, self.rate)
        members, right, _ = self.class_sums.reshape(3, -1, classes).sum(dim=1)
        # The first guess counts as a few rows.
        rates = (members - right + FIRST_RATE * MIN_ROWS) / (members + MIN_ROWS)
        return noise.moved(noise.fitted @ (rates.clamp(0, self.miss_share) - noise.rates))

    def rejected_target(self) -> tuple[Tensor, Tensor]:
        """Whether the model rejects a class as a whole, and which."""
        counts, posteriors, _ = self.class_sums.flatten(1)
        found, place = ((counts > _CLASS_WINDOW / 2) & (posteriors < _REJECTED * counts)).max(dim=0)
        return found, place % self.shape[-1]

    def _with_rate(self, batch: Labels, is_full_batch: bool, share: float) -> "LabelHistory":
        logits, labels = batch.finite_logits(), batch.labels[batch.rows]
        counts, mistakes = batch.counted[batch.rows].to(logits), self.mistakes
        sums = torch.stack([counts * (logits.argmax(dim=-1) == labels), counts]).sum(dim=1)
        fading = (1 - sums[1] / WINDOW).clamp_min(0) * (not is_full_batch)
        # By earlier mistakes alone: these rows' own would always explain them.
        evidence = grid_evidence(logits, labels, counts, self.draws)
        evidence, agreement = evidence + fading * self.evidence, sums + fading * self.agreement
        if mistakes is not None:
            mistakes = fading * mistakes + count_mistakes(logits, labels, counts)
        found, factor = likeliest(evidence, needs_proof=batch.given != "estimate")
        rate = found if isinstance(batch.given, str) else self.rate
        # A model that knows only half the classes takes the rest for noise, which is no skill.
        right = 1 - rate.clamp_max(_CLEAR_RATE) * self.miss_share
        learned = (agreement[0] / (agreement[1] + 1) / right).clamp_max(1)
        skill = ((learned - _SKILL[0]) / (_SKILL[1] - _SKILL[0])).clamp(0, 1)
        held = skill * self.rate * (1 - _FORGETTING / (share * self.batches + 1))
        # A low rate is not held: a CNN finds one in Fashion-MNIST's own labels for a while.
        rate = rate.maximum(held.hardshrink(3 * MIN_RATE))
        discount, onset = _FULL_BATCH_DISCOUNT if is_full_batch else _DISCOUNT
        return replace(
            self,
            evidence=evidence,
            agreement=agreement,
            rate=rate,
            exponent=discount * rate * learned**onset,
            mistakes=mistakes,
            draws=None if mistakes is None else draws_of(mistakes),
            # A pretrained model ranks the classes well long before its logits have grown.
            factor=factor.clamp_min(1).pow((skill * found / _CLEAR_RATE).clamp_max(1))[..., None],
            batches=self.batches + 1,
        )

    def _terms(self, batch: Labels) -> Tensor:
        """For each label: 1, the chance that it came from the model, and its gradient weight."""
        if is_per_class(batch.given):
            noise = self.by_class(batch.given)
            posterior, gradient = noise.weights(batch.finite_logits(), batch.labels, batch.losses)
        else:
            own, drawn = self._chances(batch, self.factor)
            posterior = ((1 - self.rate) * own / own.lerp(drawn, self.rate)).nan_to_num_(1)
            # A wrong label that is half learned vouches for itself. So unsure labels count less, as
            # in Zhang and Sabuncu's generalized cross-entropy (2018).
            gradient = posterior * own**self.exponent
        return torch.stack([torch.ones_like(posterior), posterior, gradient])

    def _chances(self, batch: Labels, factor: Tensor | float) -> tuple[Tensor, Tensor]:
        if batch.has_many_classes:
            return (-batch.losses).exp(), batch.losses.new_full((), 1 / self.shape[-1])
        return chances(factor * batch.finite_logits(), batch.labels, self.draws)

    def _classes(self, batch: Labels) -> Tensor:
        """Each label's place among the classes of all tags."""
        if len(self.shape) == 1:
            return batch.labels
        return batch.labels + self.shape[-1] * torch.arange(self.shape[0], device=self.rate.device)
