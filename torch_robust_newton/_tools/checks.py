"""Checks of the options that users pass."""

import itertools
import sys
import traceback
import warnings
from numbers import Integral, Real
from types import FrameType

_LIBRARIES = "torch", "torch_robust_newton", "contextlib"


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
