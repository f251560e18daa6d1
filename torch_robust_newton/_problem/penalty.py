"""The penalties that the optimizer's options add to the mean loss."""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Penalty:
    """Σ decayⱼ θⱼ² / 2 + Σ l1ⱼ |θⱼ|. A part that is zero throughout is None, but never both."""

    decay: Tensor | None
    l1: Tensor | None

    def __call__(self, theta: Tensor) -> Tensor:
        smooth = theta.new_zeros(()) if self.decay is None else self.decay * theta @ theta / 2
        return smooth if self.l1 is None else smooth + self.l1 @ theta.abs()

    def times(self, factor: float) -> "Penalty":
        return Penalty(*(None if part is None else factor * part for part in (self.decay, self.l1)))

    def select(self, columns: Tensor) -> "Penalty":
        return Penalty(*(None if part is None else part[columns] for part in (self.decay, self.l1)))

    @property
    def strengths(self) -> Tensor:
        """One number per coordinate, which changes with either part and is 0 where θ is free."""
        parts = enumerate((self.decay, self.l1), start=1)
        return torch.stack([k * part for k, part in parts if part is not None]).sum(dim=0)

    def is_dropped(self, theta: Tensor) -> Tensor:
        """Which coordinates the L1 part holds at zero."""
        if self.l1 is None:
            return torch.zeros_like(theta, dtype=torch.bool)
        return (self.l1 > 0) & (theta == 0)


def shrink(values: Tensor, amounts: Tensor) -> Tensor:
    """`values` moved towards zero by `amounts`, and no further: the soft threshold."""
    return values - values.clamp(-amounts, amounts)


def least_subgradient(gradient: Tensor, theta: Tensor, l1: Tensor) -> Tensor:
    """The shortest subgradient of a function with this `gradient`, plus Σ l1ⱼ |θⱼ|."""
    return torch.where(theta == 0, shrink(gradient, l1), gradient + l1 * theta.sign())


def l1_change(theta: Tensor, step: Tensor, l1: Tensor) -> Tensor:
    """What `step` adds to Σ l1ⱼ |θⱼ|, with all its digits however small it is."""
    end = theta + step
    keeps_sign = end.sign() == theta.sign()
    return l1 @ torch.where(keeps_sign, theta.sign() * step, end.abs() - theta.abs())
