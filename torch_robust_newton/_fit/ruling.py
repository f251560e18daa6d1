"""Has a problem judged: first all of its cells, and then a sample of the rows that are left."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._cells.gaps import CellLimits, Gaps
from .._cells.table import (
    DISTRICT,
    are_real_zeros,
    bad_columns,
    feature_gaps,
    may_be_district,
    real_gaps,
    target_code,
)
from .._measurements.table import ZEROS
from .._problem.base import Point
from .._problem.family import Kind
from .._problem.linear import LinearProblem
from .._problem.penalty import Penalty
from .._rows.finding import Cutoff, Finding
from .._rows.least_squares import LeastSquares
from .._rows.posing import curve_sample, linear_sample
from .._rows.sampling import Sampler
from .._rows.targets import Targets
from .._tools.ranks import Pool
from .._tools.statistics import mean
from .judge import judge
from .rule import Rule


@dataclass(frozen=True)
class Ruling:
    """The judge's `rule`, and what it `found` of the rows in the `pool`.

    The `survey` holds the features of a few rows without bad cells. `copies` marks the rows that
    the pool lacks, since it holds an equal one. `suspect_cells` include those that proved real.
    """

    rule: Rule
    found: Finding
    pool: Pool
    survey: Tensor | None = None
    copies: Tensor | None = None
    suspect_cells: CellLimits | None = None


def ruling_on(point: Point, targets: Targets, penalty: Penalty | None) -> Ruling:
    """For a linear model it does not depend on `point`."""
    problem = point.problem
    if not isinstance(problem, LinearProblem):
        sample, pool = curve_sample(point, targets, penalty)
        return Ruling(*judge(sample), pool)
    return _after_screening(point, Sampler(targets), penalty)


def _after_screening(point: Point, sampler: Sampler, penalty: Penalty | None) -> Ruling:
    """Without the rows that have suspect cells, unless the fit to the others shows those real."""
    targets, problem = sampler.targets, sampler.problem
    gaps, code = feature_gaps(sampler), target_code(sampler)
    is_bad = _have_bad_cells(gaps, sampler)
    # If most rows lie beyond some gap, that is the nature of the features.
    if gaps and problem.rows.tally(is_bad) > problem.rows.total / 2:
        gaps, is_bad = None, torch.zeros_like(is_bad)
    ruling = _without(gaps, code, is_bad, point, sampler, penalty)
    theta, is_changed, suspects = ruling.rule.theta.to(point.theta), False, gaps
    if gaps:
        voters = (is_bad & _have_targets(targets, code)).nonzero()[:, 0]
        is_real = real_gaps(sampler, gaps, voters, theta, _nat(ruling.found))
        gaps, is_changed = gaps.only(~is_real), bool(is_real.any())
    if code == 0 and are_real_zeros(sampler, theta, targets.judged & ~is_bad):
        code, is_changed = None, True
    if is_changed:
        ruling = _without(gaps, code, _have_bad_cells(gaps, sampler), point, sampler, penalty)
    return replace(ruling, suspect_cells=_limits(suspects))


def _limits(gaps: Gaps | None) -> CellLimits | None:
    return gaps.limits() if gaps and gaps.end.isfinite().any() else None


def _have_bad_cells(gaps: Gaps | None, sampler: Sampler) -> Tensor:
    return bad_columns(_limits(gaps), sampler.problem.design, sampler.targets.family.scales) >= 0


def _have_targets(targets: Targets, code: float | None) -> Tensor:
    return targets.judged if code is None else targets.judged & (targets.values != code)


def _without(
    gaps: Gaps | None,
    code: float | None,
    is_bad: Tensor,
    point: Point,
    sampler: Sampler,
    penalty: Penalty | None,
) -> Ruling:
    limits, survey = _limits(gaps), sampler.survey
    if limits and survey is not None:  # codes would inflate a column's spread, and so its prior
        survey = survey[~limits.bad_cells(survey).any(dim=1)]
    pool = sampler.draw(_have_targets(sampler.targets, code) & ~is_bad, survey)
    sample = linear_sample(point, sampler, pool, penalty, survey)
    rule, found = judge(sample, gaps.is_marked if gaps else None)
    if isinstance(sample.model, LeastSquares):
        design = sampler.problem.design
        rule = replace(
            rule, theta=sampler.problem.flatten(design.lift(rule.theta.to(point.theta)[None]))
        )
    if limits or code is not None:  # the sample's plain fit has not seen their harm
        rule = replace(rule, cells=limits, shift=1.0)
    if gaps and not rule.diagnostics and may_be_district(gaps, sampler):
        rule = replace(rule, diagnostics=(DISTRICT,))
    if code is not None and isinstance(rule.target, Cutoff):
        remarks = rule.diagnostics or ((ZEROS,) if code == 0 else ())
        rule = replace(rule, target=replace(rule.target, missing_code=code), diagnostics=remarks)
    return Ruling(rule, found, pool, survey, sampler.copies)


def _nat(found: Finding) -> float:
    """The deviance that makes a row e times less likely."""
    if found.sample.kind is Kind.LABELS:
        return 1.0
    return 2 * float(mean(found.fit.deviance, found.weights >= 0.5)) + found.sample.resolution
