"""A robust gradient from one forward and one backward pass, with the update of AdamW."""

import math
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from .._closure.batch import check_closure
from .._closure.chunk import checked_losses
from .._closure.data import Closure, Data, DataLike
from .._fit.memory import Memory
from .._online.batches import Weights
from .._outliers.suspects import Account
from .._tools.checks import (
    USE_A_LOSS_MODULE,
    WeightsLike,
    check_range,
    check_trainer,
    checked_mask,
    checked_weights,
    warn,
)
from .._tools.internals import call_under, never_compiled, next_node_number, node_number
from .._tools.numerics import at_least_float32
from .._tools.statistics import positive
from .._training.closure import LossCall, Watcher, WeightedBackward, name_of
from .._training.host import Alarms
from .checkpoint import Checkpointed
from .report import LazyReport, Report

# A loop that makes new code for every step must not fill the memory with its histories.
_MAX_HISTORIES = 64
_TAKEN = "Took a step."
_SKIPPED = (
    "The gradient is not finite, so the step changed nothing. If some inputs are NaN or infinite, "
    "pass data=(X, y) to a closure that takes them, and those rows are left out. Else lower lr."
)
_UNKNOWN_LOSS = (
    "RobustAdamW does not know this loss, and weighs all rows alike, as AdamW does. End the "
    "closure, outside torch.compile, in F.cross_entropy with class indices, in "
    "F.binary_cross_entropy_with_logits, or in a squared, absolute or Huber error."
)


