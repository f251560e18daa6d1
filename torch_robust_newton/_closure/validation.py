"""Learns which rows `torch.distributions` would reject, since its error names none."""

import traceback
from collections.abc import Callable, Iterable, Sequence
from types import FrameType
from typing import Any

import torch
from torch import Tensor
from torch.distributions import distribution
from torch.overrides import TorchFunctionMode


class Lenient(TorchFunctionMode):
    """Lets the distributions' checks pass, and keeps the masks of those that `failed`.

    With `parameters_only`, an observation outside a distribution's support still raises.
    """

    def __init__(self, parameters_only: bool = False) -> None:
        super().__init__()
        self.checks = {"__init__"} if parameters_only else {"__init__", "_validate_sample"}
        self.failed: list[Tensor] = []

    def __torch_function__(
        self, func: Callable, types: Any, args: Sequence = (), kwargs: dict | None = None
    ) -> Any:
        result = func(*args, **(kwargs or {}))
        if func in (Tensor.all, torch._is_all_true) and not result.all() and self._is_checking():
            self.failed.append(~args[0])
            return torch.ones_like(result)
        return result

    def rejected(self, losses: Tensor) -> Tensor:
        """Which of these losses are rejected: all, if some check was not about their rows."""
        rejected = torch.zeros_like(losses, dtype=torch.bool)
        for mask in self.failed:
            if not losses.ndim or mask.shape[:1] != losses.shape[:1]:
                return torch.ones_like(rejected)
            rejected |= mask.reshape(len(mask), -1).any(dim=1).view(-1, *[1] * (losses.ndim - 1))
        return rejected

    def _is_checking(self) -> bool:
        return _passes_through(traceback.walk_stack(None), self.checks)


def is_from_distribution_constructor(error: Exception) -> bool:
    """Whether a distribution's constructor raised it."""
    return _passes_through(traceback.walk_tb(error.__traceback__), {"__init__"})


def _passes_through(frames: Iterable[tuple[FrameType, int]], names: set[str]) -> bool:
    codes = (frame.f_code for frame, _ in frames)
    return any(c.co_filename == distribution.__file__ and c.co_name in names for c in codes)
