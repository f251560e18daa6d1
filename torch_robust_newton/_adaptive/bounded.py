"""The bounded loss whose derivative is a row's weight."""

import math
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from .._derivatives.profile import Profile
from .._precision import epsilon, widen
from .._ranks import Rows

# Beyond this surprise, a row's loss would drown the others' in rounding error.
_HOPELESS = 1e6


def weight_of(surprise: Tensor, cutoff: float) -> Tensor:
    """1 at no surprise, about a half at `cutoff`, and 0 far beyond."""
    odds = cutoff - surprise
    weights = torch.sigmoid(odds.clamp_min(-40)) * (1 + math.exp(-cutoff))
    # Exactly 0 far out, where a row's slope may be huge.
    return weights.masked_fill_(odds < -36, 0)


@dataclass
class BoundedLoss:
    """The negative log-likelihood of a mixture: the model, or a flat background of bad rows.

    A row's *surprise* is its excess loss in units of `scale`, and its weight is proportional to
    the posterior probability that it is good. Rows that are not `trusted` have no weight.
    """

    profile: Profile
    scale: Tensor | float
    cutoff: float
    trusted: Tensor

    @property
    def rounding(self) -> float:
        # Labels have no exact fit, where alone this would matter.
        return 0.0 if isinstance(self.scale, Tensor) else epsilon(self.profile.floor) * self.scale

    def surprise(self, losses: Tensor) -> Tensor:
        return (self.profile.excess(losses) / self.scale).masked_fill_(~self.trusted, torch.inf)

    def terms(self, losses: Tensor) -> Tensor:
        surprise = widen(self.surprise(losses))
        background = math.exp(-self.cutoff)
        # -log((exp(-surprise) + background) / (1 + background)), without overflow.
        terms = math.log1p(background) + surprise.clamp_max(self.cutoff)
        terms -= F.softplus(-(surprise - self.cutoff).abs_().clamp_max_(40))
        return terms.masked_fill_(~self.trusted, 0) * (self.scale * (1 + background))

    def weights(self, losses: Tensor) -> tuple[Tensor, Tensor]:
        weights = weight_of(self.surprise(losses), self.cutoff)
        return weights, weights * (weights / (1 + math.exp(-self.cutoff)) - 1) / self.scale

    def patient_weights(self, losses: Tensor, patience: Tensor | float, rows: Rows) -> Tensor:
        """Weights with the tail of an L1 loss, so that every row keeps a bounded pull.

        Until a network has learned a narrow feature, the rows on it look bad. With no weight at
        all, they would never be learned.
        """
        surprise = self.surprise(losses).clamp_min(0)
        # This is alike for all rows, unless a target lies beyond the range of the model's outputs.
        # Then the row's slope is far steeper than its excess suggests.
        sharpness = self.profile.target.abs() / self.profile.depth.sqrt()
        is_hopeless = (surprise > _HOPELESS) | (sharpness > 5 * rows.pool(sharpness).nanmedian())
        tail = (patience * (1 + surprise).rsqrt()).masked_fill_(is_hopeless, 0)
        return weight_of(surprise, self.cutoff).maximum(tail)
