"""What kind of loss the closure computes, found by probing it: no loss is known by name."""

import math
import warnings
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .._closure.head import Tail
from .._precision import epsilon, probe
from .._ranks import Rows
from .floor import Descent, Spot, descend_rows, masked_rows
from .local import nudge


@dataclass(frozen=True)
class Profile:
    """Facts about each row's loss as a function of its outputs, with any dispersion held fixed.

    Attributes:
        floor: The least loss that any output could give. The loss above it is the *excess*.
            It is -inf for a row that cannot be judged: a masked one, or one without a minimum.
        best: The outputs at the floor: (n, k).
        curvature: The loss's curvature there: (n,). With several outputs, it is along the way down.
        depth: The excess where the outputs are zero.
        target: The slope there along a fixed direction, a stand-in for the row's target.
        one_sided: Whether the floor is only approached at infinity, as for a label or a 0 count.
        unit: For labels, the loss per nat of surprise: 1 for the usual cross-entropy. None for
            other targets, whose scale has to be estimated.
        label: For labels, which output each row pulls up most, from 1; 0 if it pulls none up.
        classes: For labels, how many there are to choose from.
        is_curved: Whether the loss has a second derivative anywhere.
        grain: Where most counts are zero, the least curvature at a floor. That is a count of 1,
            whose curvature is the unit of a Poisson loss.
    """

    floor: Tensor
    best: Tensor
    curvature: Tensor
    depth: Tensor
    target: Tensor
    one_sided: Tensor
    unit: Tensor | None = None
    label: Tensor | None = None
    classes: int = 2
    is_curved: bool = True
    grain: float = 0.0

    def excess(self, losses: Tensor) -> Tensor:
        return (losses - self.floor).nan_to_num(torch.inf, torch.inf, torch.inf)

    def is_undercut(self, losses: Tensor) -> Tensor:
        """The rows whose loss proves their floor wrong."""
        margin = epsilon(losses) ** 0.5 * (self.floor.abs() + self.depth)
        return ~self.one_sided & (losses < self.floor - margin)

    def select(self, rows: Tensor) -> "Profile":
        fields: dict[str, Any] = {k: v[rows] for k, v in vars(self).items() if torch.is_tensor(v)}
        return replace(self, **fields)


def study(tail: Tail, origin: Tensor, rows: Rows) -> Profile | None:
    """The profile, or None if most rows' losses have no floor."""
    descent = descend_rows(tail, origin)
    start, end = descent.start, descent.end
    # A row that starts at its floor has no depth, whatever the nudge off zero says.
    has_moved = (end.outputs - start.outputs).abs().amax(dim=1) > 2 * nudge(origin)
    depth = (start.losses - end.losses) * has_moved
    one_sided = descent.one_sided
    masked = masked_rows(tail, origin, start.steepness) & ~descent.met_curvature
    flags = torch.stack(
        [descent.unfinished, descent.met_curvature, one_sided, ~masked, descent.bottomless]
    )
    unfinished, curved, open_count, total, bottomless = rows.sum(flags.sum(dim=1)).tolist()
    if bottomless > total / 3:
        raise ValueError(
            f"The loss of {bottomless} of the {total} rows has no minimum: it falls without end. "
            "Check its sign (minimize -log_prob), and that labels are 0 and 1, not ±1 or 1 and 2."
        )
    if unfinished > total / 2:
        return None
    floor = end.losses.masked_fill(descent.bottomless | masked, -torch.inf)
    direction = probe(origin.new_empty(origin.shape[1]))
    target = -start.steepness * (start.downhill * direction).sum(dim=1)
    profile = Profile(
        floor, end.outputs, end.curvature, depth, target, one_sided, is_curved=curved > 0
    )
    if _are_labels(descent, one_sided, open_count, total, rows):
        profile = _with_units(profile, descent, rows, open_count > 0)
    elif open_count > total / 2:
        curvatures = rows.pool(end.curvature.where(~one_sided & floor.isfinite(), torch.inf))
        profile = replace(profile, grain=float(curvatures.min().nan_to_num(0, 0)))
    return profile


def followed(profile: Profile, tail: Tail, outputs: Tensor) -> Profile:
    """`profile` with the floors of this `tail`, sought from `outputs` and from its own."""
    end = descend_rows(tail, outputs).end
    if outputs is not profile.best:
        known = Spot.measure(tail, profile.best)
        end = known.replaced(end.losses < known.losses, end)
    floor = end.losses.where(profile.floor.isfinite() & end.losses.isfinite(), -torch.inf)
    return replace(profile, floor=floor, best=end.outputs, curvature=end.curvature)


def guess(losses: Tensor, rows: Rows) -> Profile:
    """A stand-in for a loss that could not be studied."""
    warnings.warn(
        "The closure shows no model output at which each row's loss has a minimum, so rows are "
        "judged by how far their loss is above the lowest. That misjudges class labels, and losses "
        "with a constant per row. Call the model once, on all rows, and compute each row's loss "
        "from its own output in plain torch operations. Or choose an estimator.",
        stacklevel=2,
    )
    zeros = torch.zeros_like(losses)
    floor = zeros + rows.pool(losses.detach()).min()
    return Profile(floor, zeros[:, None][:, :0], zeros, zeros, zeros, zeros.bool())


def _are_labels(
    descent: Descent, one_sided: Tensor, open_count: int, total: int, rows: Rows
) -> bool:
    """Labels pull the outputs in several directions without end, or all equally far if smoothed.

    Zero counts are one-sided too, but all pull the same way.
    """
    if open_count == total:
        return True
    start, mostly_open = descent.start, open_count > total / 2
    if not mostly_open:
        depths = rows.pool(start.losses - descent.end.losses)
        if not depths.min() > 0.99 * depths.max():
            return False
    voters = one_sided if mostly_open else torch.ones_like(one_sided)
    heading = rows.sum(start.downhill[voters].sum(dim=0)).norm()
    return bool(heading < 0.999 * (open_count if mostly_open else total))


def _with_units(profile: Profile, descent: Descent, rows: Rows, has_open: bool) -> Profile:
    """Read each row's loss as `unit * surprise`, where the surprise is -log(probability).

    For a cross-entropy, slope² / curvature is unit * (exp(surprise) - 1). Its ratio to the excess
    has no unit, and gives the surprise, whatever class weights or offsets the loss carries.
    """
    start = descent.start
    ratio = start.steepness * start.newton_length / profile.depth
    ratio = ratio.nan_to_num(1, 1).clamp(1.01, 1e9)
    surprise = 2 * ratio.log()
    for _ in range(4):  # Newton's method on surprise = log(1 + ratio * surprise), from above
        grown = 1 + ratio * surprise
        surprise = surprise - (surprise - grown.log()) / (1 - ratio / grown)
    unit = profile.depth / surprise
    known = profile.one_sided if has_open else torch.ones_like(profile.one_sided)
    pooled = rows.pool(torch.stack([unit, surprise], dim=1).where(known[:, None], torch.nan))
    typical_unit, typical_surprise = (column.nanmedian() for column in pooled.T)
    classes = max(2, round(math.exp(typical_surprise)))
    label = torch.cat([0 * start.downhill[:, :1], start.downhill], dim=1).argmax(dim=1)
    return replace(profile, unit=unit.where(known, typical_unit), label=label, classes=classes)