class RobustAdamW(Checkpointed, torch.optim.AdamW):
    """AdamW for a network whose targets may be wrong. They lose their weight as it learns.

    `step` takes a closure that returns one loss per row, in shape (n,) or (n, 1). It calls that
    once, and does the work of `zero_grad` and `backward` too. The closure must end in one of
    torch's cross-entropies with `reduction="none"`, or in a squared, absolute or Huber error. That
    may be masked, scaled, and summed within rows. With any other loss it warns, and steps as AdamW
    does (Loshchilov and Hutter, "Decoupled weight decay regularization", 2019).

    The losses in `torch_robust_newton.nn` judge in the same way, and need no closure. Prefer them
    under a trainer, gradient accumulation or a GradScaler.

    Args:
        params: Tensors, or groups that may each set any of the arguments up to `fused`.
        lr: The learning rate.
        betas: How slowly the running means of the gradient and of its square change.
        eps: Added to the denominator of the update.
        weight_decay: Each step shrinks the parameters by `lr` times this share.
        amsgrad: Whether to divide by the largest running mean of the square so far.
        maximize: Whether to climb the gradient.
        foreach: Whether to update several tensors per kernel.
        capturable: Whether AdamW's update is safe to capture in a CUDA graph.
        differentiable: Whether autograd records the step.
        fused: Whether to use the fused kernel. None does so unless another is asked for. It is
            never used on a memory layout that it would corrupt.
        max_grad_norm: If given, the gradient of all parameters is clipped to this norm.

    Attributes:
        report: The `Report` of the latest step, with a weight for each of its rows.

    Example:
        >>> X = torch.randn(500, 2)
        >>> y = X.sum(dim=1) + 0.1 * torch.randn(500)
        >>> y[:3] = -999
        >>> model = torch.nn.Linear(2, 1)
        >>> optimizer = RobustAdamW(model.parameters(), lr=0.1)
        >>> for _ in range(50):
        ...     loss = optimizer.step(lambda: (model(X)[:, 0] - y) ** 2)
        >>> optimizer.report.weights[:5]
        tensor([0., 0., 0., 1., 1.])
    """

    _has_skipped: Tensor | bool = False

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1e-3,
        betas: tuple[float, float] = (0.9, 0.999),
        eps: float = 1e-8,
        weight_decay: float = 1e-2,
        amsgrad: bool = False,
        *,
        maximize: bool = False,
        foreach: bool | None = None,
        capturable: bool = False,
        differentiable: bool = False,
        fused: bool | None = None,
        max_grad_norm: float | None = None,
    ) -> None:
        if max_grad_norm is not None:
            check_range("max_grad_norm", max_grad_norm, 0, math.inf, "(]")
        self._max_grad_norm, self._memory = max_grad_norm, Memory()
        # The names are those of the closures that have been stepped on since a checkpoint.
        self._alarms, self._names_in_use = Alarms(), set[str]()
        self.report: Report | None = None
        super().__init__(
            params,
            lr,
            betas,
            eps,
            weight_decay,
            amsgrad,
            maximize=maximize,
            foreach=foreach,
            capturable=capturable,
            differentiable=differentiable,
            fused=fused,
        )

    @never_compiled
    def step(  # type: ignore[override]
        self,
        closure: Closure | None = None,
        *,
        data: DataLike | None = None,
        sample_weight: WeightsLike | None = None,
        trusted: WeightsLike | None = None,
    ) -> Tensor:
        """Call the closure once, weigh its rows, and update. Returns the weighted mean loss.

        It sets `.grad` itself, so a loop needs neither `zero_grad` nor `backward`.

        Args:
            closure: Returns one loss per sample, in shape (n,) or (n, 1).
            data: Tensors with one row per sample, which the closure then takes.
            sample_weight: How much each row counts: one number ≥ 0 per row.
            trusted: A mask of the rows that are never set aside, unless a cell is missing.
        """
        if closure is None and not any(group["lr"] for group in self.param_groups):
            return _adamw_step(self)  # this is how torch.distributed.checkpoint creates the moments
        closure, device = check_closure(closure), self._tensors()[0].device
        check_trainer()
        with torch.enable_grad():
            losses, call, is_valid = _evaluate(closure, data, device)
        with torch.autocast(losses.device.type, enabled=False):
            values = at_least_float32(losses.detach())
            given, _ = checked_weights(sample_weight, len(values), values)
            shares = _normalized(is_valid.to(values) if given is None else is_valid * given)
            mask = checked_mask(trusted, len(values), values.device)
            for tensor in self._tensors():
                tensor.grad = None
            if call:
                weights, is_skipped = self._robust_update(closure, losses, shares, call, mask)
            else:
                warn(_UNKNOWN_LOSS)
                losses.backward(shares.to(losses), create_graph=self.defaults["differentiable"])
                weights, is_skipped = Weights(shares.sign(), shares.sign()), self._update()
            loss = _normalized(shares * weights.gradient) @ values.where(is_valid, 0)
        self.report = LazyReport(
            weights.robustness, partial(_report, weights, values, is_valid, loss, is_skipped)
        )
        return loss

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_max_grad_norm": self._max_grad_norm}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._alarms, self._names_in_use = Alarms(), set()

    def _memory_in(self, checkpoint: dict[str, Any]) -> Memory:
        first = checkpoint["param_groups"][0]
        is_adamws = "betas" in first and not (first.get("memory") or "memory" in checkpoint)
        return Memory() if is_adamws else super()._memory_in(checkpoint)

    def _robust_update(
        self,
        closure: Closure,
        losses: Tensor,
        shares: Tensor,
        call: LossCall,
        trusted: Tensor | None,
    ) -> tuple[Weights, Tensor]:
        known: Any = self._memory.detector or {}
        known = dict(known) if isinstance(known, dict) else {"": known}  # format 3 had only one
        name = name_of(closure, call, self._tensors())
        # After a checkpoint the code may have moved, so a new name takes over an idle history.
        idle = (key for key in known if key not in self._names_in_use)
        last = known.pop(name if name in known else next(idle, name), None)
        backward = WeightedBackward(shares, trusted, last)
        backward.run(losses, call, self.defaults["differentiable"])
        is_skipped = self._update()
        if not (is_skipped.is_cpu and is_skipped):
            # A device may skip the step unknown to the host, so then none of its terms counts.
            terms = backward.terms
            terms = terms if is_skipped.is_cpu else terms.masked(~is_skipped.to(shares.device))
            known[name] = terms.learn(last)
            self._alarms.check(terms, known[name])
            self._memory = Memory(detector=dict(list(known.items())[-_MAX_HISTORIES:]))
            self._names_in_use.add(name)
        return backward.weights, is_skipped

    def _update(self) -> Tensor:
        """AdamW's step, unless the gradient is not finite. Returns whether it was skipped."""
        gradients = [tensor.grad for tensor in self._tensors() if tensor.grad is not None]
        if not gradients:
            raise ValueError(
                "The closure's losses do not depend on this optimizer's parameters. Check that the "
                "optimizer was given this model's parameters."
            )
        norm = torch.nn.utils.get_total_norm(gradients)
        if self._max_grad_norm is not None:
            torch.nn.utils.clip_grads_with_norm_(self._tensors(), self._max_grad_norm, norm)
        is_skipped, groups = ~(norm < math.inf), self.param_groups
        try:
            self.param_groups = [with_fused(group, self.state) for group in groups]
            is_fused = all(group["fused"] for group in self.param_groups)
            self.found_inf = is_skipped.float() if is_fused else None
            if is_fused or not is_skipped:
                _adamw_step(self)
        finally:
            self.param_groups = groups
        self._has_skipped = is_skipped | self._has_skipped
        self._alarms.warn_if(_SKIPPED, self._has_skipped)
        return is_skipped


