"""Checks of what users pass, and of the trainer that calls."""

import itertools
import sys
import traceback
import warnings
from collections.abc import Callable
from numbers import Integral, Real
from types import FrameType

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from .internals import active_ddp_module
from .numerics import widen

_LIBRARIES = "torch", "torch_robust_newton", "contextlib"
WeightsLike = Tensor | ArrayLike
USE_A_LOSS_MODULE = "Use a loss from torch_robust_newton.nn, with any of torch's optimizers."


def check_range(name: str, value: object, low: float, high: float, ends: str = "[)") -> None:
    """Require a number between `low` and `high`; `ends` says which of the two are allowed."""
    if isinstance(value, Real) and not isinstance(value, bool):
        number = float(value)
        above = number >= low if ends[0] == "[" else number > low
        below = number <= high if ends[1] == "]" else number < high
        if above and below:
            return
    interval = f"{ends[0]}{low:g}, {high:g}{ends[1]}"
    raise ValueError(f"{name} must be a number in {interval}, but it is {value!r}.")


def check_count(name: str, value: object, least: int = 1) -> None:
    """Require a whole number of at least `least`."""
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise ValueError(f"{name} must be a whole number, at least {least}, but it is {value!r}.")


def _callers() -> list[tuple[str, FrameType]]:
    """The calls under way, with their modules' names. Only a warning may depend on them."""
    frames = traceback.walk_stack(sys._getframe(1))
    return [(frame.f_globals.get("__name__", ""), frame) for frame, _ in frames]


def is_under_accumulation() -> bool:
    """Whether Accelerate has made this call, and skips others while it accumulates gradients."""
    wrappers = (f.f_locals["self"] for module, f in _callers() if module == "accelerate.optimizer")
    return any(wrapper.gradient_state.num_steps > 1 for wrapper in wrappers)


def warn(message: str) -> None:
    """At the user's own line, however many of our frames and torch's lie between."""
    are_ours = (module.partition(".")[0] in _LIBRARIES for module, _ in _callers())
    level = 1 + sum(itertools.takewhile(bool, are_ours))
    warnings.warn(message, stacklevel=level)


def checked_weights(
    given: WeightsLike | None, count: int, like: Tensor, total_of: Callable = Tensor.detach
) -> tuple[Tensor | None, float]:
    """Each of `count` rows' share, in the dtype and on the device of `like`, and their total.

    `total_of` adds a number up over the ranks.
    """
    if given is None:
        return None, 1.0
    weights = _as_tensor(given)
    if weights.shape not in ((count,), (count, 1)):
        raise ValueError(
            f"sample_weight must hold one number for each of the {count} rows, but has shape "
            f"{tuple(weights.shape)}."
        )
    # Cast first, since MPS refuses float64 even in passing.
    weights = weights.reshape(count).to(widen(like.new_empty(0)).dtype).to(like.device)
    if wrong := int((~weights.isfinite() | (weights < 0)).sum()):
        raise ValueError(
            f"sample_weight must be finite and not negative, but {wrong} of its numbers are not. "
            "Give a row that should not count a weight of 0."
        )
    total = float(total_of(weights.sum()))
    if not total > 0:
        raise ValueError("Every sample_weight is zero. At least one row must have a weight.")
    return (weights / total).to(like.dtype), total


def checked_mask(given: WeightsLike | None, count: int, device: torch.device) -> Tensor | None:
    if given is None:
        return None
    dtype = given.dtype if isinstance(given, Tensor) else np.asarray(given).dtype
    is_mask = dtype is torch.bool or dtype == np.bool_
    if not is_mask or np.shape(given) not in ((count,), (count, 1)):
        raise ValueError(
            f"trusted must hold True or False for each of the {count} rows. To trust the rows at "
            f"some positions, pass np.isin(np.arange({count}), positions)."
        )
    mask = given if isinstance(given, Tensor) else torch.from_numpy(np.array(given))
    return mask.reshape(count).to(device, non_blocking=mask.is_cpu)


def _as_tensor(given: WeightsLike) -> Tensor:
    try:
        weights = given if isinstance(given, Tensor) else torch.from_numpy(np.array(given, float))
    except (TypeError, ValueError) as error:
        raise TypeError(f"sample_weight must be a tensor or array of numbers: {error}") from error
    if weights.is_complex():
        raise TypeError(f"sample_weight must hold real numbers, not {weights.dtype}.")
    return weights.detach()


def check_trainer(is_sharded: bool = False) -> None:
    """`is_sharded` says that the optimizer sums over the ranks by itself."""
    wrapper = active_ddp_module()
    if wrapper is not None and wrapper.process_group.size() > 1 and not is_sharded:
        raise RuntimeError(
            "step() was called inside DistributedDataParallel's forward pass, as under Lightning's "
            f"manual optimization, so the ranks would drift apart. {USE_A_LOSS_MODULE}"
        )
    if is_under_accumulation():
        warn(
            "While it accumulates gradients, Accelerate skips step(), and with it the closure. So "
            f"only the last batch of each accumulation is trained on. {USE_A_LOSS_MODULE}"
        )
