"""Minimizes every row's loss over that row's own outputs, all rows at once."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vecdot

from .._tools.numerics import epsilon, probe
from .base import differentiated, off_zero
from .family import LossFn

# So many find the minimum of a loss with a bounded domain, which 30 do not
# (tests/optimizers/test_messages.py).
_ROUNDS = 60
# A row is near its minimum once a step promises no more than this share of its gain so far.
_NEARLY_DONE = 1e-4
# A loss that has fallen this many times as far as its first Newton step promised has no minimum.
_UNBOUNDED = 1e9
# A row's step grows by a factor that doubles up to the first of these, and shrinks by the second.
_MAX_GROWTH = 16
_SHRINKING = 4
# Outputs this far out are beyond any loss's flat part.
_FAR = 1e6


class Iterate(NamedTuple):
    """Each row's loss at some outputs, and its `slope` and `curvature` along the `downhill` way."""

    outputs: Tensor
    losses: Tensor
    gradients: Tensor
    downhill: Tensor
    slope: Tensor
    curvature: Tensor

    @classmethod
    def measure(cls, loss_fn: LossFn, outputs: Tensor, last: "Iterate | None" = None) -> "Iterate":
        """After a `last` one, it goes by Polak and Ribière's conjugate gradients."""
        losses, gradients, times = differentiated(loss_fn, outputs)
        way = -gradients
        if last and outputs.shape[1] > 1:  # the steepest descent would halt in a narrow valley
            share = vecdot(gradients, gradients - last.gradients) / last.slope
            bent = way + share.clamp_min(0)[:, None] * last.downhill
            way = bent.where(vecdot(bent, way)[:, None] > 0, way)
        downhill = (way / way.norm(dim=1, keepdim=True)).nan_to_num(0, 0, 0)
        slope = -vecdot(gradients, downhill)
        axis = downhill.masked_fill(slope[:, None] == 0, outputs.shape[1] ** -0.5)
        return cls(outputs, losses, gradients, downhill, slope, vecdot(times(axis), axis))

    @property
    def newton_length(self) -> Tensor:
        return torch.where(self.curvature > 0, self.slope / self.curvature, torch.inf)

    def replaced(self, rows: Tensor, other: "Iterate") -> "Iterate":
        pairs = zip(other, self)
        return Iterate(*(a.where(rows if a.ndim == 1 else rows[:, None], b) for a, b in pairs))


@dataclass
class Descent:
    """From a `start` to an `end`, and masks of the rows.

    Attributes:
        unbounded: The loss falls without end, as a cross-entropy's does for a label of -1.
        unfinished: Those rows, and any others that were still well on their way down.
        one_sided: The minimum is only approached at infinity.
    """

    start: Iterate
    end: Iterate
    unbounded: Tensor
    unfinished: Tensor
    one_sided: Tensor
    met_curvature: Tensor


def descend_rows(loss_fn: LossFn, origin: Tensor) -> Descent:
    """Newton steps, with a length per row that grows where the minimum keeps receding."""
    eps = epsilon(origin)
    start = current = Iterate.measure(loss_fn, off_zero(origin))
    length, met_curvature = start.newton_length.nan_to_num(posinf=1), start.curvature != 0
    most_gain = _UNBOUNDED * start.slope * start.newton_length.nan_to_num(posinf=_UNBOUNDED)
    growth = torch.ones_like(length)
    for _ in range(_ROUNDS):
        gain, reach = start.losses - current.losses, current.newton_length
        promise = current.slope * torch.minimum(reach, _SHRINKING * length)
        active = (promise > eps**0.75 * gain + eps * current.losses.abs()) & (gain <= most_gain)
        if not active.any():
            break
        step = (active * length)[:, None] * current.downhill
        trial = Iterate.measure(loss_fn, current.outputs + step, current)
        lower, next_reach = active & (trial.losses < current.losses), trial.newton_length
        cosine = vecdot(trial.downhill, current.downhill)
        recedes = lower & (cosine > 0.5) & (next_reach >= reach / 2)
        has_turned = (cosine.abs() < 0.99) & (trial.curvature > 0)
        growth = (2 * growth).clamp_max(_MAX_GROWTH).where(recedes, 1)
        after = torch.where(recedes, growth * length, next_reach.minimum(2 * length))
        length = torch.where(lower, next_reach.where(has_turned, after), length / _SHRINKING)
        met_curvature |= trial.curvature != 0
        current = current.replaced(lower, trial)
    unbounded = start.losses - current.losses > most_gain
    unfinished = unbounded | (active & (promise > _NEARLY_DONE * gain))
    one_sided = _stays_down(loss_fn, start, current) & ~unbounded
    return Descent(start, current, unbounded, unfinished, one_sided, met_curvature)


def _stays_down(loss_fn: LossFn, start: Iterate, end: Iterate) -> Tensor:
    """Whether the loss has fallen, and does not rise when the outputs go as far again."""
    rise = loss_fn(2 * end.outputs - start.outputs).detach() - end.losses
    travelled = (end.outputs - start.outputs).norm(dim=1)
    rounding = 64 * epsilon(rise) * (end.losses.abs() + start.slope * travelled)
    return (start.losses - end.losses > rounding) & ~(rise > rounding)


def masked_rows(loss_fn: LossFn, origin: Tensor, suspects: Tensor) -> Tensor:
    """The `suspects` whose loss no output changes, as under `ignore_index` or a factor of zero."""
    if not suspects.any():
        return suspects
    losses, far = loss_fn(origin), _FAR * probe(origin)
    # NaN, where a zero factor meets an overflow.
    up, down = ((loss_fn(outputs) - losses).abs() > 0 for outputs in (origin + far, origin - far))
    return suspects & ~(up | down)
