"""Makes a `Sample` of some of a problem's rows, with the quickest way to refit them."""

import torch
from torch import Tensor

from .._newton.controls.stepper import MAX_FOR_HESSIAN
from .._problem.base import Point
from .._problem.family import SAME_WITHIN, Kind
from .._problem.linear import LinearProblem
from .._problem.local import nudge
from .._problem.penalty import Penalty
from .._tools.precision import epsilon, widen
from .._tools.ranks import Pool
from .budgets import MAX_WIDTH
from .least_squares import LeastSquares
from .prior import with_prior
from .refitter import Refitter
from .sample import Model, Sample
from .sampling import Sampler, sample_size
from .targets import Targets

# Leverage serves with at least this many rows for each feature. Folds do with fewer. With 1.5,
# leverage misses shifted targets that folds find (tests/labels/test_held_out.py).
_MIN_ROWS_PER_FEATURE = 2
# In units of the last place: how far a loss stays off its minimum, and an output off its target.
# Rounding errors add up at random, so this allows for sums of 10,000 terms.
_ULPS = 100


def curve_sample(point: Point, targets: Targets, penalty: Penalty | None) -> tuple[Sample, Pool]:
    """Its fits set out from `point`."""
    rows = point.problem.rows
    index = rows.sample(sample_size(point.problem))
    pool = Pool(rows, index[targets.judged[index]])
    refitter = Refitter(targets, point, pool, penalty)
    features = refitter.tangent(refitter.origin).flatten(1).nan_to_num(0, 0, 0)
    return _sample(targets, pool, refitter, features), pool


def linear_sample(
    point: Point, sampler: Sampler, pool: Pool, penalty: Penalty | None, survey: Tensor | None
) -> Sample:
    problem, targets = sampler.problem, sampler.targets
    if not sampler.has_room:
        return _sample(targets, pool, _refitter(point, pool, penalty, survey, False), None)
    if not _has_leverage(problem, targets.kind, pool.total, penalty):
        refitter = _refitter(point, pool, penalty, survey, False)
        # In the rows' own order, which needs no copy.
        part, everyone = refitter.problem, refitter.pool.index
        assert isinstance(part, LinearProblem)
        features = Pool(part.rows, everyone).gather(part.design.take(everyone))
        return _sample(targets, pool, refitter, features, pool.order)
    features = sampler.features(pool)
    if targets.family.is_quadratic and problem.starts_from_zero:
        best = pool.gather(targets.family.best - problem.offset)
        return _sample(
            targets, pool, LeastSquares(problem.design.centred(features), best), features
        )
    return _sample(targets, pool, _refitter(point, pool, None, survey, True), features)


def _has_leverage(problem: LinearProblem, kind: Kind, rows: int, penalty: Penalty | None) -> bool:
    """Whether the rows' leverage is cheap, and says enough. Held-out folds need some penalty."""
    width = problem.design.width
    is_softmax = kind is Kind.LABELS and problem.layout.outputs > 1
    if width > MAX_WIDTH or (is_softmax and problem.size > MAX_FOR_HESSIAN):
        return False
    return rows >= _MIN_ROWS_PER_FEATURE * width or not (kind.needs_prior or penalty)


def _refitter(
    point: Point, pool: Pool, penalty: Penalty | None, survey: Tensor | None, has_tangent: bool
) -> Refitter:
    """By Newton steps. With rows enough for a tangent, it needs no penalty of the closure's."""
    problem = point.problem
    assert isinstance(problem, LinearProblem)
    part = problem.on_sample(pool.index, keeps_penalty=not has_tangent)
    origin = part.at(torch.zeros_like(point.theta) if problem.starts_from_zero else point.theta)
    targets = Targets(origin)
    prior = with_prior(penalty, targets, survey)
    return Refitter(targets, origin, pool.of_part(part.rows), prior, has_tangent)


def _sample(
    targets: Targets,
    pool: Pool,
    model: Model,
    features: Tensor | None,
    places: Tensor | None = None,
) -> Sample:
    weights, family = widen(pool.gather(targets.weights)), targets.family
    eps = epsilon(family.saturated_loss)
    of_saturated_loss = _ULPS * eps * family.saturated_loss.abs()
    of_output = (_ULPS * eps) ** 2 * family.null_deviance
    rounding = (of_saturated_loss + of_output) / family.scales
    rounding = rounding.where(family.null_deviance > 0, torch.nan)
    readings = [pool.gather(rounding).nanmedian().nan_to_num(0), weights.max() / weights.min()]
    resolution, unevenness = torch.stack(readings).tolist()
    return Sample(
        targets.kind,
        pool.gather(targets.values),
        model,
        features,
        weights=weights if unevenness > SAME_WITHIN else None,
        resolution=max(resolution, (_ULPS * nudge(family.saturated_loss)) ** 2),
        is_squared=targets.family.is_quadratic,
        share=pool.total / targets.problem.rows.total,
        places=places,
    )
