"""Gives each row of a batch its weight: by the judge's rule, or as a network's rows get theirs."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from .._labels.model import Noise
from .._labels.rates import NoiseRate, no_labels_error
from .._labels.table import fitted, has_few_rows
from .._measurements.neighbours import Neighbours
from .._online.batches import Weights
from .._online.labels import Labels
from .._online.residuals import Residuals
from .._problem.base import Point
from .._problem.family import Kind
from .._problem.penalty import Penalty
from .._rows.account import Account
from .._rows.finding import Cutoff
from .._rows.findings import Findings
from .._rows.sample import Fit
from .._rows.standards import GROSS
from .._rows.targets import Targets, interpolated_share
from .._tools.precision import widen
from .._tools.statistics import each_tensor, moved
from . import diagnostics
from .features import by_features
from .noise import with_noise
from .rule import Rule
from .ruling import Ruling, ruling_on
from .weighing import Judgement, Weighing


class Weigher:
    """The weights of one batch, under the default estimator. `trusted` rows always have 1."""

    def __init__(
        self,
        point: Point,
        penalty: Penalty | None,
        trusted: Tensor | None,
        noise_rate: NoiseRate = "auto",
    ) -> None:
        self.problem, self.penalty, self._first = point.problem, penalty, point
        self.trusted, self.noise_rate = trusted, noise_rate
        self._cached: Weighing | None = None

    @cached_property
    def targets(self) -> Targets:
        targets = Targets(self._first)
        if targets.kind is not Kind.LABELS and self.noise_rate != "auto":
            raise no_labels_error(self.noise_rate)
        return targets

    @cached_property
    def neighbours(self) -> Neighbours:
        return Neighbours(self._first, self.targets.judged)

    def _has_rules(self, last: Judgement | None) -> bool:
        """Whether the judge can make fits of its own."""
        return self.problem.has_features and self.targets.kind is not Kind.UNKNOWN

    def weigh(self, point: Point, last: Judgement | None, is_full_batch: bool) -> Weighing:
        """A `last` rule must have been made on these rows. A full batch is not one of many."""
        if not self._has_rules(last):
            return self.by_recent_rows(point, last, is_full_batch)
        if self._cached and self._cached.judgement is last:
            return self._cached
        if isinstance(last, Rule) and self._suits(last):
            self._cached = replace(self.by_rule(last, point), warm_start=None)
            return self._cached
        found = self.judge(point)
        self._cached = replace(found, warm_start=None)
        return found

    def judge(self, point: Point) -> Weighing:
        return self.settled(self.examine(point)[1], self.penalty)

    def examine(self, point: Point) -> tuple[Ruling, Weighing]:
        """Under noise, the rule's θ is only a start, until it is `settled`."""
        ruling = self._ruling_on(point)
        found = self.by_rule(ruling.rule, point)
        if ruling.rule.kind is not Kind.LABELS or found.warm_start is None:
            return ruling, found
        unseen = ruling.found.held_out
        if not self.problem.likelihood:
            plain = found.objective(found.warm_start, self.penalty)
            ruling = with_noise(ruling, plain, self.noise_rate, self.trusted)
        if isinstance(ruling.rule.target, Noise):
            return ruling, self.by_rule(ruling.rule, point)
        # The rule's fit flatters its own labels.
        findings = found.findings.with_labels_of(unseen, ruling.pool)
        account = replace(found.account, unused_rate=ruling.rule.unused_rate)
        return ruling, replace(found, judgement=ruling.rule, account=account, findings=findings)

    def settled(self, found: Weighing, penalty: Penalty | None) -> Weighing:
        """Under noise, with each label's posterior at the fit to all rows."""
        if found.noise is None or found.warm_start is None or has_few_rows(self.problem):
            return found
        assert isinstance(found.judgement, Rule)
        end = fitted(found.likelihood(found.warm_start, penalty))
        return self.by_rule(replace(found.judgement, theta=end.theta), end)

    def by_recent_rows(self, point: Point, last: object, is_full_batch: bool) -> Weighing:
        targets, pool = self.targets, self.problem.rows.pool
        is_labels, judged = targets.kind is Kind.LABELS, targets.judged
        fit = targets.seen_at(point, with_gradients=not is_labels)
        batch: Any
        if is_labels:
            surprise = F.cross_entropy(fit.outputs, targets.values, reduction="none")
            batch = Labels(fit.outputs, targets.values, surprise, judged, self.noise_rate)
        else:
            batch = self._residuals(point, fit, is_full_batch)
        recent = batch.resumed(last).after(each_tensor(pool, batch), is_full_batch)
        found = recent.weigh(batch)
        if targets.kind is Kind.UNKNOWN:
            kept = found.robustness.masked_fill(recent.scores(batch) < GROSS, 1)
            found = Weights(kept, kept)
        elif isinstance(batch, Residuals):
            found = Weights(
                found.robustness, recent.for_newton(batch, is_full_batch).where(batch.counted, 1)
            )
            may_be_unlearned = is_full_batch and self.problem.is_network
            if may_be_unlearned and self.problem.rows.any(found.robustness == 0):
                is_unlearned = self.neighbours.miss_alike(fit.deviance.sqrt())[:, None]
                found = Weights(*(part.masked_fill(is_unlearned, 1) for part in found))
        weights, gradient_weights = (self._with_trust(part.flatten()) * judged for part in found)
        flags = torch.stack([judged & (weights < 0.5), judged])
        aside, total = self.problem.rows.sum(flags.sum(dim=1)).tolist()
        findings = Findings(recent.scores(batch).flatten(), _expected(fit, targets.kind))
        remarks = (diagnostics.UNKNOWN,) if targets.kind is Kind.UNKNOWN else ()
        account = Account(total, aside, diagnostics=remarks)
        return Weighing(weights, gradient_weights, recent, account, findings)

    def _residuals(self, point: Point, fit: Fit, is_full_batch: bool) -> Residuals:
        targets, counted = self.targets, self.targets.judged
        signs = fit.signs if fit.output_gradients.shape[1] == 1 else 1
        residuals = signs * (2 * fit.deviance).sqrt()
        if targets.kind is Kind.UNKNOWN and targets.family.best.shape[1] == 1:
            # A lopsided loss would make the rows that it is about look gross.
            residuals = widen(targets.family.best - point.outputs)[:, 0]
        share = interpolated_share(point)
        if is_full_batch and share < 1:  # rows that any fit can meet show no noise
            least = self.problem.rows.pool(fit.deviance).nanquantile(share, interpolation="higher")
            counted = counted & (fit.deviance >= least)
        return Residuals(*(part[:, None] for part in (residuals, targets.values, counted)))

    def _with_trust(self, weights: Tensor) -> Tensor:
        weights = weights.to(self._first.losses.dtype)
        return weights if self.trusted is None else weights.masked_fill(self.trusted, 1)

    def _ruling_on(self, point: Point) -> Ruling:
        return ruling_on(point, self.targets, self.penalty)

    def _seen_by(self, theta: Tensor) -> tuple[Targets, Point, Point]:
        """For a rule's `theta`: the targets, the judge's point, and that of the whole model."""
        point = self._first if theta is self._first.theta else self.problem.at(theta)
        return self.targets, point, point

    def _suits(self, rule: Rule) -> bool:
        return rule.kind is self.targets.kind and len(rule.theta) == self.problem.size

    def by_rule(self, rule: Rule, point: Point) -> Weighing:
        targets, seen, warm_start = self._seen_by(rule.theta.to(point.theta))
        fit, judged = targets.seen_at(seen, with_gradients=False), targets.judged
        here = moved(replace(rule, cells=None, radius=None), fit.deviance)
        has_bad_cell, is_leverage_point, column, value = by_features(rule, seen)
        is_near = judged & ~has_bad_cell & ~is_leverage_point
        by_target, misfit = here.by_target(fit, targets.values, targets.weights)
        weights = self._with_trust(by_target * is_near) * judged

        def derivatives() -> Tensor:
            found = here.weight_derivatives(fit, targets.weights) / targets.family.scales
            return found.where(is_near & (weights == by_target.to(weights)), 0).to(weights.dtype)

        is_aside = judged & (weights < 0.5)
        flags = torch.stack([judged, is_aside & is_near, is_aside & ~is_near])
        rows, for_target, for_features = self.problem.rows.sum(flags.sum(dim=1)).tolist()
        commonest = None
        if column is not None and for_features:
            commonest = self._commonest(column[is_aside & ~is_near], seen)
        remarks = (diagnostics.UNDERFLOW,) if targets.underflows else rule.diagnostics
        account = Account(
            rows, for_target, for_features, commonest, rule.shift, remarks, 0, rule.unused_rate
        )
        findings = Findings(misfit, _expected(fit, targets.kind), is_leverage_point, column, value)
        if isinstance(here.target, Cutoff):
            return Weighing(weights, weights, rule, account, findings, warm_start, derivatives)
        counted = self._with_trust(is_near) * judged
        found = Weighing(
            weights, counted, rule, account, findings, warm_start, None, counted, self.trusted
        )
        if not here.target.is_frozen:
            return found
        frozen = counted * here.target.frozen_weights(
            fit.outputs, targets.values, fit.deviance, self.trusted
        ).to(counted)
        bends = frozen * (frozen - 1).clamp_max(0) / targets.family.scales
        return replace(found, gradient_weights=frozen, weight_derivatives=lambda: bends)

    def _commonest(self, columns: Tensor, point: Point) -> int:
        counts = columns.bincount(minlength=len(point.theta) * point.outputs.shape[1])
        return int(self.problem.rows.sum(counts).argmax())


def _expected(fit: Fit, kind: Kind) -> Tensor:
    if kind is Kind.LABELS:
        return fit.outputs.argmax(dim=1)
    return fit.outputs[:, 0] if fit.outputs.shape[1] == 1 else fit.deviance * torch.nan
