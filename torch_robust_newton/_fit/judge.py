"""From a sample to a rule. The plain fit stands until there is evidence against it."""

import torch
from torch import Tensor

from .._labels import plain
from .._leverage.distances import Screen
from .._measurements import table
from .._problem.family import Kind
from .._rows.finding import Finding
from .._rows.sample import Sample
from .._tools.statistics import mean
from . import diagnostics
from .rule import Radius, Rule

_EXAMINERS = {
    Kind.MEASUREMENTS: table.examine,
    Kind.COUNTS: table.examine,
    Kind.LABELS: plain.examine,
}


def judge(sample: Sample, explained: Tensor | None = None) -> tuple[Rule, Finding]:
    """No row is far out for lying on a side of a column that is `explained`: (2, columns)."""
    screen = Screen.of(sample, explained)
    found = _EXAMINERS[sample.kind](sample, screen)
    group, kept = found.group, found.weights >= 0.5
    radius = None
    # A curve's features move with its fit, so there the rows' targets must give them away.
    if screen and group and found.drops_group and not sample.model.is_curve:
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
    everyone = sample.refit(sample.everyone, found.fit).deviance
    ratios = [mean(everyone, kept) / mean(ours, kept), ours.sum() / everyone.sum()]
    shift, harm = torch.stack(ratios).tolist()
    return shift, harm
