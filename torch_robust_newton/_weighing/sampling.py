"""Draws the judge's sample from a model, and has it judged."""

from dataclasses import replace

import torch
from torch import Tensor

from .._aggregate.weighted import WeightedObjective
from .._judge.judge import judge
from .._judge.label_noise import Noise
from .._judge.least_squares import LeastSquares
from .._judge.rule import Rule
from .._judge.sample import Sample
from .._judge.statistics import moved
from .._problem.base import Point, Problem
from .._problem.design.dense import Design
from .._problem.family import ALIKE, Kind
from .._problem.linear import LinearProblem
from .._problem.local import nudge
from .._tools.penalty import Penalty
from .._tools.precision import epsilon, widen
from .._tools.ranks import SAMPLE_SIZE, Pool
from .prior import with_prior
from .refitter import Refitter, stepper_for
from .targets import Targets

_ROWS_PER_PARAMETER = 10
# With fewer rows per parameter, or more coefficients, a model is wide: it partly learns
# any row, or its leverage is too costly. It is judged under the user's penalty, on held-out rows.
_LEAST_ROWS, _LEAST_LABELS = 3, 5
_MOST_COEFFICIENTS = 1000
# The features are screened if the sample has no more cells than this, or if sparse, than that.
_MOST_CELLS, _MOST_SPARSE_CELLS = 2**25, 2**22
# A category with fewer rows in the sample is rare, and its other rows are added.
_RARE = 10
_POLISHES = 6
# In units of the last place: how far a loss stays off its floor, and an output off its target.
_FLOOR_ROUNDINGS, _OUTPUT_ROUNDINGS = 30, 100


def rule_for(point: Point, targets: Targets, penalty: Penalty | None) -> Rule:
    """The judge's rule. For a linear model it does not depend on `point`."""
    rule = _rule_of_sample(point, targets, penalty)
    problem = point.problem
    is_sampled = problem.rows.total > _size_for(problem)
    if not (
        isinstance(rule.target, Noise) and is_sampled and len(rule.theta) <= _MOST_COEFFICIENTS
    ):
        return rule
    # Soft weights would pass the error of the sample's fit on to that of all rows.
    reference = problem.at(rule.theta)
    near, stepper = targets.judged & ~far_rows(rule, reference), stepper_for(problem, None)
    for _ in range(_POLISHES):
        logits = targets.seen_at(reference, with_slopes=False).outputs
        weights = rule.target.posterior(logits, targets.values).to(reference.theta.dtype)
        trust = (weights / targets.family.units).where(near, 0)
        reference = stepper.step(WeightedObjective(reference, None, trust)).point
    return replace(rule, theta=reference.theta)


def far_rows(rule: Rule, point: Point) -> Tensor:
    """Which of this rank's rows the `rule` sets aside for their features."""
    design = point.problem.features(point) if rule.far else None
    if rule.far is None or design is None or design.features != len(rule.far.metric.centre):
        return torch.zeros_like(point.losses, dtype=torch.bool)
    return design.each_row(moved(rule.far.metric, point.theta)) > rule.far.limit


def _size_for(problem: Problem) -> int:
    return max(SAMPLE_SIZE, _ROWS_PER_PARAMETER * problem.size)


def _rule_of_sample(point: Point, targets: Targets, penalty: Penalty | None) -> Rule:
    problem = point.problem
    size = _size_for(problem)
    index = problem.rows.sample(size)
    if not isinstance(problem, LinearProblem):
        pool = Pool(problem.rows, index[targets.judged[index]])
        refitter = Refitter(targets, point, pool, penalty)
        sample = _sample(targets, pool, refitter, None)
        return judge(replace(sample, tangent=refitter.jacobian, is_curve=True))

    if problem.rows.total > size and _is_screened(problem.design, size):
        index = _with_rare_categories(problem, index)
    pool = Pool(problem.rows, index[targets.judged[index]])
    features = None
    if _is_screened(problem.design, pool.total):
        features = pool.gather(problem.design.take(pool.index), is_taken=True)
    is_wide = features is None or _is_wide(problem, targets.kind, pool.total, penalty)
    if (
        features is not None
        and targets.family.is_quadratic
        and not is_wide
        and problem.starts_from_zero
    ):
        return _by_least_squares(problem, targets, pool, features)
    return _by_steps(point, targets, pool, features, penalty if is_wide else None, is_wide)


