"""Weights for measurements: those beyond a gap in the latest residuals are set aside.

All others keep their full gradient. Huber's bound would drag a skewed target to its median.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._outliers.residuals.gap import FIRST_LIMIT, limit_in_gap
from .._outliers.sample import ties_of
from .._outliers.standards import MIN_ROWS
from .._tools.numerics import epsilon
from .._tools.statistics import moved, quantile
from .batches import WINDOW, Weights, sampled_rows

# The limit is found anew this often per window, since that costs as much as a small step. At 2,
# shifted targets do a little more harm (tests/training/test_adamw.py).
_UPDATES_PER_WINDOW = 4
# A history's `age` starts at 1, and grows by 1 in this many batches. Without that, 15% of shifted
# targets more than double a network's error (tests/training/test_adamw.py).
_AGEING_BATCHES = 100
# In median residuals, over that age: how far the rows that are set aside may together shift a fit.
# That is half a standard deviation.
_SHARED_GRADIENT = 0.75
# Likewise, the largest residual whose gradient one of them may have. Without this, one absurd
# target in each batch of 1,000 doubles the error.
_MAX_GRADIENT = 100.0


@dataclass(frozen=True)
class Residuals:
    """One batch. Each tensor has shape (n, columns), and each column is judged apart.

    Attributes:
        residuals: Each target less its prediction.
        counted: Which targets to judge.
    """

    residuals: Tensor
    targets: Tensor
    counted: Tensor

    def resumed(self, last: object) -> "ResidualHistory":
        """The `last` history if it suits this batch, or else a blank one."""
        if isinstance(last, ResidualHistory) and last.centre.shape == self.targets.shape[1:]:
            return moved(last, self.residuals)
        zeros = self.residuals.new_zeros(self.targets.shape[1])
        return ResidualHistory(zeros.expand(0, 2, -1), zeros, zeros + torch.inf, zeros + torch.inf)

    def predictions(self, places: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """As `Labels.predictions`. No prediction is more confident than another."""
        targets = self.targets.take(places)
        return targets, targets - self.residuals.take(places), torch.zeros_like(targets)


@dataclass(frozen=True)
class ResidualHistory:
    """The latest rows, and for each column, what they show.

    Attributes:
        window: The residuals and the targets, the newest first, and NaN where one did not count:
            (rows, 2, columns).
        centre: The median residual. Bad rows on one side draw a model off the others.
        scale: The median distance from it, leaving tied targets out.
        limit: The largest distance of a good row.
        waiting: How many rows came after the latest update.
        batches: How many have been seen.
        saved_rate: The `noise_rate` of a window that was dropped.
    """

    window: Tensor
    centre: Tensor
    scale: Tensor
    limit: Tensor
    waiting: int = 0
    batches: int = 0
    saved_rate: float = 0.0

    @property
    def age(self) -> float:
        return 1 + self.batches / _AGEING_BATCHES

    @property
    def noise_rate(self) -> Tensor:
        share = self._beyond.sum() / self.window[:, 0].isfinite().sum()
        return share.nan_to_num(self.saved_rate)

    def after(self, batch: Residuals, is_full_batch: bool = False) -> "ResidualHistory":
        """With `is_full_batch`, what the rows said of an earlier fit is forgotten."""
        rows = window = torch.stack([batch.residuals, batch.targets], dim=1).where(
            batch.counted[:, None], torch.nan
        )
        if not is_full_batch:
            rows = rows[sampled_rows(rows, self.batches)]
            window = torch.cat([rows, self.window[: max(WINDOW - len(rows), 0)]])
        waiting = self.waiting + len(rows)
        history = replace(self, window=window, waiting=waiting, batches=self.batches + 1)
        is_due = is_full_batch or waiting * _UPDATES_PER_WINDOW >= len(window)
        return history._updated(is_full_batch) if is_due and len(window) >= MIN_ROWS else history

    def weigh(self, batch: Residuals) -> Weights:
        sizes = self._sizes(batch.residuals)
        is_bad = (sizes > self.limit) & batch.counted
        # Rows can look bad because the model has yet to learn them, as in a rare region. So they
        # share a gradient that can teach it a few rows, and that many rows cannot bias it with.
        shares = _SHARED_GRADIENT * batch.counted.sum(dim=0) / is_bad.sum(dim=0)
        bound = self.scale * shares.clamp_max(_MAX_GRADIENT) / self.age
        return Weights((~is_bad).to(sizes.dtype), (bound / sizes).clamp_max(1).where(is_bad, 1))

    def for_newton(self, batch: Residuals, is_full_batch: bool) -> Tensor:
        """Gradient weights that fade beyond the limit, or Newton steps would learn every row.

        They would also bend to a mini-batch's bad rows before a gap could show, and so get Huber's
        bound there. It recedes, so that a skewed target gets its mean in the end.
        """
        scores, limit = self.scores(batch), self.limit / self.scale
        gradient = ((limit / scores) ** 4 * FIRST_LIMIT / scores).where(scores > limit, 1)
        bound = 1 if is_full_batch else (FIRST_LIMIT * self.age / scores).nan_to_num(1).clamp_max(1)
        return gradient * bound

    def scores(self, batch: Residuals) -> Tensor:
        """The sizes of the residuals, in units that stay the same as the model learns."""
        return self._sizes(batch.residuals) / self.scale

    def robust_losses(self, batch: Residuals) -> tuple[Tensor, Tensor]:
        """The mean squared error within the limit, and the targets that it stands in for.

        A model that overfits has wider residuals here than in training, and the limit widens too.
        """
        sizes = self._sizes(batch.residuals)
        widening = (quantile(sizes.T, batch.counted.T, 0.5) / self.scale).nan_to_num(1, 1)
        is_bad = batch.counted & (sizes > self.limit * widening.clamp_min(1))
        squares = batch.residuals.square().where(batch.counted & ~is_bad, torch.nan)
        return squares.nanmean(dim=0).nan_to_num(0).expand_as(sizes), is_bad

    def rejected_target(self) -> tuple[Tensor, Tensor]:
        """Whether most rows of a tied target are set aside, and that target."""
        is_tied, value = ties_of(self.window[:, 1].T.contiguous())
        found, place = (2 * (is_tied & self._beyond.T).sum(dim=1) > is_tied.sum(dim=1)).max(dim=0)
        return found, value.take(place)

    def without_rows(self) -> "ResidualHistory":
        """What may be saved. Its limit holds until the new window is large enough to replace it."""
        waiting = min(self.waiting, 0) - len(self.window) // _UPDATES_PER_WINDOW
        return replace(
            self, window=self.window[:0], waiting=waiting, saved_rate=float(self.noise_rate)
        )

    @property
    def _beyond(self) -> Tensor:
        return self._sizes(self.window[:, 0]) > self.limit

    def _sizes(self, residuals: Tensor) -> Tensor:
        return (residuals - self.centre).abs()

    def _updated(self, is_full_batch: bool) -> "ResidualHistory":
        residuals, targets = self.window.permute(1, 2, 0).contiguous()
        is_untied = residuals.isfinite() & ~ties_of(targets)[0]
        centre = quantile(residuals, is_untied, 0.5).nan_to_num(0, 0)
        sizes = (residuals - centre[:, None]).abs()
        # An exact fit still has the rounding error of its targets.
        typical = quantile(targets.abs(), is_untied & targets.isfinite(), 0.5).nan_to_num(0, 0)
        scale = quantile(sizes, is_untied, 0.5).maximum(epsilon(sizes) ** 0.75 * typical)
        # A model learns the tail after the bulk, so an older scale suits it. A window of
        # mini-batches holds older residuals by itself.
        last_scale = self.scale.where(self.limit.isfinite() & is_full_batch, 0)
        limit = limit_in_gap(sizes, scale.maximum(last_scale))
        return replace(self, waiting=0, centre=centre, scale=scale, limit=limit)
