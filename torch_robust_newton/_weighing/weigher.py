"""Gives each row of a batch its weight, and decides when the judge must look again."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import torch
import torch.nn.functional as F
from torch import Tensor

from .._judge import diagnostics
from .._judge.forward_search import MAX_BAD_SHARE
from .._judge.label_noise import Noise
from .._judge.rule import Rule
from .._judge.sample import Fit
from .._judge.statistics import moved
from .._online import History, Labels, Residuals
from .._online.base import Weights
from .._problem.base import Point
from .._problem.family import Kind
from .._tools.penalty import Penalty
from .._tools.precision import epsilon, probe, widen
from .account import Account
from .features import by_features
from .findings import Findings
from .ruling import Ruling, ruling_on
from .targets import Targets

Judgement = Rule | History

# Changing batches are judged anew this often, if they have this many rows per coefficient.
_PERIOD = 16
_ROWS_PER_COEFFICIENT = 5
# In median residuals: a row is grossly out, whatever its family.
_GROSS = 20.0


@dataclass(frozen=True)
class Weighing:
    """What a step needs of the judge.

    Attributes:
        weights: For each row, 1 if it is good and 0 if it is bad.
        gradient_weights: How much each row counts in the step.
        judgement: What the next step should go on from.
        findings: What the table of suspects is made from.
        fingerprint: That of the rows on which a rule was made.
        warm_start: The judge's own fit, if it has just been made.
        weight_derivatives: Gives the derivative of the weights by the losses, for standard errors.
        pace: The share of its step that a short batch may take.
    """

    weights: Tensor
    gradient_weights: Tensor
    judgement: Judgement
    account: Account
    findings: Findings
    fingerprint: float | None = None
    warm_start: Point | None = None
    weight_derivatives: Callable[[], Tensor] | None = None
    pace: float = 1.0


class Weigher:
    """The weights of one batch, under the default estimator. `trusted` rows always have 1."""

    def __init__(self, point: Point, penalty: Penalty | None, trusted: Tensor | None) -> None:
        self.problem, self.penalty, self._first = point.problem, penalty, point
        self.trusted = trusted
        self._cached: Weighing | None = None

    @cached_property
    def targets(self) -> Targets:
        targets = Targets(self._first)
        if targets.kind is Kind.UNKNOWN:
            warnings.warn(diagnostics.UNKNOWN, stacklevel=2)
        return targets

    def _has_rules(self, last: Judgement | None) -> bool:
        """Whether the judge can make fits of its own."""
        return self.problem.has_features and self.targets.kind is not Kind.UNKNOWN

    def weigh(
        self,
        point: Point,
        last: Judgement | None,
        fingerprint: float | None,
        is_full_batch: bool,
        steps: int,
    ) -> Weighing:
        """`is_full_batch` says that these rows are the whole data, and not one batch of many."""
        if not self._has_rules(last):
            return self._by_recent_rows(point, last, is_full_batch)
        if self._cached and self._cached.judgement is last:
            return self._cached
        known = self.by_rule(last, point) if isinstance(last, Rule) and self._suits(last) else None
        if known and is_same(known.fingerprint, fingerprint, point):
            self._cached = replace(known, warm_start=None)
            return self._cached
        if last is not None and not is_full_batch:
            if known and (short := self._as_short_batch(known, point)):
                return replace(short, fingerprint=fingerprint, warm_start=None)
            if self._has_few_rows(point):
                return self._by_recent_rows(point, last, is_full_batch)
            if known and steps % _PERIOD and known.account.share <= MAX_BAD_SHARE:
                return replace(known, fingerprint=fingerprint, warm_start=None)
        found = self.judge(point)[1]
        self._cached = replace(found, warm_start=None)
        return found

    def judge(self, point: Point) -> tuple[Ruling, Weighing]:
        ruling = self._ruling_on(point)
        found = self.by_rule(ruling.rule, point)
        if (unseen := ruling.found.held_out) is not None:  # the rule's fit flatters its own labels
            found = replace(found, findings=found.findings.with_labels_of(unseen, ruling.pool))
        return ruling, found

    def _as_short_batch(self, known: Weighing, point: Point) -> Weighing | None:
        """A few rows after many, as at the end of an epoch, get the rule of the many.

        A full Newton step would fit their noise. If such batches go on, the rule fades.
        """
        rule = known.judgement
        assert isinstance(rule, Rule)
        enough = min(rule.rows / 2, 2 * _ROWS_PER_COEFFICIENT * len(point.theta))
        if self.problem.rows.total >= enough:
            return None
        faded = replace(rule, rows=rule.rows // 2)
        return replace(known, judgement=faded, pace=self.problem.rows.total / enough)

    def _has_few_rows(self, point: Point) -> bool:
        """Whether they are too few to be fitted alone. Counts of zero say little."""
        targets, rows = self.targets, self.problem.rows
        count = rows.total
        if targets.kind is Kind.COUNTS:
            count = int(rows.tally(~targets.family.one_sided))
        return count < _ROWS_PER_COEFFICIENT * len(point.theta) / point.outputs.shape[1]

    def _by_recent_rows(
        self, point: Point, last: Judgement | None, is_full_batch: bool
    ) -> Weighing:
        targets, pool = self.targets, self.problem.rows.pool
        is_labels, judged = targets.kind is Kind.LABELS, targets.judged
        fit = targets.seen_at(point, with_gradients=not is_labels)
        batch: Labels | Residuals
        if is_labels:
            surprise = F.cross_entropy(fit.outputs, targets.values, reduction="none")
            batch = Labels(fit.outputs, targets.values, surprise, judged)
        else:
            signs = fit.signs if fit.output_gradients.shape[1] == 1 else 1
            parts = signs * (2 * fit.deviance).sqrt(), targets.values, judged
            batch = Residuals(*(part[:, None] for part in parts))
        found, recent = batch.judge(last, pool, is_full_batch)
        if targets.kind is Kind.UNKNOWN:
            kept = found.robustness.masked_fill(batch.scores(recent) < _GROSS, 1)
            found = Weights(kept, kept)
        elif isinstance(batch, Residuals):
            found = batch.for_newton(found, recent, is_full_batch)
        weights, gradient_weights = (self._with_trust(part.flatten()) * judged for part in found)
        flags = torch.stack([judged & (weights < 0.5), judged])
        aside, total = self.problem.rows.sum(flags.sum(dim=1)).tolist()
        findings = Findings(batch.scores(recent).flatten(), _expected(fit, targets.kind))
        return Weighing(weights, gradient_weights, recent, Account(total, aside), findings)

    def _with_trust(self, weights: Tensor) -> Tensor:
        weights = weights.to(self._first.losses.dtype)
        return weights if self.trusted is None else weights.masked_fill(self.trusted, 1)

    def _ruling_on(self, point: Point) -> Ruling:
        return ruling_on(point, self.targets, self.penalty)

    def _seen_by(self, theta: Tensor) -> tuple[Targets, Point, Point]:
        """For a rule's `theta`: the targets, the judge's point, and that of the whole model."""
        point = self.problem.at(theta)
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
        gradient_weights = weights = self._with_trust(by_target * is_near) * judged

        def derivatives() -> Tensor:
            found = here.weight_derivatives(fit, by_target, targets.weights) / targets.family.scales
            return found.where(is_near & (weights == by_target.to(weights)), 0).to(weights.dtype)

        is_aside = judged & (weights < 0.5)
        flags = torch.stack([judged, is_aside & is_near, is_aside & ~is_near])
        rows, for_target, for_features = self.problem.rows.sum(flags.sum(dim=1)).tolist()
        commonest = None
        if column is not None and for_features:
            commonest = self._commonest(column[is_aside & ~is_near], seen)
        remarks = (diagnostics.UNDERFLOW,) if targets.underflows else rule.diagnostics
        account = Account(rows, for_target, for_features, commonest, rule.shift, remarks)
        if isinstance(rule.target, Noise):
            gradient_weights = self._sparing_classes(weights, targets.values, is_near, fit)
        findings = Findings(misfit, _expected(fit, targets.kind), is_leverage_point, column, value)
        fingerprint = self._fingerprint(warm_start)
        return Weighing(
            weights,
            gradient_weights,
            rule,
            account,
            findings,
            fingerprint,
            warm_start,
            derivatives,
        )

    def _commonest(self, columns: Tensor, point: Point) -> int:
        counts = columns.bincount(minlength=len(point.theta) * point.outputs.shape[1])
        return int(self.problem.rows.sum(counts).argmax())

    def _sparing_classes(self, weights: Tensor, labels: Tensor, rows: Tensor, fit: Fit) -> Tensor:
        """Each class keeps the weight of one row, or its logit would fall without end."""
        parts = torch.stack([weights, rows.to(weights.dtype)])
        sums = parts.new_zeros(2, fit.outputs.shape[1]).index_add_(1, labels, parts)
        totals, counts = self.problem.rows.sum(sums)
        return weights + rows * ((1 - totals).clamp_min(0) / counts.clamp_min(1))[labels]

    def _fingerprint(self, point: Point) -> float:
        """It tells these rows from others, and this penalty too, which folds are fitted under."""
        if self.penalty is None:
            return checksum(point)
        strengths = widen(self.penalty.strengths)
        return checksum(point) * (1 + float(strengths @ probe(strengths)))


def _expected(fit: Fit, kind: Kind) -> Tensor:
    if kind is Kind.LABELS:
        return fit.outputs.argmax(dim=1)
    return fit.outputs[:, 0] if fit.outputs.shape[1] == 1 else fit.deviance * torch.nan


def checksum(point: Point) -> float:
    """A number that tells the losses at `point` from those of other rows, or at another θ."""
    rows = point.problem.rows
    losses = rows.pool(rows.weighted(point.losses + point.shift))
    losses = widen(losses).asinh().nan_to_num(0, 0, 0)
    return float(losses @ probe(losses))


def is_same(found: float | None, saved: float | None, point: Point) -> bool:
    if found is None or saved is None:
        return False
    return math.isclose(found, saved, rel_tol=epsilon(point.losses) ** 0.7)
