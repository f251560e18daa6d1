"""Weighs the rows of a Newton step by the online detector, for a model that is not refitted."""

from collections.abc import Callable
from typing import Any

import torch.nn.functional as F
from torch import Tensor

from .._outliers.detector import RowWeights, expected_by, with_trust
from .._outliers.labels.noise import NoiseRate, no_labels_error
from .._outliers.sample import Fit, fit_at
from .._outliers.standards import GROSS
from .._outliers.suspects import Account
from .._problem.base import Point
from .._problem.family import Kind
from .._tools.numerics import widen
from .._tools.statistics import each_tensor
from .labels import Labels
from .neighbours import Neighbours
from .residuals import Residuals

UNKNOWN = (
    "This loss is of no known family, so only rows whose loss is grossly out are set aside. A "
    "known one is least where a row's own output matches its target, and rises on both sides. If "
    "yours is such, call the model once, on all rows, and use plain torch operations on data in "
    "the parameters' dtype. For a plain fit, pass estimator=Mean()."
)


def weigh_online(
    point: Point,
    last: object,
    trusted: Tensor | None,
    noise_rate: NoiseRate,
    is_full_batch: bool = False,
    neighbours: Callable[[], Neighbours] | None = None,
) -> RowWeights:
    """A full batch is not one of many. In it, rows that miss as their `neighbours` do are kept."""
    family, rows = point.family, point.rows
    fit = fit_at(point, with_gradients=family.kind is not Kind.LABELS)
    if family.kind is Kind.LABELS:
        losses = F.cross_entropy(fit.outputs, family.targets, reduction="none")
        batch: Any = Labels(fit.outputs, family.targets, losses, family.judged, noise_rate)
    elif noise_rate == "auto":
        batch = _residuals(point, fit, is_full_batch)
    else:
        raise no_labels_error(noise_rate)
    history = batch.resumed(last).after(each_tensor(rows.pool, batch), is_full_batch)
    (kept, gradient), scores = history.weigh(batch), history.scores(batch)
    if family.kind is Kind.UNKNOWN:
        kept = gradient = kept.masked_fill(scores < GROSS, 1)
    elif family.kind is not Kind.LABELS:
        gradient = history.for_newton(batch, is_full_batch).where(batch.counted, 1)
        if neighbours and is_full_batch and rows.any(kept == 0):
            is_unlearned = neighbours().miss_alike(fit.deviance.sqrt())[:, None]
            kept, gradient = (w.masked_fill(is_unlearned, 1) for w in (kept, gradient))
    kept, gradient = (with_trust(w.flatten(), trusted, point) for w in (kept, gradient))
    account = Account.of(kept, family.judged, None, point)
    account = account._replace(warning=UNKNOWN * (family.kind is Kind.UNKNOWN))
    findings = {"misfit": scores.flatten(), "expected": expected_by(fit, family)}
    return RowWeights(kept, gradient, history, account, findings)


def _residuals(point: Point, fit: Fit, is_full_batch: bool) -> Residuals:
    problem, family = point.problem, point.family
    counted = family.judged
    residuals = (fit.signs if fit.output_gradients.shape[1] == 1 else 1) * (2 * fit.deviance).sqrt()
    if family.kind is Kind.UNKNOWN and family.best.shape[1] == 1:
        # A lopsided loss would make the rows that it is about look gross.
        residuals = widen(family.best - point.outputs)[:, 0]
    # This share of the rows could be fitted exactly whatever their targets, and shows no noise.
    share = problem.size / (max(point.outputs.shape[1], 1) * problem.rows.total)
    if is_full_batch and share < 1 and not problem.is_network:
        least = problem.rows.pool(fit.deviance).nanquantile(share, interpolation="higher")
        counted = counted & (fit.deviance >= least)
    return Residuals(*(part[:, None] for part in (residuals, family.targets, counted)))
