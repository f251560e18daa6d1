"""Minimizes every row's loss over that row's own outputs, all rows at once."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..._problem.local import Local, off_zero
from ..._problem.losses import LossFn
from ..._tools.calculus import output_gradients_of, vjp
from ..._tools.precision import epsilon, probe

# The first count finds the minimum of a loss with a bounded domain, which 30 do not
# (tests/optimizers/test_messages.py). The second is enough for most rows to come near theirs.
_ROUNDS = 60
_ROUGH_ROUNDS = 20
# A row is near its minimum once a step promises no more than this share of its gain so far.
_NEARLY_DONE = 1e-4
# A loss that has fallen this many times as far as its first Newton step promised has no minimum.
_UNBOUNDED = 1e9
# The factors by which a row's step changes.
_GROWTH = 8
_SHRINKING = 4
# Marquardt's first damping, and the factor by which he changes it.
_FIRST_DAMPING = 1e-3
_MARQUARDT = 10
# Outputs this far out are beyond any loss's flat part.
_FAR = 1e6
# Up to this many outputs, each row's whole curvature is cheap enough to form.
FEW_OUTPUTS = 8


@dataclass
class Iterate:
    """Each row's loss at some outputs, and its shape along the steepest descent."""

    outputs: Tensor
    losses: Tensor
    downhill: Tensor
    gradient_norm: Tensor
    curvature: Tensor

    @classmethod
    def measure(cls, loss_fn: LossFn, outputs: Tensor) -> "Iterate":
        leaf = outputs.detach().requires_grad_()
        losses = loss_fn(leaf)
        output_gradients = output_gradients_of(losses, leaf)
        gradient_norm = output_gradients.detach().norm(dim=1).nan_to_num(0)
        downhill = (-output_gradients.detach() / gradient_norm[:, None]).nan_to_num(0, 0, 0)
        axis = downhill.masked_fill(gradient_norm[:, None] == 0, leaf.shape[1] ** -0.5)
        curvature = (vjp(output_gradients, [leaf], axis, again=False)[0] * axis).sum(dim=1)
        return cls(outputs, losses.detach(), downhill, gradient_norm, curvature.nan_to_num(0))

    @property
    def newton_length(self) -> Tensor:
        return torch.where(self.curvature > 0, self.gradient_norm / self.curvature, torch.inf)

    def replaced(self, rows: Tensor, other: "Iterate") -> "Iterate":
        pairs = zip(vars(other).values(), vars(self).values())
        return Iterate(
            *(torch.where(rows if a.ndim == 1 else rows[:, None], a, b) for a, b in pairs)
        )


@dataclass
class Descent:
    start: Iterate
    end: Iterate
    # Rows whose loss falls without end, as a cross-entropy's does for a label of -1.
    unbounded: Tensor
    # Those rows, and any others that were still well on their way down at the end.
    unfinished: Tensor
    # Rows whose minimum is only approached at infinity.
    one_sided: Tensor
    # Rows whose loss has fallen by more than rounding.
    has_fallen: Tensor
    met_curvature: Tensor


