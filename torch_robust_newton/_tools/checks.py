"""Checks of the options that users pass."""

import inspect
import warnings
from numbers import Integral, Real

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


def warn(message: str) -> None:
    """At the user's own line, however many of our frames and torch's lie between."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
