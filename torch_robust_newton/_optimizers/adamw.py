"""A robust gradient from one forward and one backward pass, with the update of AdamW."""

import math
import warnings
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from .._closure import ending
from .._closure.batch import check_closure
from .._closure.chunk import checked_losses
from .._closure.data import Closure, Data, DataLike
from .._closure.weights import WeightsLike, checked_weights
from .._judge.running import Recent, Weighed, judge_labels, judge_losses
from .._tools.checks import check_range
from .._tools.ranks import Ranks
from .._weighing.account import Account
from .checkpoint import Checkpointed
from .memory import Memory
from .report import LazyReport, Report

# On these devices, torch's fused update can skip a step without asking the host.
_FUSED_DEVICES = ("cpu", "cuda")
# Off the CPU, skipped steps are looked for this often, since each look waits for the device.
_PERIOD = 100
_TAKEN = "Took a step."
_SKIPPED = (
    "The gradient is not finite, so the step changed nothing. If some inputs are NaN or infinite, "
    "pass data=(X, y) to a closure that takes them, and those rows are left out. Else lower lr."
)
_UNKNOWN_LOSS = (
    "RobustAdamW cannot tell bad rows by this loss, and weighs all alike, as AdamW does. End the "
    "closure, outside torch.compile, in F.cross_entropy with class indices, in "
    "F.binary_cross_entropy_with_logits with one label per row, or in a squared, absolute or Huber "
    "error. RobustNewtonCG takes any loss."
)


