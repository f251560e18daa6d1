"""Weights for class labels, from a running estimate of how they go wrong.

A class that is set aside before it is learned would never be learned. So each class keeps its total
gradient weight, and may lose only so many of its labels.
"""

import math
from dataclasses import dataclass, replace

import torch
import torch.nn.functional as F
from torch import Tensor

from .._rows.batches import UPDATES_PER_WINDOW, WINDOW, Pool, Weights, sampled_rows, unpooled
from .._rows.budgets import BLOCK_CELLS
from .._rows.standards import MIN_ROWS
from .._tools.statistics import moved
from . import grid
from .estimate import MAX_COUNTED_CLASSES
from .estimate import mistakes as mistakes_in
from .grid import INVERSE_TEMPERATURES, RATES
from .model import FIRST_RATE, Noise
from .rates import NoiseRate, check_noise_rate, is_per_class

# The exponent of the generalized cross-entropy per unit of noise rate, and its onset: it grows as
# that power of the share of right labels that are learned, since wrong ones are learned after them.
# Without it, more labels are misjudged (tests/training/test_adamw.py). With an onset of 2, real
# wrong labels cost half a point more accuracy.
_DISCOUNT = 4.0, 13
# Steps on all the rows lack the noise of small batches, and learn single labels far sooner. With
# the other values, a fifth of labels flipped to the next class give 20% test error
# (tests/training/test_networks.py).
_FULL_BATCH_DISCOUNT = 6.0, 2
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
    """

    logits: Tensor
    labels: Tensor
    losses: Tensor
    counted: Tensor
    given: NoiseRate = "auto"

    def judge(
        self, last: object, pool: Pool = unpooled, is_full_batch: bool = False
    ) -> tuple[Weights, "LabelHistory"]:
        """The weights, and the history that follows on the `last` one, if that suits this batch.

        With `is_full_batch`, what the rows said of an earlier fit is forgotten.
        """
        return self.weigh(self.learn(last, pool, is_full_batch), pool)

    def learn(
        self, last: object, pool: Pool = unpooled, is_full_batch: bool = False
    ) -> "LabelHistory":
        return self._resumed(last).after(self, pool, is_full_batch)

    def weigh(self, last: object, pool: Pool = unpooled) -> tuple[Weights, "LabelHistory"]:
        """By what is known already. The history only adds these weights to its classes' sums."""
        history = self._resumed(last)
        return (
            history.weigh_by_class(self, pool)
            if is_per_class(self.given)
            else history.weigh(self, pool)
        )

    def _resumed(self, last: object) -> "LabelHistory":
        history = last if self.suits(last) else LabelHistory.blank(self)
        assert isinstance(history, LabelHistory)
        if (history.rate.device, history.rate.dtype) != (self.losses.device, self.losses.dtype):
            history = moved(history, self.losses)
        if isinstance(self.given, str) or is_per_class(self.given):
            return history
        return replace(history, rate=torch.full_like(history.rate, self.given / history.miss_share))  # type: ignore[operator]

    def suits(self, history: object) -> bool:
        return isinstance(history, LabelHistory) and history.shape == self.logits.shape[1:]

    def scores(self, history: object) -> Tensor:
        return self.losses

    def predictions(self, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """At these places among all labels: the label, the likeliest class, and its probability."""
        logits = self.logits.flatten(0, -2)[rows].to(self.losses.dtype)
        top, predicted = logits.max(dim=1)
        # In place, on that copy: a second one would raise a language model's peak by a third.
        confidence = 1 / logits.sub_(top[:, None]).exp_().sum(dim=1)
        return self.labels.take(rows), predicted, confidence


@dataclass(frozen=True)
class LabelHistory:
    """Fading sums over the latest rows, and the noise that they show.

    Attributes:
        evidence: The log-likelihood of each kind of noise.
        mistakes: Which classes were taken for which, if there are few enough.
        agreement: The number of labels that the model agreed with, and of all: (2, *tags).
        rate: The likeliest noise rate of each tag.
        exponent: That of the generalized cross-entropy, for each tag.
        confusions: For each true class, how likely each label is if it is drawn at random.
        class_sums: For each class, the number of labels, and their sums of posterior and of
            gradient weight: (3, *tags, classes). With a rate for each class, the expected number
            of its rows, and of those with a right label.
        waiting: The logits, label and count of the rows that have yet to be added to the evidence.
        batches: How many have been seen.
    """

    evidence: Tensor
    mistakes: Tensor | None
    agreement: Tensor
    rate: Tensor
    exponent: Tensor
    confusions: Tensor | None
    class_sums: Tensor
    waiting: Tensor
    batches: int

    @classmethod
    def blank(cls, batch: Labels) -> "LabelHistory":
        (*tags, classes), zeros = batch.logits.shape[1:], batch.losses.new_zeros
        check_noise_rate(batch.given, classes)
        return cls(
            evidence=zeros(len(RATES), len(INVERSE_TEMPERATURES), *tags),
            mistakes=zeros(classes, classes) if 2 < classes <= MAX_COUNTED_CLASSES else None,
            agreement=zeros(2, *tags),
            rate=zeros(tags),
            exponent=zeros(tags),
            confusions=None,
            class_sums=zeros(3, *tags, classes),
            waiting=zeros(0),
            batches=0,
        )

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

    def rejected_target(self) -> Tensor:
        """The class that the model rejects as a whole, or NaN if there is none."""
        counts, posteriors, _ = self.class_sums.flatten(1)
        is_rejected = (counts > _CLASS_WINDOW / 2) & (posteriors < _REJECTED * counts)
        found, place = is_rejected.max(dim=0)
        return (place % self.shape[-1]).to(counts.dtype).where(found, torch.nan)

    def after(self, batch: Labels, pool: Pool, is_full_batch: bool) -> "LabelHistory":
        """With a sample of the `batch`. Small ones are added several at a time."""
        logits, labels, counted = pool(batch.logits), pool(batch.labels), pool(batch.counted.byte())
        rows = slice(None) if is_full_batch else sampled_rows(logits, self.batches)
        parts = logits[rows].to(self.rate.dtype), labels[rows, ..., None], counted[rows, ..., None]
        sample = torch.cat(parts, dim=-1)
        waiting = torch.cat([self.waiting.view(-1, *sample.shape[1:]), sample])
        is_due = len(waiting) >= WINDOW / UPDATES_PER_WINDOW or waiting.numel() > BLOCK_CELLS
        if is_due or is_full_batch:
            return self._updated(waiting, batch.given, is_full_batch)
        return replace(self, waiting=waiting, batches=self.batches + 1)

    def _updated(self, rows: Tensor, given: NoiseRate, is_full_batch: bool) -> "LabelHistory":
        logits, labels, counts = rows[..., :-2], rows[..., -2].long(), rows[..., -1]
        # A logit of -inf rules its class out. The others that are not finite do not count.
        logits = logits.nan_to_num(0, 0, -1e4)
        total = counts.sum(dim=0)
        fading = (1 - total / WINDOW).clamp_min(0) * (not is_full_batch)
        # By earlier mistakes alone: these rows' own would always explain them.
        evidence = grid.evidence(logits, labels, counts, self.confusions)
        evidence += fading * self.evidence
        mistakes = self.mistakes
        if mistakes is not None:
            mistakes = fading * mistakes + mistakes_in(logits, labels, counts)
        agreed = (counts * (logits.argmax(dim=-1) == labels)).sum(dim=0)
        agreement = fading * self.agreement + torch.stack([agreed, total])
        rate = self.rate
        if isinstance(given, str):
            rate = grid.likeliest_rate(evidence, needs_proof=given == "auto")
        right_share = 1 - rate * self.miss_share
        learned_share = (agreement[0] / (agreement[1] + 1) / right_share).clamp_max(1)
        exponent, onset = _FULL_BATCH_DISCOUNT if is_full_batch else _DISCOUNT
        class_fading = (_CLASS_WINDOW / self.class_sums[0]).clamp_max(not is_full_batch)
        return LabelHistory(
            evidence=evidence,
            mistakes=mistakes,
            agreement=agreement,
            rate=rate,
            exponent=exponent * rate * learned_share**onset,
            confusions=grid.draws_of(mistakes),
            class_sums=self.class_sums * class_fading,
            waiting=rows.new_zeros(0),
            batches=self.batches + 1,
        )

    def weigh(self, batch: Labels, pool: Pool) -> tuple[Weights, "LabelHistory"]:
        """The weights, and this history with them in its `class_sums`."""
        posterior = self._posterior(batch)
        # A wrong label that is half learned vouches for itself. So unsure labels count less, as in
        # Zhang and Sabuncu's generalized cross-entropy (2018).
        gradient = posterior / (self.exponent * batch.losses).exp()
        ones = torch.ones_like(posterior)
        terms = torch.stack([ones, posterior, gradient], dim=-1)

        classes = self._class_index(batch.labels)
        counted_terms = pool(terms.where(batch.counted[..., None], 0)).view(-1, 3)
        sums = self.class_sums.flatten(1).index_add(1, pool(classes).flatten(), counted_terms.T)
        counts, posteriors, gradients = sums.unbind()
        allowed = (self.rate * (_MAX_LOSS * self.miss_share))[..., None] * counts.view(self.shape)
        recognition = (allowed.flatten() / (counts - posteriors)).nan_to_num_(1).clamp_(0, 1)
        recognition = recognition.take(classes)
        mean = torch.lerp(ones, (gradients / counts).take(classes), recognition)

        robustness = torch.lerp(ones, posterior, recognition).where(batch.counted, ones)
        gradient = (torch.lerp(ones, gradient, recognition) / mean).where(batch.counted, ones)
        history = replace(self, class_sums=sums.view_as(self.class_sums))
        return Weights(robustness, gradient), history

    def weigh_by_class(self, batch: Labels, pool: Pool) -> tuple[Weights, "LabelHistory"]:
        """Under a rate for each class. Those to be estimated follow by expectation-maximization."""
        logits = batch.logits.flatten(0, -2).to(self.rate.dtype).nan_to_num(0, 0, -1e4)
        noise, labels, losses = (
            self.by_class(batch.given),
            batch.labels.flatten(),
            batch.losses.flatten(),
        )
        truths = F.normalize(logits.softmax(dim=1) * noise.transitions(labels), p=1)
        right = truths * F.one_hot(labels, len(noise.rates))
        parts = torch.stack([truths, right, 0 * right], dim=1).view(
            len(batch.labels), -1, 3, len(noise.rates)
        )
        sums = pool(parts * batch.counted.view(*parts.shape[:2], 1, 1)).sum(dim=0).transpose(0, 1)
        found = right.sum(dim=1), noise.frozen_weights(logits, labels, losses, None)
        weights = Weights(*(part.view_as(batch.counted).where(batch.counted, 1) for part in found))
        return weights, replace(self, class_sums=self.class_sums + sums.view_as(self.class_sums))

    def by_class(self, given: NoiseRate) -> Noise:
        """The tags share these rates."""
        classes = self.shape[-1]
        noise = Noise.of(given, classes, self.rate)
        members, right, _ = self.class_sums.view(3, -1, classes).sum(dim=1)
        # The first guess counts as a few rows.
        rates = (members - right + FIRST_RATE * MIN_ROWS) / (members + MIN_ROWS)
        return noise.moved(noise.fitted @ (rates.clamp(0, self.miss_share) - noise.rates))

    def _posterior(self, batch: Labels) -> Tensor:
        """The probability that each label came from the model, and not from the noise.

        The logits are taken as they are. Training on the weights sharpens them by itself.
        """
        return (batch.losses + self.log_chance(batch)).add_(self.rate.logit()).neg_().sigmoid_()

    def log_chance(self, batch: Labels) -> Tensor | float:
        """The logarithm of each label's chance, were it drawn at random."""
        if self.confusions is None:
            return -math.log(self.shape[-1])
        shares = batch.logits.softmax(dim=1, dtype=self.rate.dtype)
        return (shares @ self.confusions).gather(1, batch.labels[:, None])[:, 0].log_()

    def _class_index(self, labels: Tensor) -> Tensor:
        """Each label's place among the classes of all tags."""
        if len(self.shape) == 1:
            return labels
        return labels + torch.arange(0, self.shape.numel(), self.shape[-1], device=labels.device)