def _is_wide(problem: LinearProblem, kind: Kind, rows: int, penalty: Penalty | None) -> bool:
    if kind is Kind.LABELS:
        return problem.size > min(_MOST_COEFFICIENTS, rows / _LEAST_LABELS)
    if problem.design.width > _MOST_COEFFICIENTS:
        return True
    # Held-out fits need some penalty.
    return rows < _LEAST_ROWS * problem.design.width and (kind.needs_prior or penalty is not None)


def _by_least_squares(
    problem: LinearProblem, targets: Targets, pool: Pool, features: Tensor
) -> Rule:
    best = pool.gather(targets.family.best - problem.offset)
    solver = LeastSquares(problem.design.centred(features), best)
    rule = judge(replace(_sample(targets, pool, solver, features), tangent=solver.tangent))
    theta = problem.flatten(problem.design.lift(rule.theta.to(features.dtype)[None]))
    return replace(rule, theta=theta)


def _by_steps(
    point: Point,
    targets: Targets,
    pool: Pool,
    features: Tensor | None,
    penalty: Penalty | None,
    is_wide: bool,
) -> Rule:
    problem = point.problem
    assert isinstance(problem, LinearProblem)
    part = problem.on_sample(pool.index, keeps_penalty=is_wide)
    origin = part.at(torch.zeros_like(point.theta) if problem.starts_from_zero else point.theta)
    chosen = Targets(origin)
    penalty = with_prior(penalty, chosen, features, is_wide)
    refitter = Refitter(chosen, origin, Pool.whole(part.rows), penalty)
    sample = _sample(targets, pool, refitter, features)
    if is_wide or features is None:
        return judge(sample)
    return judge(
        replace(sample, tangent=lambda fit: widen(problem.design.centred(features))[:, None])
    )


def _sample(
    targets: Targets, pool: Pool, refit: Refitter | LeastSquares, features: Tensor | None
) -> Sample:
    weights, family = widen(pool.gather(targets.weights)), targets.family
    eps = epsilon(family.floor)
    of_floor = _FLOOR_ROUNDINGS * eps * family.floor.abs()
    of_output = (_OUTPUT_ROUNDINGS * eps) ** 2 * family.depth
    rounding = ((of_floor + of_output) / targets.family.units).where(family.depth > 0, torch.nan)
    readings = [pool.gather(rounding).nanmedian().nan_to_num(0), weights.max() / weights.min()]
    resolution, unevenness = torch.stack(readings).tolist()
    return Sample(
        targets.kind,
        pool.gather(targets.values),
        refit.origin,
        refit,
        features,
        tangent=None,
        weights=weights if unevenness > ALIKE else None,
        resolution=max(resolution, (_OUTPUT_ROUNDINGS * nudge(family.floor)) ** 2),
        is_squared=targets.family.is_quadratic,
        share=pool.total / targets.problem.rows.total,
    )


def _is_screened(design: Design, rows: int) -> bool:
    return rows * design.features <= (_MOST_SPARSE_CELLS if design.is_sparse else _MOST_CELLS)


def _with_rare_categories(problem: LinearProblem, index: Tensor) -> Tensor:
    """A category that the sample missed would have no coefficient, and its rows would look bad."""
    design, rows = problem.design, problem.rows
    usual = rows.pool_sample(design.take(rows.sample(1)), 1)[0]
    differing = rows.sum((design.take(index) != usual).sum(dim=0))
    columns = (differing < _RARE).nonzero()[:, 0]
    if not len(columns):
        return index
    is_rare = design.each_row(lambda part: (part[:, columns] != usual[columns]).any(dim=1))
    is_chosen = torch.zeros_like(is_rare)
    is_chosen[Pool(rows, is_rare.nonzero()[:, 0]).thinned(SAMPLE_SIZE)] = True
    return is_chosen.index_fill_(0, index, True).nonzero()[:, 0]
