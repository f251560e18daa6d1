"""Whether some of a sample's labels are random, and the fit that allows for them."""

import math
from dataclasses import replace

import torch
import torch.nn.functional as F
from torch import Tensor

from . import far, label_noise
from .folds import HeldOut
from .label_noise import MIN_RATE, RATES, Noise
from .rule import Cutoff, Finding
from .sample import Fit, Sample
from .screen import Screen
from .statistics import constant
from .tails import Scale

_ROUNDS = 8
# A wide fit half learns the wrong labels that it has seen, so its logits are taken as sharper.
_SHARPER = 2.0
# Minus the logarithm of a probability that no right label has.
_IMPOSSIBLE = 10.0
# In twice the log-likelihood: what noise must gain for a closer look, and to be believed.
_WORTH_A_LOOK, _LEAST_GAIN = 2.0, 4.0
# What it must gain besides for each parameter, which a sharper fit bends to the rows.
_PER_PARAMETER = 0.5
# And for each row, times the square of the rate, over the number of classes.
_HARM = 3.0
# A class's floor of mistakes is read from these shares of its surest rows, plus this many errors.
_SUREST, _STANDARD_ERRORS = (0.25, 0.5), 1.5


def examine(sample: Sample, screen: Screen | None) -> Finding:
    core = screen.core if screen else sample.everyone
    fit = sample.refit(core, sample.origin)
    group = far.failing_group(sample, fit, screen) if screen else None
    near = far.near_rows(sample, group)
    fit = fit if torch.equal(near, core) else sample.refit(near, fit)
    if found := _noise_of(sample, near, fit):
        robust, noise = found
        weights = near * noise.posterior(robust.outputs, sample.targets)
        return Finding(sample, robust, weights, noise, group, plain=fit)
    # No label was bad, so only one far less likely than all of them would be.
    limit = 2 * fit.excess.where(near, 0).max() + _IMPOSSIBLE
    return Finding(sample, fit, near.to(limit.dtype), Cutoff(Scale(2 * limit), 1.0), group)


def _noise_of(sample: Sample, rows: Tensor, plain: Fit) -> tuple[Fit, Noise] | None:
    """The noise, and the fit that allows for it. None if the `plain` fit stands."""
    counts = rows.to(plain.outputs.dtype)
    search = _by_held_out_rows if sample.tangent is None else _by_expectation_maximization
    return search(sample, counts, plain)


def _by_expectation_maximization(
    sample: Sample, counts: Tensor, fit: Fit
) -> tuple[Fit, Noise] | None:
    labels = sample.targets
    noise, scores = _estimate(fit.outputs, labels, counts, is_start=True)
    clean = scores[0].max()
    if not 2 * (scores[1:].max() - clean) > _WORTH_A_LOOK:
        return None
    for _ in range(_ROUNDS):
        fit = sample.refit(counts * noise.posterior(fit.outputs, labels), fit, steps=3)
        last, noise = noise, _estimate(fit.outputs, labels, counts)[0]
        if (
            (noise.rate == last.rate)
            & (noise.inverse_temperature == 1)
            & (last.inverse_temperature == 1)
        ):
            break
    if not _is_believed(noise, fit, labels, counts, clean + _price(noise, fit, counts.sum()) / 2):
        return None
    return sample.refit(counts * noise.posterior(fit.outputs, labels), fit), noise


def _by_held_out_rows(sample: Sample, counts: Tensor, plain: Fit) -> tuple[Fit, Noise] | None:
    """One round of the same, for a wide model."""
    labels, held_out = sample.targets, HeldOut(sample, counts, plain)
    logits = held_out.fit.outputs
    first, scores = _estimate(logits, labels, counts, is_start=True)
    # Held-out predictions can be worse than a guess, and noise must beat that too.
    clean = scores[0].max().maximum(-counts.sum() * math.log(logits.shape[1]))
    if not (first.rate >= MIN_RATE) & (2 * (scores[1:].max() - clean) > _LEAST_GAIN):
        return None
    fit = held_out.refit(counts * first.posterior(logits, labels))
    # Each label has now swayed the other folds' weights, and so hides some of the noise.
    noise = _estimate(fit.outputs, labels, counts, least_rate=first.rate)[0]
    if not _is_believed(noise, fit, labels, counts, clean):
        return None
    fit = sample.refit(counts * noise.posterior(fit.outputs, labels), fit)
    return fit, replace(noise, inverse_temperature=_SHARPER * noise.inverse_temperature)


def _is_believed(noise: Noise, fit: Fit, labels: Tensor, counts: Tensor, rival: Tensor) -> bool:
    """Whether the labels are clearly likelier under `noise` than by the `rival` log-likelihood."""
    gain = 2 * (torch.add(*noise.chances(fit.outputs, labels)).log() @ counts - rival)
    return bool((noise.rate >= MIN_RATE) & (gain > _LEAST_GAIN + _free(noise.confusions)))


def _free(confusions: Tensor | None) -> int:
    """How many were fitted to the very labels that they explain."""
    return 0 if confusions is None else len(confusions) * (len(confusions) - 2)


def _price(noise: Noise, fit: Fit, rows: Tensor) -> Tensor:
    """What noise must gain: by chance, and for the harm of taking an overlap of classes for it.

    The more classes, the less easily an overlap of them all passes for noise.
    """
    harm = _HARM * rows * noise.rate.square() / fit.outputs.shape[1]
    return _PER_PARAMETER * len(fit.theta) + harm


def _estimate(
    logits: Tensor,
    labels: Tensor,
    counts: Tensor,
    is_start: bool = False,
    least_rate: Tensor | float = RATES[1],
) -> tuple[Noise, Tensor]:
    """The likeliest noise that every class allows, and the evidence for all.

    A plain fit partly learns mistakes that go to one other class, and so hides them. For a start,
    they are taken to be as common as every class allows.
    """
    rates, ceiling = constant(RATES, logits), _ceiling(logits, labels, counts > 0)
    highest = rates.where(rates <= ceiling, 0).max().clamp_min(RATES[1])
    lowest = highest.clamp_max(least_rate)
    confusions, scores = None, label_noise.evidence(logits, labels, counts, None)
    if label_noise.counts_mistakes(logits.shape[1]):
        counted = label_noise.confusions_of(label_noise.mistakes(logits, labels, counts))
        others = label_noise.evidence(logits, labels, counts, counted)
        gains = 2 * (others.amax(dim=1) - scores.amax(dim=1))
        if gains[rates == highest] > _free(counted):
            confusions, scores, lowest = counted, others, highest if is_start else lowest
    is_allowed = ((rates >= lowest) & (rates <= highest))[:, None]
    return label_noise.likeliest(scores.where(is_allowed, -torch.inf), confusions), scores


def _ceiling(logits: Tensor, labels: Tensor, rows: Tensor) -> Tensor:
    """The highest rate that the surest predictions allow: noise spares no class."""
    confidence, predicted = logits.log_softmax(dim=1).max(dim=1)
    order, classes = confidence.argsort(descending=True, stable=True), logits.shape[1]
    members = F.one_hot(predicted[order], classes) * rows[order, None]
    places, wrong = members.cumsum(dim=0), members * (predicted != labels)[order, None]
    bounds = []
    for share in _SUREST:
        sizes = (share * places[-1]).floor()
        errors = (wrong * (places <= sizes)).sum(dim=0).to(logits.dtype)
        bounds.append((errors + _STANDARD_ERRORS * (1 + (errors + 1).sqrt())) / sizes)
    return torch.cat(bounds).min() * classes / (classes - 1)
