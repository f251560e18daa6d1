"""Whether some of a sample's labels are random, and the fit that allows for them."""

import math
from dataclasses import replace

import torch
import torch.nn.functional as F
from torch import Tensor

from . import far, mislabelling
from .folds import HeldOut
from .mislabelling import RATES, Noise
from .rule import Cutoff, Finding
from .sample import Fit, Sample
from .screen import Screen
from .tails import Scale

_ROUNDS, _HELD_OUT_ROUNDS = 8, 1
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
# A lower rate is in the nature of real labels.
LEAST_RATE = 0.03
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
    """By expectation-maximization from the `plain` fit. None if that stands."""
    counts, labels = rows.to(plain.outputs.dtype), sample.targets
    held_out = HeldOut(sample, counts, plain) if sample.tangent is None else None
    logits = held_out.fit.outputs if held_out else plain.outputs
    noise, scores = _estimate(logits, labels, counts, is_start=True)
    # Held-out predictions can be worse than a guess, and noise must beat that too.
    clean = scores[0].max().maximum(-counts.sum() * math.log(logits.shape[1]))
    if not 2 * (scores[1:].max() - clean) > _WORTH_A_LOOK:
        return None
    fit = plain
    for _ in range(_HELD_OUT_ROUNDS if held_out else _ROUNDS):
        weights = counts * noise.posterior(logits, labels)
        fit = held_out.refit(weights) if held_out else sample.refit(weights, fit, steps=3)
        logits, last = fit.outputs, noise
        noise, scores = _estimate(logits, labels, counts)
        if (noise.rate == last.rate) & (noise.sharpness == 1) & (last.sharpness == 1):
            break
    gain = 2 * (torch.add(*noise.chances(logits, labels)).log() @ counts - clean)
    price = 0 if held_out else _price(noise, fit, counts.sum())
    needed = _LEAST_GAIN + _free(noise.confusions) + price
    if not (noise.rate >= LEAST_RATE) & (gain > needed):
        return None
    fit = sample.refit(counts * noise.posterior(logits, labels), fit)
    return fit, replace(noise, sharpness=_SHARPER * noise.sharpness) if held_out else noise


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
    logits: Tensor, labels: Tensor, counts: Tensor, is_start: bool = False
) -> tuple[Noise, Tensor]:
    """The likeliest noise that every class allows, and the evidence for all.

    A plain fit partly learns mistakes that go to one other class, and so hides them. For a start,
    they are taken to be as common as every class allows.
    """
    rates, ceiling = logits.new_tensor(RATES)[:, None], _ceiling(logits, labels, counts > 0)
    is_allowed = (rates > 0) & (rates <= ceiling.clamp_min(RATES[1]))
    confusions, scores = None, mislabelling.evidence(logits, labels, counts, None)
    if mislabelling.counts_mistakes(logits.shape[1]):
        counted = mislabelling.confusions_of(mislabelling.mistakes(logits, labels, counts))
        others = mislabelling.evidence(logits, labels, counts, counted)
        gains = 2 * (others.amax(dim=1) - scores.amax(dim=1))[is_allowed[:, 0]]
        if gains[-1] > _free(counted):
            confusions, scores = counted, others
            if is_start:
                is_allowed &= rates == rates[is_allowed].max()
    return mislabelling.likeliest(scores.where(is_allowed, -torch.inf), confusions), scores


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