class RobustAdamW(Checkpointed, torch.optim.AdamW):
    """AdamW on a weighted mean of the rows' losses, in which wrong targets lose their weight.

    It takes AdamW's arguments, and:

    Args:
        max_grad_norm: If given, the gradient of all parameters is clipped to this norm.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1e-3,
        betas: tuple[float, float] = (0.9, 0.999),
        eps: float = 1e-8,
        weight_decay: float = 1e-2,
        *,
        max_grad_norm: float | None = None,
    ) -> None:
        if max_grad_norm is not None:
            check_range("max_grad_norm", max_grad_norm, 0, math.inf, "(]")
        self._max_grad_norm, self._memory = max_grad_norm, Memory()
        self._has_skipped: Tensor | bool = False
        self.report: Report | None = None
        super().__init__(params, lr, betas, eps, weight_decay)

    @torch._disable_dynamo
    def step(  # type: ignore[override]
        self,
        closure: Closure | None = None,
        *,
        data: DataLike | None = None,
        sample_weight: WeightsLike | None = None,
    ) -> Tensor:
        """Call the closure once, weigh its rows, and update. Returns the weighted mean loss.

        It sets `.grad` itself, so a loop needs neither `zero_grad` nor `backward`.

        Args:
            closure: Returns one loss per sample, in shape (n,) or (n, 1).
            data: Tensors with one row per sample, which the closure then takes.
            sample_weight: How much each row counts: one number ≥ 0 per row.
        """
        tensors = self._tensors()
        with torch.enable_grad():
            losses, valid = _evaluate(check_closure(closure), data, tensors[0].device)
        with torch.autocast(losses.device.type, enabled=False):
            values = losses.detach().to(torch.promote_types(losses.dtype, torch.float32))
            given = checked_weights(sample_weight, len(values), values, Ranks(None, values.device))
            counted = valid if given is None else valid & (given > 0)
            judged = _judge(losses, values, counted, self._memory)
            pulls = judged.pulls if given is None else judged.pulls * given
            pulls = pulls / pulls.sum().clamp_min(torch.finfo(pulls.dtype).tiny)
            self.zero_grad()
            if valid.device.type != "cpu" or not valid.all():  # only a CPU can look for free
                ending.silence(losses, ~valid)
            losses.backward(pulls.to(losses.dtype))
            is_skipped = self._update([t for t in tensors if t.grad is not None])
            loss = pulls @ values.where(valid, 0)
        self.report = LazyReport(judged.weights, lambda: _report(judged, valid, loss, is_skipped))
        self._warn_if(is_skipped)
        if is_skipped is not True:
            steps = self._memory.steps + 1
            self._memory = replace(self._memory, steps=steps, judgement=judged.recent)
        return loss

    def __getstate__(self) -> dict[str, Any]:
        options = {"_max_grad_norm": self._max_grad_norm, "_has_skipped": False}
        return super().__getstate__() | options

    def _update(self, tensors: list[Tensor]) -> Tensor | bool:
        """AdamW's step, unless the gradient is not finite.

        Returns whether it was skipped: as a tensor, if reading that would wait for the device.
        """
        if not tensors:
            raise ValueError(
                "The closure's losses do not depend on this optimizer's parameters. Check that the "
                "optimizer was given this model's parameters."
            )
        norm = torch.nn.utils.get_total_norm([t.grad for t in tensors if t.grad is not None])
        if self._max_grad_norm is not None:
            torch.nn.utils.clip_grads_with_norm_(tensors, self._max_grad_norm, norm)
        is_fused = all(t.device.type in _FUSED_DEVICES and t.is_floating_point() for t in tensors)
        for group in self.param_groups:
            group["fused"] = is_fused or None
        is_skipped: Tensor | bool = False
        if is_fused and norm.device.type != "cpu":
            is_skipped = ~norm.isfinite()
            self.found_inf = is_skipped.float()
        elif not math.isfinite(norm):
            return True
        _unhooked(torch.optim.AdamW.step)(self)
        return is_skipped

    def _warn_if(self, is_skipped: Tensor | bool) -> None:
        self._has_skipped = is_skipped | self._has_skipped
        is_due = isinstance(is_skipped, bool) or self._memory.steps % _PERIOD == 0
        if is_due and self._has_skipped:
            self._has_skipped = False
            warnings.warn(_SKIPPED, stacklevel=2)


@dataclass(frozen=True)
class _Judged(Weighed):
    """With the rows that were `counted`, and what the next step should go on from."""

    counted: Tensor
    recent: Recent | None


def _evaluate(
    closure: Closure, data: DataLike | None, device: torch.device
) -> tuple[Tensor, Tensor]:
    """The losses, and which rows have neither a bad cell nor a bad loss."""
    if data is None:
        losses, is_finite = checked_losses(closure(), None), None
    else:
        given = Data(data)
        tensors, is_finite = given.zero_filled(device)
        losses = checked_losses(given.call(closure, tensors), None)
    if not losses.requires_grad:
        raise ValueError(
            "The closure's losses have no gradient. Remove detach(), item(), no_grad() and "
            "backward() from it. In Lightning, use manual optimization."
        )
    valid = losses.detach().isfinite()
    if is_finite is None or not len(losses) or len(losses) % len(is_finite):
        return losses, valid
    # A row of data may hold several losses, as a text has one per token.
    return losses, (valid.view(len(is_finite), -1) & is_finite[:, None]).flatten()


def _judge(losses: Tensor, values: Tensor, counted: Tensor, memory: Memory) -> _Judged:
    last = memory.judgement
    recent: Recent | None
    if not len(values):
        raise ValueError("The batch is empty: the closure must return at least one loss.")
    if found := ending.labels_of(losses):
        counted, logits = counted & ~found.ignored, found.logits.detach().to(values.dtype)
        weighed, recent = judge_labels(last, logits.nan_to_num(0), found.labels, counted)
    elif ending.is_residual(losses):
        weighed, recent = judge_losses(last, values, counted)
    else:
        warnings.warn(_UNKNOWN_LOSS, stacklevel=2)
        weighed, recent = Weighed(counted.to(values.dtype), counted.to(values.dtype)), None
    return _Judged(weighed.weights, weighed.pulls, counted, recent)


def _report(judged: _Judged, valid: Tensor, loss: Tensor, is_skipped: Tensor | bool) -> Report:
    flags = torch.stack([judged.counted, judged.counted & (judged.weights < 0.5), ~valid])
    rows, aside, invalid = flags.sum(dim=1).tolist()
    remarks = [_SKIPPED if is_skipped else _TAKEN, Account(rows, aside, missing=invalid).describe()]
    return Report(False, " ".join(remarks).strip(), 1, [float(loss)], judged.weights, invalid)


def _unhooked(step: Any) -> Any:
    """An optimizer's `step` without the wrapper that runs its hooks, which have run already."""
    return step.__wrapped__ if getattr(step, "hooked", False) else step
