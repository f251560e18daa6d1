"""A loss that allows for wrong validation targets, and so can choose an epoch.

The weighted loss of training cannot: it falls as a model sets more rows aside.
"""

import torch
from torch import Tensor

from .._fit.history import History
from .._labels.model import Noise, noisy_losses
from .._labels.rates import NoiseRate, is_per_class
from .._labels.stream import LabelHistory, Labels
from .._measurements.stream import ResidualHistory, Residuals
from .._tools.statistics import quantile
from .targets import Terms


def robust_losses(losses: Tensor, terms: Terms, history: History) -> Tensor:
    batch = terms.batch
    if isinstance(batch, Labels):
        assert isinstance(history, LabelHistory)
        noisy, plain, counted = map(
            terms.in_loss_shape, (_noisy(batch, history), batch.losses, batch.counted)
        )
        factors = terms.factors()
        return (factors * noisy).where(counted, losses).to(losses.dtype)
    assert isinstance(history, ResidualHistory)
    is_kept, mean = _kept(batch, history)
    return losses.where(terms.in_loss_shape(is_kept), terms.in_loss_shape(mean)).to(losses.dtype)


def rates_by_class(given: NoiseRate, history: History | None) -> tuple[float, ...]:
    if isinstance(history, LabelHistory):
        rates = history.by_class(given).rates
    else:
        rates = Noise.of(given, len(given), torch.zeros((), device="cpu")).rates  # type: ignore[arg-type]
    return tuple(rate if isinstance(e, str) else float(e) for e, rate in zip(given, rates.tolist()))  # type: ignore[arg-type]


def _noisy(batch: Labels, history: LabelHistory) -> Tensor:
    """The likelihood of the labels as they are given, which compares across noise rates too."""
    logits, labels = batch.logits.flatten(0, -2).to(batch.losses.dtype), batch.labels.flatten()
    if is_per_class(batch.given):
        chances = history.by_class(batch.given).chances(logits, labels)
        return noisy_losses(batch.losses.flatten(), *chances).view_as(batch.losses)
    through_model = (-history.rate).log1p() - batch.losses
    return -torch.logaddexp(through_model, history.rate.log() + history.log_chance(batch))


def _kept(batch: Residuals, history: ResidualHistory) -> tuple[Tensor, Tensor]:
    """The targets within the limit, and the mean of their losses, which stands in for the others.

    A model that overfits has wider residuals here than in training, and the limit widens with them.
    """
    sizes = (batch.residuals - history.centre).abs()
    typical = quantile(sizes.T, batch.counted.T, 0.5)
    widening = (typical / history.scale).nan_to_num(1, 1).clamp_min(1)
    is_kept = ~(sizes > history.limit * widening) | ~batch.counted
    counts = (is_kept & batch.counted).sum(dim=0).clamp_min(1)
    mean = batch.residuals.square().where(is_kept & batch.counted, 0).sum(dim=0) / counts
    return is_kept, mean.expand_as(sizes).contiguous()
