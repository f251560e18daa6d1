"""A problem's rows in the detector's terms: without their units, and with logits for all labels."""

import math
from functools import cached_property

import torch
import torch.nn.functional as F
from torch import Tensor

from .._problem.base import Point
from .._problem.family import SAME_WITHIN, Family, Kind
from .._tools.precision import epsilon, widen
from .sample import Fit

# It keeps a saturated label's arithmetic finite.
_LARGEST_LOGIT = 1e4


class Targets:
    """The targets of the problem that a `point` belongs to, on this rank."""

    def __init__(self, point: Point) -> None:
        self.problem, self.family = point.problem, point.problem.family(point)
        self.kind, self.values = self.family.kind, self.family.targets
        self.judged = self.family.judged

    @cached_property
    def typical_scale(self) -> Tensor:
        """With this mean, the weights that undo the units average 1."""
        inverses = (1 / self.family.scales).where(self.judged, torch.nan)
        return 1 / self.problem.rows.pool(inverses).nanmean()

    def underflows(self) -> bool:
        """Whether the targets are so small that their losses are lost."""
        norms = self.problem.rows.pool(self.family.null_gradient)
        least, most = torch.stack(norms.aminmax()).tolist()
        return least < most < torch.finfo(norms.dtype).tiny ** 0.4

    @property
    def weights(self) -> Tensor:
        """What each row's loss is multiplied by in all."""
        return self.problem.rows.weighted(self.family.scales)

    def seen_at(self, point: Point, with_gradients: bool = True) -> Fit:
        family = self.problem.family(point)
        scales = family.scales
        if not self.problem.is_linear:
            scales = scales * self._dispersion(family)
        deviance = widen(family.deviance(point.losses).clamp_min(0) / scales)
        outputs = widen(point.outputs.detach()).nan_to_num(0)
        if self.kind is not Kind.LABELS:
            outputs = (outputs - self.problem.offset) * (not family.are_residuals)
        else:
            outputs = logits_of(point)
        if not with_gradients:
            return Fit(point.theta, outputs, deviance, outputs[:, :0], torch.zeros_like(deviance))
        output_gradients = point.local.gradients / scales[:, None]
        curvatures = point.mean_curvatures / scales
        curvatures = curvatures.clamp_max(self._max_curvature)
        return Fit(point.theta, outputs, deviance, widen(output_gradients), widen(curvatures))

    @cached_property
    def _max_curvature(self) -> float:
        """That at the minimum, if it is the same for all rows, and so the expected one.

        A Gamma loss grows more curved with a row's error, whose leverage would then excuse it.
        """
        if self.kind is Kind.LABELS or not self.problem.is_linear:
            return math.inf
        is_known = self.judged & ~self.family.one_sided
        curvatures = (self.family.curvature / self.family.scales).where(is_known, torch.nan)
        found = self.problem.rows.pool(curvatures)
        ends = [found.nan_to_num(torch.inf).min(), found.nan_to_num(0).max()]
        least, most = torch.stack(ends).tolist()
        return most if 0 < most <= SAME_WITHIN * least else math.inf

    def _dispersion(self, family: Family) -> Tensor | float:
        """A fitted dispersion rescales the deviance and the curvature alike."""
        if self.kind is Kind.LABELS:
            return 1.0
        curvatures = family.curvature.where(self.judged & ~family.one_sided, torch.nan)
        middle = self.problem.rows.pool(curvatures).nanmedian()
        return middle.where(middle > 0, 1)


def logits_of(point: Point) -> Tensor:
    """One for each class. Two come from the loss, since an output may have another link."""
    outputs, family = point.outputs.detach(), point.problem.family(point)
    if outputs.shape[1] > 1:
        return widen(outputs).nan_to_num(0)
    losses = widen(family.deviance(point.losses) / family.scales)
    losses = losses.clamp(epsilon(losses), _LARGEST_LOGIT)
    own = -losses - (-torch.expm1(-losses)).log()
    return F.pad(own.where(family.targets > 0, -own)[:, None], (1, 0))
