"""The detector's stages on a sample: leverage points, and then residuals or labels.

The plain fit stands until there is evidence against it.
"""

from dataclasses import dataclass, replace
from functools import cached_property

from torch import Tensor

from .._problem.family import Kind
from .._tools.statistics import mean
from . import diagnostics
from .detector import Detector
from .distances import Screen
from .gaps import CellLimits
from .held_out import held_out_for
from .inliers import Cutoff, Inliers
from .leverage import candidate_rows, leverage_group
from .residuals.stage import inliers_by_residuals
from .sample import Fit, Sample
from .standards import DECISIVE_NATS


@dataclass(frozen=True)
class Detection:
    """The `detector`, and the `inliers` of the `sample` that it was fitted to.

    `suspect_cells` are the limits on cells, with those that proved to be real. Under
    noise, `posterior` is the chance that each label is right, by a fit that has not seen it.
    """

    detector: Detector
    sample: Sample
    inliers: Inliers
    suspect_cells: CellLimits | None = None
    posterior: Tensor | None = None

    @cached_property
    def held_out(self) -> Fit:
        """Each row as a fit that did not see it does."""
        return held_out_for(self.sample)(self.inliers.kept, self.inliers.fit, is_fitted=True)


def detect_in(sample: Sample, explained: Tensor | None = None) -> Detection:
    """No row is far out for lying on a side of a column that is `explained`: (2, columns)."""
    screen = Screen.of(sample, explained)
    found = (_labels if sample.kind is Kind.LABELS else inliers_by_residuals)(sample, screen)
    sample = replace(sample, precisions=found.cutoff.precisions)
    # A curve's features move with its fit, so there the rows' targets must give them away.
    group = found.group if found.drops_group and not sample.model.is_curve else None
    shift, harm = _against_plain(sample, found)
    detector = Detector(
        found.fit.theta,
        has_labels=sample.kind is Kind.LABELS,
        cutoff=found.cutoff,
        leverage=group.metric if group else None,
        shift=shift,
        warning=found.warning or diagnostics.about(sample, found, screen, harm),
        rows=len(sample),
    )
    return Detection(detector, sample, found)


def _labels(sample: Sample, screen: Screen | None) -> Inliers:
    """The plain fit, without the leverage points that fail."""
    core = screen.core if screen else sample.everyone
    fit = sample.refit(core)
    group = leverage_group(sample, fit, screen) if screen else None
    kept = candidate_rows(sample, group)
    fit = fit if kept.equal(core) else sample.refit(kept, fit)
    # A new label is bad only if it is far less likely than all of these.
    limit = 2 * fit.deviance.where(kept, 0).max() + DECISIVE_NATS
    return Inliers(fit, kept, Cutoff(2 * limit), group=group)


def _against_plain(sample: Sample, found: Inliers) -> tuple[float, float]:
    """The plain fit's loss over this one's on the inliers, and the reverse on all rows."""
    if found.kept.all():
        return 1.0, 1.0
    ours, plain = found.fit.deviance, sample.refit(sample.everyone, found.fit).deviance
    return float(mean(plain, found.kept) / mean(ours, found.kept)), float(ours.sum() / plain.sum())
