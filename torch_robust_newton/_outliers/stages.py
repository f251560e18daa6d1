"""The detector's stages on a sample: leverage points, and then residuals or labels.

The plain fit stands until there is evidence against it. Signs that the result may be wrong become
warnings.
"""

from dataclasses import dataclass, replace
from functools import cached_property

from torch import Tensor

from .._problem.family import Kind
from .._tools.statistics import mean, quantile
from .detector import Detector
from .distances import Screen
from .gaps import CellLimits
from .held_out import Linearization, held_out_for
from .inliers import Cutoff, Inliers
from .leverage import candidate_rows, leverage_group
from .residuals.stage import inliers_by_residuals
from .sample import MAX_TIED_SHARE, Fit, Sample
from .standards import DECISIVE_NATS, GROSS, HARMFUL_FACTOR, MAX_BAD_SHARE, MIN_ROWS_FOR_TESTS

# Within this many standard deviations lie 31% of Gaussian rows, and not as few as this share. Among
# 50 rows, chance gives so few once in 60,000 times.
_NEAR_Z = 0.4
_MIN_NEAR_SHARE = 0.08
# Each of two rows that alone decide a coefficient has a leverage of a half, or more.
_HALF = 0.49

_KEPT_GROUP = (
    "Some rows lie together, apart from the rest in their features, and change the fit much. They "
    "were kept, as they look like a real group. If they are errors, mark them as NaN."
)
_SHARED = (
    "Some rows are grossly off, but so few rows decide their coefficients, as with two for a fixed "
    "effect, that the wrong one cannot be told. All were kept. Inspect the suspects, and mark any "
    "bad row as NaN."
)
_TOO_MANY = (
    "{:.0%} of the rows were set aside. With so many bad rows, or a second population, "
    "the fit may follow the wrong ones: inspect the suspects, and clean or split the data."
)
_DROPPED_GROUP = (
    "The rows that were set aside could be a real group, and the choice matters: "
    "over all rows, this fit has {:.3g} times the loss of a plain one. Inspect "
    "the suspects. If they are good rows, transform the features or pass them as trusted=."
)
_BETWEEN = (
    "The fit runs between two groups of rows, and neither could be set aside. With so many bad "
    "rows, or a second population, inspect the data, and clean or split them."
)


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
        warning=found.warning or _gravest_warning(sample, found, screen, harm),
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


def _gravest_warning(sample: Sample, found: Inliers, screen: Screen | None, harm: float) -> str:
    """The gravest one, if any. Over all rows, the fit has `harm` times the plain fit's loss."""
    kept, group = found.kept, found.group
    if (share := 1 - float(kept.sum()) / len(kept)) >= MAX_BAD_SHARE:
        return _TOO_MANY.format(share)
    if _runs_between(sample, found.fit.deviance, kept):
        return _BETWEEN
    if _share_the_blame(sample, found.fit, kept):
        return _SHARED
    if group and group.is_real and group.is_doubtful and _are_most(kept, group.rows):
        return _KEPT_GROUP
    if harm <= HARMFUL_FACTOR or found.is_gaussian:
        return ""
    if group and found.drops_group:
        return _DROPPED_GROUP.format(harm) * group.is_doubtful
    # Of random errors, a plain fit absorbs only the share that its rows and parameters allow.
    # Copies predict each other.
    is_absorbed = harm * float(kept.sum() - len(found.fit.theta)) / len(kept) > HARMFUL_FACTOR
    are_copies = screen and _are_most(screen.duplicates, ~kept)
    is_linear = sample.is_squared and not sample.model.is_curve
    return _DROPPED_GROUP.format(harm) * (is_absorbed and is_linear and not are_copies)


def _are_most(flags: Tensor, rows: Tensor) -> bool:
    return bool(2 * (flags & rows).sum() > rows.sum())


def _runs_between(sample: Sample, deviance: Tensor, kept: Tensor) -> bool:
    """Whether hardly any row lies near the fit. That is no sign where many targets are tied."""
    has_residuals = (
        sample.kind is not Kind.LABELS and sample.model.origin.output_gradients.shape[1] == 1
    )
    if not has_residuals or len(kept) < MIN_ROWS_FOR_TESTS:
        return False
    is_near = deviance < _NEAR_Z**2 * mean(deviance, kept) + sample.resolution
    is_empty = mean(is_near.to(deviance.dtype), kept) < _MIN_NEAR_SHARE
    return bool(is_empty & (sample.ties.sum() < MAX_TIED_SHARE * len(kept)))


def _share_the_blame(sample: Sample, fit: Fit, kept: Tensor) -> bool:
    """Whether a kept row is grossly off, though it decides about half of its own prediction."""
    deviance = fit.deviance
    if sample.kind is not Kind.MEASUREMENTS or not sample.model.has_tangent:
        return False
    typical = quantile(deviance, kept & ~sample.ties, 0.5) + sample.resolution
    if not (is_gross := kept & (deviance > GROSS**2 * typical)).any():
        return False
    return bool((Linearization(sample, fit).leverage(kept)[is_gross] > _HALF).sum() > 1)
