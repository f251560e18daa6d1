"""The shape of each row's loss at its minimum and at zero outputs, found by a descent."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from ..._problem.family import Family, Kind
from ..._problem.local import nudge
from ..._problem.losses import LossFn
from ..._tools.precision import epsilon
from ..._tools.ranks import Rows
from ..recording.formula import Formula
from .saturation import Iterate, descend_rows, masked_rows

# Bounds that keep a saturated label's arithmetic finite.
_MIN_RATIO = 1.01
_LARGEST_RATIO = 1e9


@dataclass(frozen=True)
class Profile:
    """A `family` whose kind is yet to be told, and the way `downhill` from the `origin`."""

    family: Family
    origin: Tensor
    downhill: Tensor

    @cached_property
    def surprise(self) -> Tensor:
        """Minus the logarithm of a label's probability at zero outputs.

        For a cross-entropy, gradient² / curvature is a factor times exp(surprise) - 1. Its ratio
        to the deviance gives the surprise, whatever class weights or offsets the loss has.
        """
        family = self.family
        newton_length = family.null_gradient / family.null_curvature.clamp_min(0)
        ratio = family.null_gradient * newton_length / family.null_deviance
        ratio = ratio.nan_to_num(1, 1).clamp(_MIN_RATIO, _LARGEST_RATIO)
        surprise = 2 * ratio.log()
        for _ in range(4):  # Newton's method on surprise = log(1 + ratio * surprise), from above
            grown = 1 + ratio * surprise
            surprise = surprise - (surprise - grown.log()) / (1 - ratio / grown)
        return surprise


def study(loss_fn: LossFn, origin: Tensor, rows: Rows, is_certain: bool = True) -> Profile | None:
    """The profile, or None if most rows' losses have no minimum.

    If it `is_certain` that these are the model's outputs, a loss that falls for ever is an error.
    """
    if isinstance(loss_fn, Formula) and (sorting := loss_fn.kinds(origin)):
        examples, kinds = sorting
        profile, flags = _study_rows(loss_fn.select(examples), origin[examples])
        profile = Profile(
            profile.family.select(kinds), profile.origin[kinds], profile.downhill[kinds]
        )
        flags = flags[kinds]
    else:
        profile, flags = _study_rows(loss_fn, origin)
    unfinished, curved, total, unbounded = rows.sum(flags.sum(dim=0)).tolist()
    if unbounded > total / 3 and is_certain:
        raise ValueError(
            f"The loss of {unbounded} of the {total} rows has no minimum: it falls without end. "
            "Check its sign (minimize -log_prob), and that labels are 0 and 1, not ±1 or 1 and 2."
        )
    if unfinished > total / 2 or unbounded > total / 3:
        return None
    saturated_loss = profile.family.saturated_loss
    if rows.weights is not None:
        saturated_loss = saturated_loss.masked_fill(rows.weights == 0, -torch.inf)
    family = replace(profile.family, saturated_loss=saturated_loss, is_curved=curved > 0)
    return replace(profile, family=family)


def _study_rows(loss_fn: LossFn, origin: Tensor) -> tuple[Profile, Tensor]:
    """Also whether each row is unfinished, curved, not masked, and unbounded: (n, 4)."""
    descent = descend_rows(loss_fn, origin)
    start, end = descent.start, descent.end
    # A row that starts at its minimum has no null deviance, whatever the nudge off zero says.
    has_moved = (end.outputs - start.outputs).abs().amax(dim=1) > 2 * nudge(origin)
    null_deviance = (start.losses - end.losses) * has_moved
    masked = masked_rows(loss_fn, origin, (start.gradient_norm == 0) & ~descent.met_curvature)
    saturated_loss = end.losses.masked_fill(descent.unbounded | masked, -torch.inf)
    flags = torch.stack([descent.unfinished, descent.met_curvature, ~masked, descent.unbounded], 1)
    family = Family(
        Kind.UNKNOWN,
        targets=null_deviance,
        saturated_loss=saturated_loss,
        best=end.outputs,
        curvature=end.curvature,
        one_sided=descent.one_sided,
        null_deviance=null_deviance,
        null_gradient=start.gradient_norm,
        null_curvature=start.curvature,
        scales=torch.ones_like(null_deviance),
    )
    return Profile(family, start.outputs, start.downhill), flags


def is_undercut(family: Family, losses: Tensor) -> Tensor:
    """The rows whose loss proves their minimum wrong."""
    margin = epsilon(losses) ** 0.5 * (family.saturated_loss.abs() + family.null_deviance)
    return ~family.one_sided & (losses < family.saturated_loss - margin)


def with_updated_minima(family: Family, loss_fn: LossFn, outputs: Tensor) -> Family:
    """`family` with the minima of this `loss_fn`, sought from `outputs` and from its `best`."""
    end = descend_rows(loss_fn, outputs).end
    if outputs is not family.best:
        known = Iterate.measure(loss_fn, family.best)
        end = known.replaced(end.losses < known.losses, end)
    saturated_loss = end.losses.where(family.judged & end.losses.isfinite(), -torch.inf)
    return replace(family, saturated_loss=saturated_loss, best=end.outputs, curvature=end.curvature)
