"""From a sample to a rule. The plain fit stands until there is evidence against it."""

import torch
from torch import Tensor

from .._problem.family import Kind
from .._tools.statistics import mean
from . import diagnostics, labels, regression
from .rule import Finding, Radius, Rule
from .sample import Sample
from .screen import Screen

_EXAMINERS = {
    Kind.MEASUREMENTS: regression.examine,
    Kind.COUNTS: regression.examine,
    Kind.LABELS: labels.examine,
}


def judge(sample: Sample) -> tuple[Rule, Finding]:
    screen = Screen.of(sample)
    found = _EXAMINERS[sample.kind](sample, screen)
    group, kept = found.group, found.weights >= 0.5
    radius = None
    if screen and group and found.drops_group:
        radius = Radius(screen.metric, group.radius)
    shift, harm = _against_plain(found, kept)
    remarks = diagnostics.about(found, screen, kept, harm)
    theta, rows = found.fit.theta, len(sample)
    return Rule(sample.kind, theta, found.target, radius, shift, remarks, rows=rows), found


def _against_plain(found: Finding, kept: Tensor) -> tuple[float, float]:
    """The plain fit's loss over this one's on the `kept` rows, and the reverse on all rows."""
    if kept.all():
        return 1.0, 1.0
    sample, ours = found.sample, found.fit.deviance
    plain = sample.refit(sample.everyone, found.fit).deviance
    ratios = [mean(plain, kept) / mean(ours, kept), ours.sum() / plain.sum()]
    shift, harm = torch.stack(ratios).tolist()
    return shift, harm
