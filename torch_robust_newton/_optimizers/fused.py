"""Chooses AdamW's fused kernel, which can skip a step without asking the host, where it is safe."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

_FUSED_DEVICES = ("cpu", "cuda")


@contextmanager
def fused_where_safe(optimizer: torch.optim.AdamW) -> Iterator[bool]:
    """Sets each group's `fused` for one step, and gives whether all are."""
    groups, states = optimizer.param_groups, optimizer.state
    asked = [group["fused"] for group in groups]
    try:
        for group in groups:
            is_open = not (group["foreach"] or group["differentiable"])
            is_wanted = is_open if group["fused"] is None else group["fused"]
            tensors = group["params"]
            group["fused"] = is_wanted and all(_suits(t, states.get(t, {})) for t in tensors)
            for tensor in tensors if group["fused"] else ():
                if state := states.get(tensor):  # another kernel counts on the CPU
                    state["step"] = state["step"].to(tensor.device, torch.float32)
        yield all(group["fused"] for group in groups)
    finally:
        for group, fused in zip(groups, asked):
            group["fused"] = fused


def _suits(tensor: Tensor, state: dict[str, Tensor]) -> bool:
    """The kernel ignores strides: all must be alike, and leave no holes."""
    if tensor.grad is None:
        return True
    if tensor.device.type not in _FUSED_DEVICES or not tensor.is_floating_point():
        return False
    parts = [tensor, tensor.grad, *(part for name, part in state.items() if name != "step")]
    if all(map(Tensor.is_contiguous, parts)):
        return True
    return all(part.is_contiguous(memory_format=torch.channels_last) for part in parts)
