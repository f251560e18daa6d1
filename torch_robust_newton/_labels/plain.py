"""The plain fit to a sample's labels, without the leverage points that fail."""

import torch

from .._leverage.distances import Screen
from .._leverage.group import candidate_rows, leverage_group
from .._rows.finding import Cutoff, Finding, Scale
from .._rows.sample import Sample
from .._rows.standards import DECISIVE_NATS


def examine(sample: Sample, screen: Screen | None) -> Finding:
    core = screen.core if screen else sample.everyone
    fit = sample.refit(core)
    group = leverage_group(sample, fit, screen) if screen else None
    near = candidate_rows(sample, group)
    fit = fit if torch.equal(near, core) else sample.refit(near, fit)
    weights = near.to(fit.deviance.dtype)
    # A new label is bad only if it is far less likely than all of these.
    limit = 2 * fit.deviance.where(near, 0).max() + DECISIVE_NATS
    return Finding(sample, fit, weights, Cutoff(Scale(2 * limit), 1.0), group)
