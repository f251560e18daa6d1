"""The plain fit to a sample's labels, without the leverage points that fail."""

import torch

from . import leverage_points
from .folds import Folds
from .forward_search import Scale
from .rule import Cutoff, Finding
from .sample import Sample
from .screen import Screen

# Minus the logarithm of a probability that no right label has.
_IMPOSSIBLE_NATS = 10.0


def examine(sample: Sample, screen: Screen | None) -> Finding:
    core = screen.core if screen else sample.everyone
    fit = sample.refit(core, sample.origin)
    group = leverage_points.leverage_group(sample, fit, screen) if screen else None
    near = leverage_points.candidate_rows(sample, group)
    fit = fit if torch.equal(near, core) else sample.refit(near, fit)
    weights = near.to(fit.deviance.dtype)
    unseen = (sample.leave_one_out or Folds(sample))(weights, fit)
    # A new label is bad only if it is far less likely than all of these.
    limit = 2 * fit.deviance.where(near, 0).max() + _IMPOSSIBLE_NATS
    return Finding(sample, fit, weights, Cutoff(Scale(2 * limit), 1.0), group, held_out=unseen)
