"""The stages in order, on a sample of the rows, and then a look at the rarest categories."""

from dataclasses import replace

import torch
from torch import Tensor

from .._derivatives.base import Point
from .._derivatives.design import Design
from .._ranks import SAMPLE_SIZE
from .curves.opinions import second_opinions
from .fitter import Fitter, absolute_weights, coefficients
from .grow import grow
from .screen import Screen, design_of, each_row
from .targets import Target
from .tuning import Tuning
from .weigh import BoundedLoss

# The sample has at least this many rows per feature.
_ROWS_PER_FEATURE = 20


def search(
    whole: Fitter, kind: type[Target], point: Point, previous: Tuning | None
) -> tuple[Point, Tuning, Screen]:
    """A start and its tuning. A linear model's do not depend on `point`."""
    fitter = _on_sample(whole, point)
    model = fitter.model
    origin = _origin(fitter, point)
    target, screen = (
        kind(origin, fitter.freedom(origin)),
        Screen(origin),
    )

    core, distances = _core(target, screen, origin)
    seed = target.start(fitter, core, distances)
    grown = grow(fitter, target, screen, *seed)
    if model.needs_start and fitter.stepper:
        grown = second_opinions(fitter, target, screen, grown, seed)
    start, tuning = grown.point, grown.tuning
    voters = grown.trusted if model.needs_start else grown.trusted & ~screen.clumps
    start, tuning = target.finish(fitter, start, tuning, voters, whole.model.rows.total, previous)
    if model is whole.model:
        return start, tuning, screen
    return whole.model.at(start.theta) if whole.stepper else point, tuning, screen


def rescue_categories(fitter: Fitter, screen: Screen, point: Point, loss: BoundedLoss) -> Point:
    """Refit by L1 the rows of any category that was mostly set aside, and keep that if better.

    Such a category's coefficient is stuck at a few bad rows, or the sample had none of its rows.
    Maronna and Yohai's M-S estimator treats categories alike.
    """
    if not fitter.stepper or fitter.model.needs_start or not screen.tied.any():
        return point
    weights, trial = loss.weights(point.losses)[0], point
    lost = _lost_rows(design_of(point), screen, loss.trusted, weights < 0.5)
    # A clump that is in many categories must not carry them all off.
    if not 2 * screen.rows.tally(lost & (weights < 0.5)) > screen.rows.tally(lost):
        return point
    for _ in range(8):
        pull = absolute_weights(loss.surprise(trial.losses))
        trial = fitter.fit(trial, pull.where(lost, weights))
    return trial if fitter.gain(point, trial, loss) > 0 else point


def _on_sample(whole: Fitter, point: Point) -> Fitter:
    size = max(SAMPLE_SIZE, _ROWS_PER_FEATURE * int(coefficients(point)))
    if whole.model.rows.total <= size:
        return whole
    return replace(whole, model=whole.model.on_sample(whole.model.rows.sample(size)))


def _origin(fitter: Fitter, point: Point) -> Point:
    """Where the search sets out: at zero if the fit does not depend on that, else at `point`."""
    theta = point.model.neutral(point.theta) if fitter.stepper else point.theta
    return point if theta is point.theta and fitter.model is point.model else fitter.model.at(theta)


def _core(target: Target, screen: Screen, origin: Point) -> tuple[Tensor, Tensor]:
    """The rows that nothing speaks against, and all rows' distances. The others can come back."""
    model, distances = origin.model, screen.distances()
    core = origin.model.profile(origin).floor.isfinite() & (target.values != target.fill)
    # The far rows of a curve are its peaks and ends. And with few rows, none can be spared.
    if model.needs_start or model.rows.total <= coefficients(origin):
        return core, distances
    near = distances <= (1 if model.rows.total >= 2 * coefficients(origin) else 4)
    return core & target.spare(near & ~screen.clumps, distances), distances


def _lost_rows(design: Design, screen: Screen, voters: Tensor, aside: Tensor) -> Tensor:
    columns = screen.tied.nonzero()[:, 0]
    members = each_row(design, lambda part: part[:, columns] != screen.medians[columns])
    members &= voters[:, None]
    sizes, failures = screen.rows.sum(torch.stack([members.sum(0), members[aside].sum(0)]))
    return (members & (2 * failures > sizes)).any(dim=1)
