"""Signs that a detector may be wrong, and the words for them."""

import math

from torch import Tensor

from .._problem.family import Kind
from .._tools.statistics import mean, quantile
from .distances import Screen
from .inliers import Inliers
from .sample import MAX_TIED_SHARE, Fit, Sample
from .standards import GROSS, HARMFUL_FACTOR, MAX_BAD_SHARE, MIN_ROWS_FOR_TESTS
from .tangent import Linearization

# Within this many standard deviations lie 31% of Gaussian rows, and not as few as this share. Among
# 50 rows, chance gives so few once in 60,000 times.
_NEAR_Z = 0.4
_MIN_NEAR_SHARE = 0.08
# Each of two rows that alone decide a coefficient has a leverage of a half, or more.
_HALF = 0.49

SWAYED = (
    "A few rows that were kept change this likelihood's fit much, as absurd values or a tail that "
    "is too heavy for it would. Look at the most suspect rows, and mark any bad one as NaN."
)
UNDERFLOW = (
    "The losses are too small for this dtype to tell bad rows from good ones. Rescale the targets, "
    "or use float64."
)
_KEPT_GROUP = (
    "Some rows lie together, apart from the rest in their features, and change the fit much. They "
    "were kept, as they look like a real group. If they are errors, mark them as NaN."
)
_LARGE_COUNTS = (
    "Most counts are zero, and the others are far too large to go with them. If those are bad "
    "rows, they outnumber the good nonzero counts: mark them as NaN."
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


def about(sample: Sample, found: Inliers, screen: Screen | None, harm: float) -> str:
    """The gravest one, if any. Over all rows, the fit has `harm` times the plain fit's loss."""
    kept, group = found.kept, found.group
    if (share := 1 - float(kept.sum()) / len(kept)) >= MAX_BAD_SHARE:
        return _TOO_MANY.format(share)
    if _runs_between(sample, found.fit.deviance, kept):
        return _BETWEEN
    if _outgrow_zeros(sample, kept):
        return _LARGE_COUNTS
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


def _outgrow_zeros(sample: Sample, kept: Tensor) -> bool:
    """Whether most counts are zero, and the others many times the least, which recurs."""
    if (
        sample.kind is not Kind.COUNTS
        or sample.is_bounded
        or sample.weights is not None
        or sample.model.is_curve
    ):
        return False
    events = kept & ~sample.ties
    least, middle = quantile(sample.targets, events, sample.targets.new_tensor([0, 0.5]))
    recurs = (sample.targets == least).sum() > 1
    return bool(recurs & (2 * events.sum() < kept.sum()) & (middle - least > math.log(GROSS)))
