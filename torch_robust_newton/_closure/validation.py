"""Learns which rows a distribution or a loss would reject, since their errors name none."""

import traceback
from collections.abc import Callable, Iterable, Sequence
from types import FrameType
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.distributions import distribution
from torch.overrides import TorchFunctionMode

# The position of the argument that must lie in a range, and that range.
_DOMAINS: dict[Callable, tuple[int, float, float]] = {
    F.binary_cross_entropy: (0, 0, 1),
    F.gaussian_nll_loss: (2, 0, torch.inf),
}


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


class WithinDomain(TorchFunctionMode):
    """Gives NaN where one of torch's losses would get a value outside its domain.

    Torch would reject all rows. On CUDA it does so by an assertion, which ends the process.
    """

    def __torch_function__(
        self, func: Callable, types: Any, args: Sequence = (), kwargs: dict | None = None
    ) -> Any:
        if func not in _DOMAINS or not isinstance(args[_DOMAINS[func][0]], Tensor):
            return func(*args, **(kwargs or {}))
        (place, low, high), arguments = _DOMAINS[func], list(args)
        is_inside = (args[place] >= low) & (args[place] <= high)
        arguments[place] = args[place].where(is_inside, 0.5)
        losses = func(*arguments, **(kwargs or {}))
        if not losses.ndim:
            return losses.where(is_inside.all(), torch.nan)
        # A variance may lack the last dimension of its losses.
        return losses.where(
            is_inside.view(*is_inside.shape, *[1] * (losses.ndim - is_inside.ndim)), torch.nan
        )


def has_domain(func: Callable) -> bool:
    return func in _DOMAINS
