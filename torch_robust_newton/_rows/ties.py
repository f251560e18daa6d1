"""Targets at a floor, a ceiling or a rounded value. They can be fitted exactly, by no merit."""

import torch
from torch import Tensor

# The commonest target is a tie if this share of the rows have it. Without this, a spoiled public
# table (USFAHR) loses the warning about its wrong fit.
_TIED_SHARE = 0.05


def ties_of(targets: Tensor) -> tuple[Tensor, Tensor]:
    """Which of the `targets` (columns, rows) are tied, and each column's commonest one."""
    ordered = targets.nan_to_num(torch.inf, torch.inf).sort().values
    places = torch.arange(ordered.shape[1], device=ordered.device)
    repeats = (torch.searchsorted(ordered, ordered, right=True) - places) * ordered.isfinite()
    count, first = repeats.max(dim=1, keepdim=True)
    value = ordered.gather(1, first)
    is_common = count >= (_TIED_SHARE * targets.isfinite().sum(dim=1, keepdim=True)).clamp_min(3)
    return (targets == value) & is_common, value[:, 0]
