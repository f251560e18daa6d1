"""Has a problem judged: first all of its cells, and then a sample of the rows that are left."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._cells.gaps import CellLimits
from .._cells.table import find_gaps, informative_gaps
from .._measurements.forward_search import MAX_BAD_SHARE
from .._newton.controls.choice import MAX_FOR_HESSIAN
from .._problem.base import Point
from .._problem.family import SAME_WITHIN, Kind
from .._problem.linear import LinearProblem
from .._problem.local import nudge
from .._problem.penalty import Penalty
from .._rows.finding import Finding
from .._rows.least_squares import LeastSquares
from .._rows.prior import with_prior
from .._rows.refitter import Refitter
from .._rows.sample import Sample
from .._rows.sampling import Sampler, sample_size
from .._rows.targets import Targets
from .._tools.precision import epsilon, widen
from .._tools.ranks import Pool
from .._tools.statistics import mean
from .features import bad_cell_columns
from .judge import judge
from .rule import Rule

# Leverage serves up to this many features, with at least this many rows for each. Folds do beyond.
_MAX_WIDTH = 1000
_MIN_ROWS_PER_FEATURE = 2
# In units of the last place: how far a loss stays off its minimum, and an output off its target.
_SATURATED_LOSS_ULPS = 30
_OUTPUT_ULPS = 100


@dataclass(frozen=True)
class Ruling:
    """The judge's `rule`, and what it `found` of the rows in the `pool`.

    The `survey` holds the features of a few rows without bad cells. `copies` marks the rows that
    the pool lacks, since it holds an equal one.
    """

    rule: Rule
    found: Finding
    pool: Pool
    survey: Tensor | None = None
    copies: Tensor | None = None


def ruling_on(point: Point, targets: Targets, penalty: Penalty | None) -> Ruling:
    """For a linear model it does not depend on `point`."""
    problem = point.problem
    if not isinstance(problem, LinearProblem):
        index = problem.rows.sample(sample_size(problem))
        pool = Pool(problem.rows, index[targets.judged[index]])
        refitter = Refitter(targets, point, pool, penalty)
        sample = _sample(targets, pool, refitter, None)
        return Ruling(*judge(replace(sample, tangent=refitter.jacobian, is_curve=True)), pool)

    sampler = Sampler(targets)
    survey = sampler.survey

    def within(limits: CellLimits | None) -> Ruling:
        is_bad = bad_cell_columns(limits, point) >= 0
        if limits and survey is not None:  # codes would inflate a column's spread, and so its prior
            sampler.survey = survey[~limits.bad_cells(survey).any(dim=1)]
        ruling = _on_linear(point, sampler, sampler.draw(targets.judged & ~is_bad), penalty)
        # The sample's plain fit has not seen the bad cells, so it says nothing of their harm.
        shift = ruling.rule.shift if limits is None else 1.0
        return replace(
            ruling,
            rule=replace(ruling.rule, cells=limits, shift=shift),
            survey=sampler.survey,
            copies=sampler.copies,
        )

    gaps = None if sampler.survey is None else find_gaps(problem, sampler.survey)
    limits = gaps.limits() if gaps else None
    if gaps is None or limits is None:
        return within(None)
    is_bad = bad_cell_columns(limits, point) >= 0
    # If so many rows lie beyond some gap, that is the nature of the features.
    if problem.rows.tally(is_bad) > MAX_BAD_SHARE * problem.rows.total:
        return within(None)
    ruling = within(limits)
    index, theta = (is_bad & targets.judged).nonzero()[:, 0], ruling.rule.theta.to(point.theta)
    spared = informative_gaps(targets, gaps, index, theta, _nat(ruling.found))
    return within(gaps.limits(spared)) if spared.any() else ruling


def _nat(found: Finding) -> float:
    """The deviance that makes a row e times less likely."""
    if found.sample.kind is Kind.LABELS:
        return 1.0
    return 2 * float(mean(found.fit.deviance, found.weights >= 0.5)) + found.sample.resolution


def _on_linear(point: Point, sampler: Sampler, pool: Pool, penalty: Penalty | None) -> Ruling:
    problem, targets = sampler.problem, sampler.targets
    if not sampler.has_room or not _has_leverage(problem, targets.kind, pool.total, penalty):
        sample = _by_steps(point, sampler, pool, penalty, keeps_penalty=True)
        if sampler.has_room:  # in the rows' own order, which needs no copy
            features = sampler.features(Pool(problem.rows, pool.index))
            sample = replace(sample, features=features, places=pool.order)
        return Ruling(*judge(sample), pool)
    features = sampler.features(pool)
    if targets.family.is_quadratic and problem.starts_from_zero:
        return _by_least_squares(problem, targets, pool, features)
    sample = _by_steps(point, sampler, pool, None, keeps_penalty=False)
    assert isinstance(sample.refit, Refitter)
    sample = replace(sample, features=features, leave_one_out=sample.refit.leave_one_out)
    sample = replace(sample, tangent=lambda _: widen(problem.design.centred(features))[:, None])
    return Ruling(*judge(sample), pool)


def _has_leverage(problem: LinearProblem, kind: Kind, rows: int, penalty: Penalty | None) -> bool:
    """Whether the rows' leverage is cheap, and says enough. Held-out folds need some penalty."""
    width = problem.design.width
    is_softmax = kind is Kind.LABELS and problem.layout.outputs > 1
    if width > _MAX_WIDTH or (is_softmax and problem.size > MAX_FOR_HESSIAN):
        return False
    return rows >= _MIN_ROWS_PER_FEATURE * width or not (kind.needs_prior or penalty)


