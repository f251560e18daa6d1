"""Gives rare categories a second chance.

A start can leave all of a category's rows outside the cutoff, and then nothing pulls its
coefficient back. As in Maronna and Yohai's M-S estimator, those coefficients get an L1 fit.
"""

from dataclasses import replace

from torch import Tensor

from .._derivatives.base import Point
from .bounded import BoundedLoss
from .fitter import Fitter
from .tuning import Tuning


def rescue_categories(fitter: Fitter, point: Point, tuning: Tuning) -> Point:
    """The better of `point` and the fit that follows from refitting its categories."""
    if not fitter.distances.tied.any():
        return point
    loss = tuning.loss(fitter.profile, fitter.distances)
    trial: Point = fitter.model.at(_refit_categories(fitter, point, loss, tuning.scale))
    point, trial = (fitter.fit(start, loss, 0.0, steps=2) for start in (point, trial))
    return trial if fitter.gain(point, trial, tuning) > 1 else point


def _refit_categories(fitter: Fitter, point: Point, loss: BoundedLoss, scale: float) -> Tensor:
    model, positions = fitter.model.on_columns(fitter.distances.tied, point.theta)
    categories = replace(fitter, model=model, decay=None)
    change: Point = model.at(point.theta.new_zeros(len(positions)))
    for _ in range(12):
        weights = (1 + 4 * loss.surprise(change.losses).clamp_min(0)).rsqrt()
        move = categories.step(change, categories.fixed(weights))
        change = move.point
        if move.achieved * fitter.rows.total < 0.05 * scale:
            break
    return point.theta.index_add(0, positions, change.theta)
