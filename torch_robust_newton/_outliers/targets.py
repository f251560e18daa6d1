"""A problem's rows in the detector's terms: without their units, and with logits for all labels."""

import torch
import torch.nn.functional as F
from torch import Tensor

from .._problem.base import Point
from .._problem.family import Kind
from .._tools.precision import epsilon, widen
from .sample import Fit

# It keeps a saturated label's arithmetic finite.
_LARGEST_LOGIT = 1e4


def fit_at(point: Point, with_gradients: bool) -> Fit:
    """This rank's rows."""
    family, scales = point.family, point.family.scales
    if family.kind is Kind.LABELS:
        outputs = logits_of(point)
    else:
        outputs = widen(point.outputs - point.problem.offset).nan_to_num(0) * (
            not family.are_residuals
        )
        if not point.problem.is_linear:  # a fitted dispersion rescales deviance and curvature alike
            dispersion = curvatures_at_minima(point).nanmedian()
            scales = scales * dispersion.where(dispersion > 0, 1)
    deviance = widen(family.deviance(point.losses).clamp_min(0) / scales)
    if not with_gradients:
        return Fit(point.theta, outputs, deviance, outputs[:, :0], torch.zeros_like(deviance))
    gradients, curvatures = point.local.gradients / scales[:, None], point.mean_curvatures / scales
    return Fit(point.theta, outputs, deviance, widen(gradients), widen(curvatures))


def curvatures_at_minima(point: Point) -> Tensor:
    """Those of a sample of all ranks' rows, and NaN for a loss that has no minimum."""
    family = point.family
    curvatures = family.curvature / family.scales
    return point.problem.rows.pool(curvatures.where(family.judged & ~family.one_sided, torch.nan))


def typical_scale(point: Point) -> Tensor:
    """With this mean, the weights that undo the losses' units average 1."""
    inverses = (1 / point.family.scales).where(point.family.judged, torch.nan)
    return 1 / point.problem.rows.pool(inverses).nanmean()


def logits_of(point: Point) -> Tensor:
    """One for each class. Two come from the loss, since an output may have another link."""
    family = point.family
    if point.outputs.shape[1] > 1:
        return widen(point.outputs).nan_to_num(0)
    losses = widen(family.deviance(point.losses) / family.scales)
    losses = losses.clamp(epsilon(losses), _LARGEST_LOGIT)
    own = -losses - (-torch.expm1(-losses)).log()
    return F.pad(own.where(family.targets > 0, -own)[:, None], (1, 0))
