"""Chooses AdamW's fused kernel, which can skip a step without asking the host, where it is safe."""

from typing import Any

import torch
from torch import Tensor


def with_fused(group: dict[str, Any], states: dict[Tensor, Any]) -> dict[str, Any]:
    """A copy of the `group`, for one step."""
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
