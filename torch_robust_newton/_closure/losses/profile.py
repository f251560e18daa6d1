"""The shape of each row's loss at its floor and at zero outputs, from a descent to that floor."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..._problem.local import nudge
from ..._problem.losses import LossFn
from ..._tools.precision import epsilon
from ..._tools.ranks import Rows
from ..recording.formula import Formula, Memo
from .floor import Iterate, descend_rows, masked_rows


@dataclass(frozen=True)
class Profile:
    """`start` is the loss and its shape at zero outputs. The rest is as in a `Family`."""

    floor: Tensor
    best: Tensor
    curvature: Tensor
    depth: Tensor
    start: Iterate
    one_sided: Tensor
    is_curved: bool = True

    def is_undercut(self, losses: Tensor) -> Tensor:
        """The rows whose loss proves their floor wrong."""
        margin = epsilon(losses) ** 0.5 * (self.floor.abs() + self.depth)
        return ~self.one_sided & (losses < self.floor - margin)

    def select(self, index: Tensor) -> "Profile":
        tensors = {name: part for name, part in vars(self).items() if isinstance(part, Tensor)}
        fields: dict[str, Any] = {k: part.index_select(0, index) for k, part in tensors.items()}
        start = Iterate(*(part.index_select(0, index) for part in vars(self.start).values()))
        return replace(self, start=start, **fields)


def study(
    loss_fn: LossFn, origin: Tensor, rows: Rows, memo: Memo | None = None, is_certain: bool = True
) -> Profile | None:
    """The profile, or None if most rows' losses have no floor.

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
    floor = profile.floor
    if rows.weights is not None:
        floor = floor.masked_fill(rows.weights == 0, -torch.inf)
    return replace(profile, floor=floor, is_curved=curved > 0)


def _study_rows(loss_fn: LossFn, origin: Tensor) -> tuple[Profile, Tensor]:
    """Also whether each row is unfinished, curved, not masked, and unbounded: (n, 4)."""
    descent = descend_rows(loss_fn, origin)
    start, end = descent.start, descent.end
    # A row that starts at its floor has no depth, whatever the nudge off zero says.
    has_moved = (end.outputs - start.outputs).abs().amax(dim=1) > 2 * nudge(origin)
    depth = (start.losses - end.losses) * has_moved
    masked = masked_rows(loss_fn, origin, (start.steepness == 0) & ~descent.met_curvature)
    floor = end.losses.masked_fill(descent.unbounded | masked, -torch.inf)
    flags = torch.stack([descent.unfinished, descent.met_curvature, ~masked, descent.unbounded], 1)
    return Profile(floor, end.outputs, end.curvature, depth, start, descent.one_sided), flags


def followed(profile: Profile, loss_fn: LossFn, outputs: Tensor) -> Profile:
    """`profile` with the floors of this `loss_fn`, sought from `outputs` and from its own."""
    end = descend_rows(loss_fn, outputs).end
    if outputs is not profile.best:
        known = Iterate.measure(loss_fn, profile.best)
        end = known.replaced(end.losses < known.losses, end)
    floor = end.losses.where(profile.floor.isfinite() & end.losses.isfinite(), -torch.inf)
    return replace(profile, floor=floor, best=end.outputs, curvature=end.curvature)
