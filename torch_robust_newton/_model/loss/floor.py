"""Minimizes every row's loss over that row's own outputs, all rows at once."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..._closure.head import Tail
from ..._tools.calculus import slopes_of, vjp
from ..._tools.precision import epsilon, probe
from .local import Local, off_zero

# The second count is enough for most rows to come near a floor, if they have one.
_ROUNDS, _ROUGH_ROUNDS = 60, 20
# A row is near its floor once a step promises no more than this share of its gain so far.
_NEARLY_DONE = 1e-4
# A loss that has fallen this many times as far as its first Newton step promised has no floor.
_UNBOUNDED = 1e9
# Up to this many outputs, each row's whole curvature is cheap enough to form.
FEW_OUTPUTS = 8


@dataclass
class Spot:
    """Each row's loss at some outputs, and its shape along the steepest descent."""

    outputs: Tensor
    losses: Tensor
    downhill: Tensor
    steepness: Tensor
    curvature: Tensor

    @classmethod
    def measure(cls, tail: Tail, outputs: Tensor) -> "Spot":
        leaf = outputs.detach().requires_grad_()
        losses = tail(leaf)
        slopes = slopes_of(losses, leaf)
        steepness = slopes.detach().norm(dim=1).nan_to_num(0)
        downhill = (-slopes.detach() / steepness[:, None]).nan_to_num(0, 0, 0)
        axis = downhill.masked_fill(steepness[:, None] == 0, leaf.shape[1] ** -0.5)
        curvature = (vjp(slopes, [leaf], axis, again=False)[0] * axis).sum(dim=1)
        return cls(outputs, losses.detach(), downhill, steepness, curvature.nan_to_num(0))

    @property
    def newton_length(self) -> Tensor:
        return torch.where(self.curvature > 0, self.steepness / self.curvature, torch.inf)

    def replaced(self, rows: Tensor, other: "Spot") -> "Spot":
        pairs = zip(vars(other).values(), vars(self).values())
        return Spot(*(torch.where(rows if a.ndim == 1 else rows[:, None], a, b) for a, b in pairs))


@dataclass
class Descent:
    start: Spot
    end: Spot
    # Rows whose loss falls without end, as a cross-entropy's does for a label of -1.
    bottomless: Tensor
    # Those rows, and any others that were still well on their way down at the end.
    unfinished: Tensor
    # Rows whose floor is only approached at infinity.
    one_sided: Tensor
    met_curvature: Tensor


def descend_rows(tail: Tail, origin: Tensor, is_rough: bool = False) -> Descent:
    """Newton steps, with a length per row that grows where the minimum keeps receding.

    A rough descent only finds out which rows are unfinished.
    """
    # Several outputs get as many rounds again, of full Newton steps.
    rounds = _ROUGH_ROUNDS // min(origin.shape[1], 2) if is_rough else _ROUNDS
    tolerance = _NEARLY_DONE if is_rough else epsilon(origin) ** 0.75
    start = spot = Spot.measure(tail, off_zero(origin).detach())
    length, eps = spot.newton_length.nan_to_num(posinf=1), epsilon(origin)
    met_curvature = spot.curvature != 0
    most_gain = _UNBOUNDED * spot.steepness * spot.newton_length.nan_to_num(posinf=_UNBOUNDED)
    for _ in range(rounds):
        gain = start.losses - spot.losses
        promise = spot.steepness * torch.minimum(spot.newton_length, 4 * length)
        active = (promise > tolerance * gain + eps * spot.losses.abs()) & (gain <= most_gain)
        if not active.any():
            break
        trial = Spot.measure(tail, spot.outputs + (active * length)[:, None] * spot.downhill)
        lower = active & (trial.losses < spot.losses)
        onward = (trial.downhill * spot.downhill).sum(dim=1) > 0.5
        recedes = onward & (trial.newton_length >= spot.newton_length / 4)
        after = torch.where(recedes, 8 * length, torch.minimum(trial.newton_length, length))
        length = torch.where(lower, after, length / 4)
        met_curvature |= trial.curvature != 0
        spot = spot.replaced(lower, trial)
    bottomless = start.losses - spot.losses > most_gain
    unfinished = bottomless | (active & (promise > _NEARLY_DONE * gain))
    one_sided = _stays_down(tail, start, spot) & ~bottomless
    if 1 < origin.shape[1] <= FEW_OUTPUTS:
        # A row that is still on its way may only have strayed: start it again.
        doubtful = (~one_sided | unfinished) & ~bottomless
        again = spot.replaced(unfinished, start)
        polished, is_verified = _polished(tail, start, again, doubtful, rounds)
        spot = spot.replaced(polished.losses < spot.losses, polished)
        one_sided, unfinished = one_sided & ~is_verified, unfinished & ~is_verified
    return Descent(start, spot, bottomless, unfinished, one_sided, met_curvature)


def _stays_down(tail: Tail, start: Spot, end: Spot) -> Tensor:
    """Whether the loss stays down when the outputs go as far again."""
    rise = tail(2 * end.outputs - start.outputs).detach() - end.losses
    travelled = (end.outputs - start.outputs).norm(dim=1)
    rounding = 64 * epsilon(rise) * (end.losses.abs() + start.steepness * travelled)
    return (start.losses - end.losses > rounding) & ~(rise > rounding)


def _polished(
    tail: Tail, start: Spot, spot: Spot, rows: Tensor, rounds: int
) -> tuple[Spot, Tensor]:
    """Damped Newton steps for these `rows`, and which of them end with nothing left to gain.

    The steepest descent comes to a halt in a narrow valley, as outputs in unlike units make one.
    """
    eps, damping = epsilon(spot.losses), torch.zeros_like(spot.losses)
    active = rows & (spot.steepness > 16 * eps * spot.curvature * spot.outputs.norm(dim=1))
    for _ in range(rounds):
        if not active.any():
            break
        leaf = spot.outputs.detach().requires_grad_()
        local = Local.measure(tail(leaf), leaf)
        ridge = (damping[:, None] + eps**0.5) * local.curvatures.diagonal(0, 1, 2).abs()
        matrices = local.curvatures + ridge.where(ridge > 0, 1).diag_embed()
        factor, failure = torch.linalg.cholesky_ex(matrices)
        is_posed = failure == 0
        step = -torch.cholesky_solve(local.slopes[:, :, None], factor)[:, :, 0]
        enough = eps * (spot.losses.abs() + eps**0.5 * (start.losses - spot.losses))
        active &= ~is_posed | (-(step * local.slopes).sum(dim=1) > enough)
        trial = Spot.measure(tail, spot.outputs + step.where((active & is_posed)[:, None], 0))
        lower = trial.losses < spot.losses
        damping = torch.where(lower, damping / 10, (10 * damping).clamp_min(1e-3))
        spot = spot.replaced(lower, trial)
    return spot, rows & ~active


def masked_rows(tail: Tail, origin: Tensor, suspects: Tensor) -> Tensor:
    """The `suspects` whose loss no output changes, as under `ignore_index` or a factor of zero."""
    if not suspects.any():
        return suspects
    losses, far = tail(origin), 1e6 * probe(origin)
    # NaN, where a zero factor meets an overflow.
    up, down = ((tail(outputs) - losses).abs() > 0 for outputs in (origin + far, origin - far))
    return suspects & ~(up | down)