def _by_least_squares(
    problem: LinearProblem, targets: Targets, pool: Pool, features: Tensor
) -> Ruling:
    best = pool.gather(targets.family.best - problem.offset)
    solver = LeastSquares(problem.design.centred(features), best)
    rule, found = judge(replace(_sample(targets, pool, solver, features), tangent=solver.tangent))
    theta = problem.flatten(problem.design.lift(rule.theta.to(features.dtype)[None]))
    return Ruling(replace(rule, theta=theta), found, pool)


def _by_steps(
    point: Point, sampler: Sampler, pool: Pool, penalty: Penalty | None, keeps_penalty: bool
) -> Sample:
    """A sample that Newton steps refit. It `keeps_penalty` that the closure adds to its losses."""
    problem = sampler.problem
    part = problem.on_sample(pool.index, keeps_penalty)
    origin = part.at(torch.zeros_like(point.theta) if problem.starts_from_zero else point.theta)
    chosen = Targets(origin)
    refitter = Refitter(
        chosen, origin, pool.of_part(part.rows), with_prior(penalty, chosen, sampler.survey)
    )
    return _sample(sampler.targets, pool, refitter, None)


def _sample(
    targets: Targets, pool: Pool, refit: Refitter | LeastSquares, features: Tensor | None
) -> Sample:
    weights, family = widen(pool.gather(targets.weights)), targets.family
    eps = epsilon(family.saturated_loss)
    of_saturated_loss = _SATURATED_LOSS_ULPS * eps * family.saturated_loss.abs()
    of_output = (_OUTPUT_ULPS * eps) ** 2 * family.null_deviance
    rounding = (of_saturated_loss + of_output) / family.scales
    rounding = rounding.where(family.null_deviance > 0, torch.nan)
    readings = [pool.gather(rounding).nanmedian().nan_to_num(0), weights.max() / weights.min()]
    resolution, unevenness = torch.stack(readings).tolist()
    return Sample(
        targets.kind,
        pool.gather(targets.values),
        refit.origin,
        refit,
        features,
        tangent=None,
        weights=weights if unevenness > SAME_WITHIN else None,
        resolution=max(resolution, (_OUTPUT_ULPS * nudge(family.saturated_loss)) ** 2),
        is_squared=targets.family.is_quadratic,
        share=pool.total / targets.problem.rows.total,
    )
