"""Finds the basin of the right fit for a linear model, wherever the parameters start."""

import math
from dataclasses import replace

import torch

from .._derivatives.base import Point
from .._ranks import SAMPLE_SIZE
from .categories import rescue_categories
from .distance import A_BIT_FAR
from .fitter import Fitter
from .groups import suspect_fill, trusted_rows
from .rival import has_rival
from .start_labels import start_for_labels
from .start_regression import settle, tightest_fit
from .tuning import Tuning

# The search runs on a sample, with at least this many rows per feature.
_ROWS_PER_FEATURE = 20


def search(whole: Fitter, point: Point, previous: Tuning | None) -> tuple[Point, Tuning]:
    """A start and its tuning. Without a `previous` tuning, `point` has no say in them."""
    model, total = whole.model, whole.rows.total
    fitter = whole.on_sample(max(SAMPLE_SIZE, _ROWS_PER_FEATURE * model.design.width))
    # With under two rows per feature, good rows cannot outvote bad ones.
    is_scarce = total < 2 * model.design.width
    radius = math.inf if total <= model.design.width else A_BIT_FAR if is_scarce else 1
    # Suspect groups stay out of the start, and come back if they agree with it.
    fill = suspect_fill(fitter.profile, fitter.rows)
    near = trusted_rows(fitter.profile, fitter.distances, radius, fill)

    is_undefined_at_zero = whole.rows.ranks.any(not torch.equal(model.origin, model.offset))
    origin = fitter.model.at(point.theta * is_undefined_at_zero)
    plain = fitter.fit(origin, fitter.fixed(near), tolerance=1e-3)
    if fitter.profile.unit is not None:
        start, tuning = start_for_labels(fitter, plain, total, previous)
        return start if fitter is whole else model.at(start.theta), tuning

    incumbent = fitter.model.at(point.theta) if previous else None
    start = plain if is_scarce else tightest_fit(fitter, plain, near, fill, incumbent)
    start, tuning = settle(fitter, start, near)
    if fitter.profile.grain and fitter.gain(start, plain, tuning) > 0:
        # A few nonzero counts can mislead the contest, but the scale is known and can arbitrate.
        start, tuning = settle(fitter, plain, near)
    tuning = replace(tuning, has_rival=has_rival(fitter, start, tuning))
    start = start if fitter is whole else model.at(start.theta)
    return rescue_categories(whole, start, tuning), tuning.steadied(previous)
