"""Signs that a rule may be wrong, and the words for them."""

import math

from torch import Tensor

from .._leverage.distances import Screen
from .._problem.family import Kind
from .._rows.finding import Finding
from .._rows.sample import MAX_TIED_SHARE, Sample
from .._rows.standards import GROSS, HARMFUL_FACTOR, MAX_BAD_SHARE, MIN_ROWS_FOR_TESTS
from .._rows.tangent import Linearization
from .._tools.statistics import mean, quantile

# A code for a missing cell lies beyond this squared distance, which is about 100 deviations.
_ABSURD_DISTANCE = 1000.0
# Within this many standard deviations lie 31% of Gaussian rows, and not as few as this share. Among
# 50 rows, chance gives so few once in 60,000 times.
_NEAR_Z = 0.4
_MIN_NEAR_SHARE = 0.08
# Each of two rows that alone decide a coefficient has a leverage of a half, or more.
_HALF = 0.49

UNKNOWN = (
    "This loss is of no known family, so only rows whose loss is grossly out are set aside. A "
    "known one is least where a row's own output matches its target, and rises on both sides. If "
    "yours is such, call the model once, on all rows, and use plain torch operations. For a plain "
    "fit, pass estimator=Mean()."
)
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
_BETWEEN = (
    "The fit runs between two groups of rows, and neither could be set aside. With so many bad "
    "rows, or a second population, inspect the data, and clean or split them."
)


def about(found: Finding, screen: Screen | None, kept: Tensor, harm: float) -> tuple[str, ...]:
    """The gravest one, if any. Over all rows, the fit has `harm` times the plain fit's loss."""
    if found.diagnostics:
        return found.diagnostics
    if (share := 1 - float(kept.sum()) / len(kept)) >= MAX_BAD_SHARE:
        return (_too_many(share),)
    if _runs_between(found, kept):
        return (_BETWEEN,)
    if _outgrow_zeros(found.sample, kept):
        return (_LARGE_COUNTS,)
    if _share_the_blame(found, kept):
        return (_SHARED,)
    if found.group and found.group.is_influential and _are_most(kept, found.group.rows):
        return (_KEPT_GROUP,)
    is_harmful = harm > HARMFUL_FACTOR and not found.has_gaussian_errors
    if is_harmful and _may_be_subpopulation(found, screen, kept, harm):
        return (_subpopulation(harm),)
    return ()


def _are_most(flags: Tensor, rows: Tensor) -> bool:
    return bool(2 * (flags & rows).sum() > rows.sum())


def _runs_between(found: Finding, kept: Tensor) -> bool:
    """Whether hardly any row lies near the fit. That is no sign where many targets are tied."""
    sample, deviance = found.sample, found.fit.deviance
    has_residuals = sample.kind is not Kind.LABELS and found.fit.output_gradients.shape[1] == 1
    if not has_residuals or len(kept) < MIN_ROWS_FOR_TESTS:
        return False
    is_near = deviance < _NEAR_Z**2 * mean(deviance, kept) + sample.resolution
    is_empty = mean(is_near.to(deviance.dtype), kept) < _MIN_NEAR_SHARE
    return bool(is_empty & (sample.ties.sum() < MAX_TIED_SHARE * len(kept)))


def _share_the_blame(found: Finding, kept: Tensor) -> bool:
    """Whether a kept row is grossly off, though it decides about half of its own prediction."""
    sample, deviance = found.sample, found.fit.deviance
    if sample.kind is not Kind.MEASUREMENTS or not sample.model.has_tangent:
        return False
    typical = quantile(deviance, kept & ~sample.ties, 0.5) + sample.resolution
    if not (is_gross := kept & (deviance > GROSS**2 * typical)).any():
        return False
    return bool((Linearization(sample, found.fit).leverage(kept)[is_gross] > _HALF).sum() > 1)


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


def _may_be_subpopulation(found: Finding, screen: Screen | None, kept: Tensor, harm: float) -> bool:
    """Whether the rows set aside are a tail or a district, or have predictable errors."""
    if screen and found.group and found.drops_group:
        is_absurd = screen.distances[found.group.rows].median() > _ABSURD_DISTANCE
        return found.group.may_be_tail or (found.group.lies_together and not is_absurd)
    if screen and _are_most(screen.duplicates, ~kept):  # copies predict each other
        return False
    # Of random errors, a plain fit absorbs only the share that its rows and parameters allow.
    unabsorbed = float(kept.sum() - len(found.fit.theta)) / len(kept)
    is_linear = found.sample.is_squared and not found.sample.model.is_curve
    return is_linear and harm * unabsorbed > HARMFUL_FACTOR


def _too_many(share: float) -> str:
    return (
        f"{share:.0%} of the rows were set aside. With so many bad rows, or a second population, "
        "the fit may follow the wrong ones: inspect the suspects, and clean or split the data."
    )


def _subpopulation(ratio: float) -> str:
    return (
        "The rows that were set aside could be a real group, and the choice matters: "
        f"over all rows, this fit has {ratio:.3g} times the loss of a plain one. Inspect "
        "the suspects. If they are good rows, transform the features or pass them as trusted=."
    )