def _evaluate(
    closure: Closure, data: DataLike | None, device: torch.device
) -> tuple[Tensor, LossCall | None, Tensor]:
    """The losses, their loss if it is known, and which rows have neither a bad cell nor loss."""
    given = None if data is None else Data(data)
    tensors, is_finite = given.zero_filled(device) if given else ([], None)
    watcher, first = Watcher(), next_node_number()
    result = call_under(watcher, partial(given.call, closure, tensors) if given else closure)
    if isinstance(result, Tensor) and not result.requires_grad:
        raise ValueError(
            "The closure's losses have no gradient. Remove detach(), item(), no_grad() and "
            "backward() from it, which Lightning's automatic optimization adds. "
            + USE_A_LOSS_MODULE
        )
    losses = checked_losses(result, None).reshape(-1)
    if result.grad_fn is not None and node_number(result.grad_fn) < first:
        raise ValueError(
            "The closure returns losses that were computed before the step, so they cannot be "
            "judged. Call the model and the loss inside the closure."
        )
    if not len(losses):
        raise ValueError("The batch is empty: the closure must return at least one loss.")
    is_valid = losses.detach().abs() < math.inf
    if is_finite is not None and len(losses) % len(is_finite) == 0:
        # A row of data may hold several losses, as a text has one per token.
        is_finite = is_finite.to(losses.device, non_blocking=losses.is_cuda)
        is_valid = (is_valid.view(len(is_finite), -1) & is_finite[:, None]).flatten()
    return losses, watcher.loss_behind(result), is_valid


def _normalized(weights: Tensor) -> Tensor:
    return weights / positive(weights.sum())


def _report(
    weights: Weights, losses: Tensor, is_valid: Tensor, loss: Tensor, is_skipped: Tensor
) -> Report:
    counted = weights.gradient + weights.robustness > 0
    flags = torch.stack([counted, counted & (weights.robustness < 0.5), ~is_valid])
    rows, aside, invalid = flags.sum(dim=1).tolist()
    remarks = [_SKIPPED if is_skipped else _TAKEN, Account(rows, aside, missing=invalid).describe()]
    reason, history = " ".join(remarks).strip(), [float(loss)]
    findings = {"judged": counted, "misfit": losses[counted]}
    return Report(False, reason, 1, history, weights.robustness, invalid, findings)


def _adamw_step(optimizer: RobustAdamW) -> Any:
    """Without the wrapper that runs the hooks, which have run already."""
    step: Any = torch.optim.AdamW.step
    return (step.__wrapped__ if getattr(step, "hooked", False) else step)(optimizer)


def with_fused(group: dict[str, Any], states: dict[Tensor, Any]) -> dict[str, Any]:
    """A copy of the `group`, for one step, which the fused kernel can skip without the host."""
    is_open = not (group["foreach"] or group["differentiable"])
    is_wanted = is_open if group["fused"] is None else group["fused"]
    tensors = [tensor for tensor in group["params"] if tensor.grad is not None]
    is_fused = is_wanted and all(_suits(t, states.get(t, {})) for t in tensors)
    for tensor in filter(states.get, tensors) if is_fused else ():  # other kernels count on the CPU
        states[tensor]["step"] = states[tensor]["step"].to(tensor.device, torch.float32)
    return group | {"fused": is_fused}


def _suits(tensor: Any, state: dict[str, Tensor]) -> bool:
    """The kernel ignores strides: all must be alike, and leave no holes."""
    if not ((tensor.is_cpu or tensor.is_cuda) and tensor.is_floating_point()):
        return False
    parts = [tensor, tensor.grad, *(part for name, part in state.items() if name != "step")]
    return all(map(Tensor.is_contiguous, parts)) or all(
        part.is_contiguous(memory_format=torch.channels_last) for part in parts
    )
