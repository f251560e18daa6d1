"""The shape of each row's loss at its minimum and at zero outputs, found by a descent."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..._problem.local import nudge
from ..._problem.losses import LossFn
from ..._tools.precision import epsilon
from ..._tools.ranks import Rows
from ..recording.formula import Formula, Memo
from .saturation import Iterate, descend_rows, masked_rows

# Bounds that keep a saturated label's arithmetic finite.
_MIN_RATIO = 1.01
_LARGEST_RATIO = 1e9


@dataclass(frozen=True)
class Profile:
    """`start` is the loss and its shape at zero outputs. The rest is as in a `Family`."""

    saturated_loss: Tensor
    best: Tensor
    curvature: Tensor
    null_deviance: Tensor
    start: Iterate
    one_sided: Tensor
    is_curved: bool = True
    # If these rows repeat a few examples: the profile of those, and each row's place in it.
    source: "tuple[Profile, Tensor] | None" = None

    @cached_property
    def surprise(self) -> Tensor:
        """Minus the logarithm of a label's probability at zero outputs.

        For a cross-entropy, gradient² / curvature is a factor times exp(surprise) - 1. Its ratio
        to the deviance gives the surprise, whatever class weights or offsets the loss has.
        """
        if self.source:
            return self.source[0].surprise[self.source[1]]
        ratio = self.start.gradient_norm * self.start.newton_length / self.null_deviance
        ratio = ratio.nan_to_num(1, 1).clamp(_MIN_RATIO, _LARGEST_RATIO)
        surprise = 2 * ratio.log()
        for _ in range(4):  # Newton's method on surprise = log(1 + ratio * surprise), from above
            grown = 1 + ratio * surprise
            surprise = surprise - (surprise - grown.log()) / (1 - ratio / grown)
        return surprise

    def is_undercut(self, losses: Tensor) -> Tensor:
        """The rows whose loss proves their minimum wrong."""
        margin = epsilon(losses) ** 0.5 * (self.saturated_loss.abs() + self.null_deviance)
        return ~self.one_sided & (losses < self.saturated_loss - margin)

    def select(self, index: Tensor) -> "Profile":
        names = "saturated_loss", "best", "curvature", "null_deviance", "one_sided"
        fields: dict[str, Any] = {k: getattr(self, k).index_select(0, index) for k in names}
        start = Iterate(*(part.index_select(0, index) for part in vars(self.start).values()))
        return replace(self, start=start, source=(self, index), **fields)


def study(
    loss_fn: LossFn, origin: Tensor, rows: Rows, memo: Memo | None = None, is_certain: bool = True
) -> Profile | None:
    """The profile, or None if most rows' losses have no minimum.

    If it `is_certain` that these are the model's outputs, a loss that falls for ever is an error.
    """
    if memo and isinstance(loss_fn, Formula) and (sorting := loss_fn.kinds(origin)):
        examples, kinds = sorting
        profile, flags = memo.call(_study_rows, loss_fn.select(examples), origin[examples])
        profile, flags = profile.select(kinds), flags.index_select(0, kinds)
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
    saturated_loss = profile.saturated_loss
    if rows.weights is not None:
        saturated_loss = saturated_loss.masked_fill(rows.weights == 0, -torch.inf)
    return replace(profile, saturated_loss=saturated_loss, is_curved=curved > 0)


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
    minimum = saturated_loss, end.outputs, end.curvature
    return Profile(*minimum, null_deviance, start, descent.one_sided), flags


def with_updated_minima(profile: Profile, loss_fn: LossFn, outputs: Tensor) -> Profile:
    """`profile` with the minima of this `loss_fn`, sought from `outputs` and from its `best`."""
    end = descend_rows(loss_fn, outputs).end
    if outputs is not profile.best:
        known = Iterate.measure(loss_fn, profile.best)
        end = known.replaced(end.losses < known.losses, end)
    is_judged = profile.saturated_loss.isfinite() & end.losses.isfinite()
    saturated_loss = end.losses.where(is_judged, -torch.inf)
    return replace(
        profile, saturated_loss=saturated_loss, best=end.outputs, curvature=end.curvature
    )
