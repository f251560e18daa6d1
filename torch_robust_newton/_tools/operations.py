"""Torch's operations by name, for the modes that watch a closure."""

from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor


def named(names: str) -> set[Callable]:
    """The functions, methods and operators of these names."""
    forms = "{}", "__{}__", "__r{}__"
    spellings = [form.format(name) for name in names.split() for form in forms]
    found = (getattr(home, name, None) for home in (torch, Tensor, F) for name in spellings)
    return set(filter(callable, found))
