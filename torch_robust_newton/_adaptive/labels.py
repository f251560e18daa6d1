"""The cutoff for class labels: a mixture of the model with labels drawn at random."""

import math

import torch
from torch import Tensor

from .._derivatives.base import Point
from .._derivatives.profile import Profile
from .._precision import widen

# The shares of random labels that are tried.
NOISE_LEVELS = (
    0.002,
    0.006,
    0.015,
    0.03,
    0.05,
    0.07,
    0.095,
    0.125,
    0.16,
    0.2,
    0.25,
    0.32,
    0.4,
    0.5,
)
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


def log_likelihood(point: Point, profile: Profile, trusted: Tensor, cutoffs: list[float]) -> Tensor:
    """Twice the mixture's log-likelihood of the `trusted` rows, for each cutoff.

    Rows count by their units, as class weights ask, and in all by their effective number.
    """
    assert profile.unit is not None
    surprise = (profile.excess(point.losses) / profile.unit).clamp(0, 60)[trusted]
    units, background = (
        widen(profile.unit[trusted]),
        surprise.new_tensor(cutoffs)[:, None].neg().exp(),
    )
    likelihoods = (torch.exp(-surprise) + background) / (1 + profile.classes * background)
    columns = torch.cat([widen(likelihoods.log()), units[None], torch.ones_like(units)[None]])
    sums = point.model.rows.sum(columns @ units)
    return 2 * sums[:-2] * sums[-1] / sums[-2]


def tune_cutoff(point: Point, profile: Profile, trusted: Tensor) -> float:
    """The most likely level of noise at this point, if it is clearly more likely than none."""
    options = cutoffs(profile.classes, point.model.rows.total)
    scores = log_likelihood(point, profile, trusted, options)
    scores[0] += _LEAST_EVIDENCE
    return options[int(scores.argmax())]
