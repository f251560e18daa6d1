"""Weights for measurements: those beyond a gap in the latest residuals are set aside.

All others keep their full gradient. Huber's bound would drag a skewed target to its median.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._rows.batches import UPDATES_PER_WINDOW, WINDOW, Pool, Weights, sampled_rows, unpooled
from .._rows.standards import MIN_ROWS
from .._rows.ties import ties_of
from .._tools.statistics import moved, quantile
from .gap import FIRST_LIMIT, limit_in_gap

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

    def judge(
        self, last: object, pool: Pool = unpooled, is_full_batch: bool = False
    ) -> tuple[Weights, "ResidualHistory"]:
        """As `Labels.judge`."""
        return self.weigh(self.learn(last, pool, is_full_batch))

    def learn(
        self, last: object, pool: Pool = unpooled, is_full_batch: bool = False
    ) -> "ResidualHistory":
        return self._resumed(last).after(self, pool, is_full_batch)

    def weigh(self, last: object) -> tuple[Weights, "ResidualHistory"]:
        history = self._resumed(last)
        return history.weigh(self), history

    def _resumed(self, last: object) -> "ResidualHistory":
        if not (isinstance(last, ResidualHistory) and self.suits(last)):
            return ResidualHistory.blank(self)
        is_here = (last.limit.device, last.limit.dtype) == (
            self.residuals.device,
            self.residuals.dtype,
        )
        return last if is_here else moved(last, self.residuals)

    def suits(self, history: object) -> bool:
        return isinstance(history, ResidualHistory) and history.shape == self.targets.shape[1:]

    def for_newton(self, weights: Weights, history: object, is_full_batch: bool) -> Weights:
        """Newton steps would learn any row that keeps a gradient, so that fades beyond the limit.

        They would also bend to a mini-batch's bad rows before a gap could show, and so get Huber's
        bound there. It recedes, so that a skewed target gets its mean in the end.
        """
        assert isinstance(history, ResidualHistory)
        scores = self.scores(history)
        fading = (history.limit / history.scale / scores) ** 4 * (FIRST_LIMIT / scores)
        gradient = fading.where(weights.robustness == 0, 1)
        if not is_full_batch:
            gradient = gradient * (FIRST_LIMIT * history.age / scores).nan_to_num(1).clamp_max(1)
        return Weights(weights.robustness, gradient)

    def scores(self, history: object) -> Tensor:
        """The sizes of the residuals, in units that stay the same as the model learns."""
        assert isinstance(history, ResidualHistory)
        return (self.residuals - history.centre).abs() / history.scale

    def predictions(self, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """As `Labels.predictions`. No prediction is more confident than another."""
        targets = self.targets.take(rows)
        return targets, targets - self.residuals.take(rows), torch.zeros_like(targets)


@dataclass(frozen=True)
class ResidualHistory:
    """The latest rows, and for each column, what they show.

    Attributes:
        window: The residuals and the targets, the newest first, and NaN where one did not count:
            (rows, 2, columns).
        waiting: How many of those rows came after the latest update.
        batches: How many have been seen.
        centre: The median residual. Bad rows on one side draw a model off the others.
        scale: The median distance from it, leaving tied targets out.
        limit: The largest distance of a good row.
    """

    window: Tensor
    waiting: int
    batches: int
    centre: Tensor
    scale: Tensor
    limit: Tensor

    @classmethod
    def blank(cls, batch: Residuals) -> "ResidualHistory":
        zeros = batch.residuals.new_zeros(batch.residuals.shape[1])
        return cls(
            zeros.new_zeros(0, 2, len(zeros)), 0, 0, zeros, zeros + torch.inf, zeros + torch.inf
        )

    @property
    def shape(self) -> torch.Size:
        return self.centre.shape

    @property
    def age(self) -> float:
        return 1 + self.batches / _AGEING_BATCHES

    @property
    def noise_rate(self) -> Tensor:
        residuals = self.window[:, 0]
        return self._is_beyond(residuals).sum() / residuals.isfinite().sum().clamp_min(1)

    def rejected_target(self) -> Tensor:
        """A tied target whose rows are mostly set aside, or NaN if there is none."""
        residuals, targets = self.window.unbind(dim=1)
        is_tied, value = ties_of(targets.T.contiguous())
        is_rejected = 2 * (is_tied & self._is_beyond(residuals).T).sum(dim=1) > is_tied.sum(dim=1)
        found, place = is_rejected.max(dim=0)
        return value.take(place).where(found, torch.nan)

    def without_targets(self) -> "ResidualHistory":
        """What may be saved. Only a target that many rows share has any effect on the weights."""
        residuals, targets = self.window.unbind(dim=1)
        is_tied = ties_of(targets.T.contiguous())[0].T if len(targets) else targets.bool()
        return replace(self, window=torch.stack([residuals, targets.where(is_tied, torch.nan)], 1))

    def after(self, batch: Residuals, pool: Pool, is_full_batch: bool) -> "ResidualHistory":
        rows = torch.stack([batch.residuals, batch.targets], dim=1)
        rows = pool(rows.where(batch.counted[:, None], torch.nan))
        rows = rows if is_full_batch else rows[sampled_rows(rows, self.batches)]
        older = 0 if is_full_batch else max(WINDOW - len(rows), 0)
        window = torch.cat([rows, self.window[:older]])
        history = replace(
            self, window=window, waiting=self.waiting + len(rows), batches=self.batches + 1
        )
        is_due = is_full_batch or history.waiting * UPDATES_PER_WINDOW >= len(window)
        is_due &= len(window) >= MIN_ROWS
        return history._updated(is_full_batch) if is_due else history

    def _updated(self, is_full_batch: bool) -> "ResidualHistory":
        residuals, targets = self.window.permute(1, 2, 0).contiguous()
        is_untied = residuals.isfinite() & ~ties_of(targets)[0]
        centre = quantile(residuals, is_untied, 0.5).nan_to_num(0, 0)
        sizes = (residuals - centre[:, None]).abs()
        # An exact fit still has the rounding error of its targets.
        typical = quantile(targets.abs(), is_untied & targets.isfinite(), 0.5).nan_to_num(0, 0)
        scale = quantile(sizes, is_untied, 0.5).maximum(
            torch.finfo(sizes.dtype).eps ** 0.75 * typical
        )
        # A model learns the tail after the bulk, so an older scale suits it. A window of
        # mini-batches holds older residuals by itself.
        last_scale = self.scale.where(self.limit.isfinite() & is_full_batch, 0)
        limit = limit_in_gap(sizes, scale.maximum(last_scale))
        return replace(self, waiting=0, centre=centre, scale=scale, limit=limit)

    def weigh(self, batch: Residuals) -> Weights:
        sizes = (batch.residuals - self.centre).abs()
        is_bad = (sizes > self.limit) & batch.counted
        # Rows can look bad because the model has yet to learn them, as in a rare region. So they
        # share a gradient that can teach it a few rows, and that many rows cannot bias it with.
        shares = _SHARED_GRADIENT * batch.counted.sum(dim=0) / is_bad.sum(dim=0)
        bound = self.scale * shares.clamp_max(_MAX_GRADIENT) / self.age
        return Weights((~is_bad).to(sizes.dtype), (bound / sizes).clamp_max(1).where(is_bad, 1))

    def _is_beyond(self, residuals: Tensor) -> Tensor:
        return (residuals - self.centre).abs() > self.limit
