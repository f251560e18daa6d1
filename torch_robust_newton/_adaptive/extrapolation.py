"""Tells far rows that are bad from far rows that the near ones merely fail to predict.

The second kind are a well separated class, the tail of a skewed feature, or the ends of a
polynomial. A fit can take them in at no real cost to the near rows.
"""

import math
from dataclasses import replace

from .._derivatives.base import Point
from .fitter import Fitter, chance_gain
from .tuning import Tuning, with_groups


def reconsider_far_rows(fitter: Fitter, point: Point, tuning: Tuning) -> tuple[Point, Tuning]:
    """The fit with the far rows, if they were set aside but the near ones can afford them."""
    profile, distances, rows = fitter.profile, fitter.distances, fitter.rows
    weights = tuning.loss(profile, distances).weights(point.losses)[0]
    opened = replace(tuning, radius=math.inf)
    loss = opened.loss(profile, distances)
    far = loss.trusted & (distances.values > min(1, tuning.radius))
    lost = [rows.tally(part & (weights < 0.5)) / rows.tally(part) for part in (far, ~far)]
    if not lost[0] > lost[1] + 0.1:
        return point, tuning

    limit, before = chance_gain(point), loss.surprise(point.losses)
    trial, is_counted = point, ~far & (weights > 0.5)
    for _ in range(20):
        # Weights of an L1 loss, since some far rows may be bad all the same.
        pull = (1 + loss.surprise(trial.losses).clamp_min(0)).rsqrt()
        move = fitter.step(trial, fitter.fixed(pull.where(far, weights)))
        trial = move.point
        cost = 2 * float(rows.sum((loss.surprise(trial.losses) - before)[is_counted].sum()))
        if cost > 5 * limit or move.achieved < 1e-3 * move.value:
            break
    if not cost <= limit:
        return point, tuning
    opened = with_groups(opened, trial, profile, distances)
    regained = opened.loss(profile, distances).weights(trial.losses)[0] - weights
    return (trial, opened) if rows.sum(regained.sum()) > 1 else (point, tuning)
