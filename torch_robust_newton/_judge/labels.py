"""Whether some of a sample's labels are random, and the fit that allows for them."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
import torch.nn.functional as F
from torch import Tensor

from . import label_noise, leverage_points
from .folds import Folds
from .forward_search import Scale
from .label_noise import MIN_RATE, RATES, Noise
from .rule import Cutoff, Finding
from .sample import Fit, Sample
from .screen import Screen
from .statistics import constant

# Rounds of expectation-maximization, if leverage makes them cheap. With folds there is one.
_ROUNDS = 8
# Minus the logarithm of a probability that no right label has.
_IMPOSSIBLE_NATS = 10.0
# In twice the log-likelihood: what noise must gain for a closer look, and to be believed.
_MIN_FIRST_GAIN = 2.0
_MIN_GAIN = 4.0
# What it must gain besides for each row, times the square of the rate, over the number of classes.
_GAIN_PER_ROW = 3.0
# And for each parameter, which the rounds bend to the rows through their weights.
_GAIN_PER_PARAMETER = 0.5
# With few rows per parameter, the prior holds the fit back, and this replaces those two. Right
# labels gain up to about this much, since the weights leak each of them into the others' fit.
_GAIN_BY_LEAKAGE = 20.0
# Classes overlap if, even without noise, this share of one is mistaken, times the root of their
# number. An unlikely label is then no error.
_MAX_OVERLAP = 0.12
# No round would undo an overlap of this many times that.
_MAX_FIRST_OVERLAP = 1.7
# A class's error rate is bounded from these shares of its surest rows, with a margin for chance.
_SUREST_SHARES = (0.25, 0.5)
_STANDARD_ERRORS = 1.5


def examine(sample: Sample, screen: Screen | None) -> Finding:
    core = screen.core if screen else sample.everyone
    fit = sample.refit(core, sample.origin)
    group = leverage_points.leverage_group(sample, fit, screen) if screen else None
    near = leverage_points.candidate_rows(sample, group)
    fit = fit if torch.equal(near, core) else sample.refit(near, fit)
    held_out = sample.leave_one_out or Folds(sample)
    first = held_out(near.to(fit.deviance.dtype), fit)
    if found := _with_noise(sample, near, fit, first, held_out):
        return replace(found, group=group, plain=fit)
    # No label was bad, so only one far less likely than all of them would be.
    limit = 2 * fit.deviance.where(near, 0).max() + _IMPOSSIBLE_NATS
    cutoff = Cutoff(Scale(2 * limit), 1.0)
    return Finding(sample, fit, near.to(limit.dtype), cutoff, group, held_out=first)


def _with_noise(
    sample: Sample, rows: Tensor, fit: Fit, unseen: Fit, held_out: Callable[[Tensor, Fit], Fit]
) -> Finding | None:
    """The fit that allows for noise, or None if the plain `fit` stands.

    Only held-out predictions count, starting with those that are `unseen` by the plain fit.
    """
    labels, row_weights = sample.targets, rows.to(fit.deviance.dtype)
    noise, scores = _estimate(unseen.outputs, labels, row_weights, is_start=True)
    # Held-out predictions can be worse than a guess, and noise must beat that too.
    clean = scores[0].max().maximum(-row_weights.sum() * math.log(fit.outputs.shape[1]))
    if not 2 * (scores[1:].max() - clean) > _MIN_FIRST_GAIN:
        return None
    # Each label sways the other rows' weights, and so hides some noise if the model can learn it.
    least_rate = (noise.rate * sample.dimensionality).clamp_min(RATES[1])
    for _ in range(_ROUNDS if sample.leave_one_out else 1):
        if _overlap(noise, unseen, row_weights) > _MAX_FIRST_OVERLAP:
            return None
        weights = row_weights * noise.posterior(unseen.outputs, labels)
        fit = sample.refit(weights, fit, steps=3) if sample.leave_one_out else fit
        unseen = held_out(weights, fit)
        last = noise
        noise, _ = _estimate(unseen.outputs, labels, row_weights, least_rate=least_rate)
        if (noise.rate == last.rate) & (noise.inverse_temperature == last.inverse_temperature):
            break
    if not _is_significant(noise, unseen, sample, row_weights, clean):
        return None
    fit = sample.refit(row_weights * noise.posterior(unseen.outputs, labels), unseen)
    # With few rows per parameter, this fit half learns the wrong labels. Sharper logits undo that.
    sharper = noise.inverse_temperature * (1 + sample.dimensionality)
    noise = replace(noise, inverse_temperature=sharper)
    weights = row_weights * noise.posterior(fit.outputs, labels)
    return Finding(sample, fit, weights, noise, None, held_out=unseen)


def _is_significant(
    noise: Noise, fit: Fit, sample: Sample, row_weights: Tensor, null_log_likelihood: Tensor
) -> bool:
    """Whether the labels are clearly likelier under `noise` than without, by a likelihood ratio.

    The more classes, the less easily an overlap of them all passes for noise.
    """
    classes = fit.outputs.shape[1]
    likelihoods = torch.add(*noise.chances(fit.outputs, sample.targets))
    gain = 2 * (likelihoods.log() @ row_weights - null_log_likelihood)
    complexity_penalty = _GAIN_PER_ROW * row_weights.sum() * noise.rate.square() / classes
    complexity_penalty += _GAIN_PER_PARAMETER * len(fit.theta)
    complexity_penalty += sample.dimensionality * (_GAIN_BY_LEAKAGE - complexity_penalty)
    needed = _MIN_GAIN + _free_parameters(noise.confusions) + complexity_penalty
    is_clear = (noise.rate >= MIN_RATE) & (gain > needed)
    return bool(is_clear & (_overlap(noise, fit, row_weights) < 1))


def _overlap(noise: Noise, fit: Fit, row_weights: Tensor) -> Tensor:
    """The mean share of a class that is mistaken even without noise, over the most that may be."""
    shares = (noise.inverse_temperature * fit.outputs).softmax(dim=1)
    mistaken = 1 - (row_weights @ shares.square() / (row_weights @ shares)).nanmean()
    return mistaken / (_MAX_OVERLAP * shares.shape[1] ** 0.5)


def _free_parameters(confusions: Tensor | None) -> int:
    """How many were fitted to the very labels that they explain."""
    return 0 if confusions is None else len(confusions) * (len(confusions) - 2)


def _estimate(
    logits: Tensor,
    labels: Tensor,
    row_weights: Tensor,
    is_start: bool = False,
    least_rate: Tensor | float = RATES[1],
) -> tuple[Noise, Tensor]:
    """The likeliest noise that every class allows, and the evidence for all.

    A plain fit partly learns mistakes that go to one other class, and so hides them. For a start,
    they are taken to be as common as every class allows.
    """
    rates, ceiling = constant(RATES, logits), _max_rate(logits, labels, row_weights > 0)
    highest = rates.where(rates <= ceiling, 0).max().clamp_min(RATES[1])
    lowest = highest.clamp_max(least_rate)
    confusions, scores = None, label_noise.evidence(logits, labels, row_weights, None)
    if label_noise.counts_mistakes(logits.shape[1]):
        counted = label_noise.confusions_of(label_noise.mistakes(logits, labels, row_weights))
        others = label_noise.evidence(logits, labels, row_weights, counted)
        gains = 2 * (others.amax(dim=1) - scores.amax(dim=1))
        if gains[rates == highest] > _free_parameters(counted):
            confusions, scores, lowest = counted, others, highest if is_start else lowest
    is_allowed = ((rates >= lowest) & (rates <= highest))[:, None]
    return label_noise.likeliest(scores.where(is_allowed, -torch.inf), confusions), scores


def _max_rate(logits: Tensor, labels: Tensor, rows: Tensor) -> Tensor:
    """The highest rate that the surest predictions allow: noise spares no class."""
    confidence, predicted = logits.log_softmax(dim=1).max(dim=1)
    order, classes = confidence.argsort(descending=True, stable=True), logits.shape[1]
    members = F.one_hot(predicted[order], classes) * rows[order, None]
    places, wrong = members.cumsum(dim=0), members * (predicted != labels)[order, None]
    bounds = []
    for share in _SUREST_SHARES:
        sizes = (share * places[-1]).floor()
        errors = (wrong * (places <= sizes)).sum(dim=0).to(logits.dtype)
        bounds.append((errors + _STANDARD_ERRORS * (1 + (errors + 1).sqrt())) / sizes)
    return torch.cat(bounds).min() * classes / (classes - 1)
