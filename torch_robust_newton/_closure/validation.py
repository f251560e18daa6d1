"""Learns which rows `torch.distributions` would reject, since its error names none."""

import traceback
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.distributions import distribution
from torch.overrides import TorchFunctionMode


class Lenient(TorchFunctionMode):
    """Lets the distributions' checks pass, and keeps the masks of those that `failed`."""

    def __init__(self) -> None:
        super().__init__()
        self.failed: list[Tensor] = []

    def __torch_function__(
        self, func: Callable, types: Any, args: Sequence = (), kwargs: dict | None = None
    ) -> Any:
        result = func(*args, **(kwargs or {}))
        if func in (Tensor.all, torch._is_all_true) and _is_validating() and not result.all():
            self.failed.append(~args[0])
            return torch.ones_like(result)
        return result

    def rejected(self, count: int) -> Tensor | None:
        """The rejected rows, unless some check was not about `count` rows."""
        if any(mask.shape[:1] != (count,) for mask in self.failed):
            return None
        return torch.cat([mask.reshape(count, -1) for mask in self.failed], dim=1).any(dim=1)


def _is_validating() -> bool:
    frames = traceback.walk_stack(None)
    return any(frame.f_code.co_filename == distribution.__file__ for frame, _ in frames)
