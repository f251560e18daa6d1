"""Brings all rows of a table to the model of wrong labels, once its features have been judged."""

from dataclasses import replace

import torch
from torch import Tensor

from .._labels import table
from .._labels.rates import NoiseRate
from .._newton.objectives.weighted import WeightedObjective
from .._problem.linear import LinearProblem
from .._rows.held_out import Folds
from .._rows.prior import with_prior
from .._rows.targets import Targets, logits_of
from .ruling import Ruling


def with_noise(
    ruling: Ruling, plain: WeightedObjective, given: NoiseRate, trusted: Tensor | None
) -> Ruling:
    """With a rule that allows for noise, if there is any. `plain` is at the judge's fit."""
    finding, pool, seen = ruling.found, ruling.pool, logits_of(plain.point)

    def held_out(weights: Tensor | None) -> Tensor:
        unseen = finding.held_out
        if weights is not None:
            unseen = Folds(finding.sample)(finding.weights * pool.gather(weights), finding.fit)
        is_pooled = pool.scatter(torch.ones_like(unseen.deviance))[:, None] > 0
        return pool.scatter(unseen.outputs).where(is_pooled, seen)

    def prior() -> Tensor | None:
        if not isinstance(plain.problem, LinearProblem):
            return None
        found = with_prior(None, Targets(plain.point), ruling.survey)
        return found.decay if found else None

    if ruling.copies is not None:
        plain = WeightedObjective(plain.point, plain.penalty, plain.weights * ~ruling.copies)
    found = table.examined(plain, held_out, given, prior, trusted)
    if not isinstance(found, table.Labelling):
        return replace(ruling, rule=replace(ruling.rule, unused_rate=found))
    rule = replace(ruling.rule, target=found.noise, theta=found.start, shift=1.0)
    weights = ruling.found.weights * pool.gather(found.posterior)
    return replace(ruling, rule=rule, found=replace(ruling.found, weights=weights))
