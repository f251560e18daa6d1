"""The cutoff for class labels: a mixture of the model with labels drawn at random."""

import math

import torch
from torch import Tensor

from .._derivatives.base import Point
from .._derivatives.profile import Profile
from .._ranks import Rows

# The shares of random labels that are tried.
NOISE_LEVELS = (0.004, 0.015, 0.04, 0.07, 0.1, 0.14, 0.19, 0.25, 0.32, 0.4, 0.5, 0.6)
DOUBTFUL_NOISE = 0.5
# Twice the log-likelihood ratio that noise must gain at a fixed θ, when it cannot be refitted.
_LEAST_EVIDENCE = 10.0


def clean_cutoff(rows: int) -> float:
    """Among this many good rows, one more surprising turns up in one data set in twenty."""
    return math.log(rows) + 3


def cutoff_for(noise: float, classes: int) -> float:
    """The surprise at which a label is as likely to be random as to come from the model."""
    return math.log(classes * (1 - noise) / noise)


def cutoffs(classes: int, rows: int) -> list[float]:
    """The cutoff without noise, then the narrower ones for rising levels of noise."""
    noisy = [cutoff_for(level, classes) for level in NOISE_LEVELS]
    return [clean_cutoff(rows), *(cutoff for cutoff in noisy if cutoff < clean_cutoff(rows))]


def log_likelihood(surprise: Tensor, cutoff: float, classes: int, rows: Rows) -> Tensor:
    """Twice the mixture's log-likelihood, for rows with this `surprise` under the model."""
    background = math.exp(-cutoff)
    likelihood = (torch.exp(-surprise.clamp(0, 60)) + background) / (1 + classes * background)
    return 2 * rows.sum(likelihood.log().sum())


def tune_cutoff(point: Point, profile: Profile, trusted: Tensor, total: int) -> float:
    """The most likely level of noise at this point, if it is clearly more likely than none."""
    assert profile.unit is not None
    surprise = (profile.excess(point.losses) / profile.unit)[trusted]
    options = cutoffs(profile.classes, total)
    rows = point.model.rows
    scores = torch.stack([log_likelihood(surprise, c, profile.classes, rows) for c in options])
    scores[0] += _LEAST_EVIDENCE
    return options[int(scores.argmax())]
