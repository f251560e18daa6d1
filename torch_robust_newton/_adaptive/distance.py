"""How far each row's features lie from the bulk of the rows."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._derivatives.design import Design
from .._precision import widen
from .._ranks import Rows

# Twice as far out as the 95% point: unusual, but without great leverage.
A_BIT_FAR = 4.0
# Beyond this many columns, correlations cost too much to estimate, and each column stands alone.
_MOST_CORRELATED = 128
_ROWS_PER_COLUMN = 10
# A value in a mostly tied column is ordinary up to this multiple of its usual deviation.
_TIED_RANGE = 5.0
_Z_OF_95_PERCENT = 1.645


@dataclass
class Distances:
    """Squared distances `values`, scaled so that 5% of Gaussian rows lie beyond 1.

    Attributes:
        limit: The squared Mahalanobis distance that a value of 1 stands for.
        tied: Which columns have one value in most rows, as a category's indicator has.
        is_reliable: Whether there were enough rows per column to tell a dense spot from chance.
    """

    values: Tensor
    limit: float
    tied: Tensor
    is_reliable: bool


def measure_distances(design: Design, rows: Rows) -> Distances:
    """A robust Mahalanobis distance, blind to categories: a rare one is signal."""
    deviations = (design.survey - design.medians).T.contiguous()
    tied = (deviations == 0).sum(dim=1) >= deviations.shape[1] / 2
    spreads = deviations.abs().where(deviations != 0, torch.nan).nanmedian(dim=1).values
    inverse = (1 / spreads).nan_to_num(0, 0)
    free, count = inverse * ~tied, int((~tied).sum())
    limit = _chi_squared(count, _Z_OF_95_PERCENT)
    ratio = limit / _chi_squared(count, 0)

    centre, metric = design.medians, free
    if design.features <= _MOST_CORRELATED and deviations.shape[1] >= _ROWS_PER_COLUMN * count:
        shift, whitening = _concentrate(deviations.T * free, ratio)
        centre, metric = centre + shift * spreads.nan_to_num(0), free[:, None] * whitening

    values, extremes = centre.new_zeros(2, rows.count)
    columns = tied.nonzero()[:, 0]
    for part, features in design.slices():
        centred = features - centre
        scaled = centred @ metric if metric.ndim == 2 else centred * metric
        values[part] = torch.linalg.vector_norm(scaled, dim=1).square()
        if len(columns):
            beyond = (centred[:, columns] * inverse[columns]).abs() / _TIED_RANGE - 1
            extremes[part] = beyond.clamp_min(0).square().sum(dim=1)
    values = values.nan_to_num(torch.inf, torch.inf)
    typical = rows.pool(values).median()
    values = torch.where(typical > 0, values / (ratio * typical), 0) + extremes
    return Distances(values, limit, tied, rows.total >= _ROWS_PER_COLUMN * design.width)


def sparing_classes(distances: Distances, label: Tensor, outputs: int, rows: Rows) -> Distances:
    """Measure a class that lies apart against its own rows, or all of it would be far."""
    values, pooled_label = rows.pool(torch.stack([distances.values, label], dim=1)).T
    classes = torch.arange(outputs + 1, device=label.device)[:, None]
    members = values.where(pooled_label == classes, torch.nan)
    nearest, middle = members.nanquantile(values.new_tensor([0.1, 0.5]), 1, interpolation="lower")
    return replace(distances, values=distances.values / (2 * middle).where(nearest > 1, 1)[label])


def _concentrate(scaled: Tensor, ratio: float) -> tuple[Tensor, Tensor]:
    """The mean of the central rows, and a matrix that whitens them."""
    distances = scaled.square().sum(dim=1)
    ridge = widen(scaled.new_full(scaled.shape[1:], 1e-3)).diag()
    for last in (False, False, True):
        share = distances.kthvalue(int(0.65 * len(distances)) + 1).values
        is_central = distances <= (ratio * distances.median() if last else share)
        central = widen(scaled.index_select(0, is_central.nonzero()[:, 0]))
        mean = central.mean(dim=0)
        covariance = (central - mean).T @ (central - mean) / len(central)
        factor = torch.linalg.cholesky_ex(covariance + ridge * (1 + 1e-6 * covariance.trace())).L
        whitening = torch.linalg.inv_ex(factor).inverse.T.to(scaled.dtype)
        mean = mean.to(scaled.dtype)
        distances = ((scaled - mean) @ whitening).square().sum(dim=1).nan_to_num(torch.inf)
    return mean, whitening


def _chi_squared(degrees: int, z_score: float) -> float:
    """The quantile at a normal `z_score`, by Wilson and Hilferty's approximation."""
    spread = 2 / (9 * max(degrees, 1))
    return max(degrees, 1) * (1 - spread + z_score * spread**0.5) ** 3
