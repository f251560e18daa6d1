"""Stage 4: a bounded function of each row's loss, whose derivative is the row's weight."""

import math
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from .._derivatives.profile import Profile
from .._precision import widen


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
    `rounding` is the error that the bound adds to a loss's own, and `allowance` is taken off each
    row's surprise.
    """

    profile: Profile
    scale: Tensor | float
    cutoff: float
    trusted: Tensor
    rounding: float = 0.0
    allowance: Tensor | None = None

    def surprise(self, losses: Tensor) -> Tensor:
        surprise = self.profile.excess(losses) / self.scale
        surprise = surprise if self.allowance is None else surprise - self.allowance
        return surprise.masked_fill_(~self.trusted, torch.inf)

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