def descend_rows(loss_fn: LossFn, origin: Tensor, is_rough: bool = False) -> Descent:
    """Newton steps, with a length per row that grows where the minimum keeps receding.

    A rough descent only finds out which rows are unfinished.
    """
    # Several outputs get as many rounds again, of full Newton steps.
    rounds = _ROUGH_ROUNDS // min(origin.shape[1], 2) if is_rough else _ROUNDS
    tolerance = _NEARLY_DONE if is_rough else epsilon(origin) ** 0.75
    start = current = Iterate.measure(loss_fn, off_zero(origin).detach())
    length, eps = current.newton_length.nan_to_num(posinf=1), epsilon(origin)
    met_curvature = current.curvature != 0
    newton_length = current.newton_length.nan_to_num(posinf=_UNBOUNDED)
    most_gain = _UNBOUNDED * current.gradient_norm * newton_length
    for _ in range(rounds):
        gain = start.losses - current.losses
        promise = current.gradient_norm * torch.minimum(current.newton_length, _SHRINKING * length)
        active = (promise > tolerance * gain + eps * current.losses.abs()) & (gain <= most_gain)
        if not active.any():
            break
        step = (active * length)[:, None] * current.downhill
        trial = Iterate.measure(loss_fn, current.outputs + step)
        lower = active & (trial.losses < current.losses)
        onward = (trial.downhill * current.downhill).sum(dim=1) > 0.5
        recedes = onward & (trial.newton_length >= current.newton_length / _SHRINKING)
        after = torch.where(recedes, _GROWTH * length, torch.minimum(trial.newton_length, length))
        length = torch.where(lower, after, length / _SHRINKING)
        met_curvature |= trial.curvature != 0
        current = current.replaced(lower, trial)
    unbounded = start.losses - current.losses > most_gain
    unfinished = unbounded | (active & (promise > _NEARLY_DONE * gain))
    has_fallen, stays_down = _way_down(loss_fn, start, current)
    one_sided = has_fallen & stays_down & ~unbounded
    if 1 < origin.shape[1] <= FEW_OUTPUTS:
        # A row that is still on its way may only have strayed: start it again.
        doubtful = (~one_sided | unfinished) & ~unbounded
        again = current.replaced(unfinished, start)
        polished, is_verified = _levenberg_marquardt(loss_fn, start, again, doubtful, rounds)
        current = current.replaced(polished.losses < current.losses, polished)
        one_sided, unfinished = one_sided & ~is_verified, unfinished & ~is_verified
    return Descent(start, current, unbounded, unfinished, one_sided, has_fallen, met_curvature)


def _way_down(loss_fn: LossFn, start: Iterate, end: Iterate) -> tuple[Tensor, Tensor]:
    """Whether the loss has fallen, and whether it stays down when the outputs go as far again."""
    rise = loss_fn(2 * end.outputs - start.outputs).detach() - end.losses
    travelled = (end.outputs - start.outputs).norm(dim=1)
    rounding = 64 * epsilon(rise) * (end.losses.abs() + start.gradient_norm * travelled)
    return start.losses - end.losses > rounding, ~(rise > rounding)


def _levenberg_marquardt(
    loss_fn: LossFn, start: Iterate, current: Iterate, rows: Tensor, rounds: int
) -> tuple[Iterate, Tensor]:
    """Damped Newton steps for these `rows`, and which of them end with nothing left to gain.

    The steepest descent comes to a halt in a narrow valley, as outputs in unlike units make one.
    """
    eps, damping = epsilon(current.losses), torch.zeros_like(current.losses)
    rounding = 16 * eps * current.curvature * current.outputs.norm(dim=1)
    active = rows & (current.gradient_norm > rounding)
    if not active.any():
        return current, rows
    outputs, losses = current.outputs, current.losses
    for _ in range(rounds):
        leaf = outputs.detach().requires_grad_()
        local = Local.measure(loss_fn(leaf), leaf)
        ridge = (damping[:, None] + eps**0.5) * local.curvatures.diagonal(0, 1, 2).abs()
        matrices = local.curvatures + ridge.where(ridge > 0, 1).diag_embed()
        factor, failure = torch.linalg.cholesky_ex(matrices)
        is_definite = failure == 0
        step = -torch.cholesky_solve(local.output_gradients[:, :, None], factor)[:, :, 0]
        enough = eps * (losses.abs() + eps**0.5 * (start.losses - losses))
        active &= ~is_definite | (-(step * local.output_gradients).sum(dim=1) > enough)
        if not active.any():
            break
        trial = outputs + step.where((active & is_definite)[:, None], 0)
        trial_losses = loss_fn(trial).detach()
        lower = trial_losses < losses
        raised = (_MARQUARDT * damping).clamp_min(_FIRST_DAMPING)
        damping = torch.where(lower, damping / _MARQUARDT, raised)
        outputs, losses = trial.where(lower[:, None], outputs), trial_losses.where(lower, losses)
    return Iterate.measure(loss_fn, outputs), rows & ~active


def masked_rows(loss_fn: LossFn, origin: Tensor, suspects: Tensor) -> Tensor:
    """The `suspects` whose loss no output changes, as under `ignore_index` or a factor of zero."""
    if not suspects.any():
        return suspects
    losses, far = loss_fn(origin), _FAR * probe(origin)
    # NaN, where a zero factor meets an overflow.
    up, down = ((loss_fn(outputs) - losses).abs() > 0 for outputs in (origin + far, origin - far))
    return suspects & ~(up | down)
