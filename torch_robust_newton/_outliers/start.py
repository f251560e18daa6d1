"""Fits that bad targets cannot carry off, from which the other stages set out."""

import math

import torch
from torch import Tensor

from .._tools.numerics import epsilon, probe
from .._tools.statistics import ascending, mean, quantile
from .held_out import Linearization
from .sample import Fit, Sample
from .standards import BLOCK_CELLS, MAJORITY_SHARE, MIN_ROWS, MIN_ROWS_FOR_TESTS

# A first fit takes the rows within this many times the majority's deviance, or 2.4 deviations.
# At 12, 30% of slightly shifted targets carry the fit off (tests/fit/test_accuracy.py).
START_DEVIANCE_FACTOR = 8
# With one round fewer, 30% of shifted counts double the error in tests/fit/test_accuracy.py.
_L1_ROUNDS = 5
# They end sooner once the residuals move by under this share of their median size.
_SETTLED = 0.03
# As in the first stage of Rousseeuw and Van Driessen's FAST-LTS.
_CONCENTRATIONS = 2
# If only this share of the rows is good, so many trials draw no others, out of this many at most.
_LEAST_GOOD_SHARE, _GOOD_TRIALS, _MAX_TRIALS = 0.3, 3, 400
# With no more rows than this, the start matters. Of more, the trials see so many.
RANSAC_ROWS = 400
# Among a hundred rows or more, luck makes the best trial up to this much tighter than the truth.
_LUCKY_GAIN = 1.5


def l1_fit(sample: Sample, rows: Tensor, fit: Fit, rounds: int = _L1_ROUNDS) -> Fit:
    """Least absolute residuals, by reweighting: no row has much influence."""
    for _ in range(rounds):
        last, fit = fit, sample.refit(l1_weights(sample, fit, rows) * rows, fit, steps=2)
        sizes, before = fit.deviance.sqrt(), last.deviance.sqrt()
        if mean((sizes - before).abs(), rows) < _SETTLED * quantile(sizes, rows, 0.5):
            break
    return fit


def l1_weights(sample: Sample, fit: Fit, rows: Tensor) -> Tensor:
    """Weights that bound each row's residual, and its gradient, which a skewed loss raises."""
    sizes = fit.deviance / (quantile(fit.deviance, rows, MAJORITY_SHARE) + sample.resolution)
    if not sample.is_squared:
        squares = fit.output_gradients.square().sum(dim=1)
        rounding = 2 * sample.resolution * fit.curvatures
        sizes = sizes.fmax(squares / (quantile(squares, rows, MAJORITY_SHARE) + rounding.abs()))
    return (1 + 2 * sizes).rsqrt().nan_to_num(1)


def concentrated(sample: Sample, rows: Tensor, fit: Fit, share: float) -> Fit:
    """Refit the best `share` of the `rows`: the concentration steps of least trimmed squares.

    Rousseeuw and Van Driessen, "Computing LTS regression for large data sets", 2006.
    """
    for _ in range(_CONCENTRATIONS):
        fit = _fit_to_best(sample, rows, fit.deviance, share, fit)
    return fit


def ransac_fit(sample: Sample, rows: Tensor, fit: Fit, share: float) -> Fit:
    """Refit the `share` of the rows nearest to the best of many fits to small random subsets.

    This is Fischler and Bolles's RANSAC on the model's tangent, with all trials in one batch.
    It returns the very `fit` if that is about as tight.
    """
    tangent = Linearization(sample, fit)
    subset_size, count = math.ceil(sample.degrees_of_freedom) + 1, int(rows.sum())
    if count <= subset_size:
        return fit
    # Large subsets are costly, and seldom free of bad rows.
    affordable = 1 + 8 * BLOCK_CELLS // (subset_size * tangent.design[0].numel())
    trials = min(
        int(_GOOD_TRIALS / _LEAST_GOOD_SHARE ** min(subset_size, MIN_ROWS)), _MAX_TRIALS, affordable
    )
    # Sorted, so that the order of the rows does not decide which are drawn.
    order = fit.deviance.where(rows, torch.inf).argsort()[: count : -(-count // RANSAC_ROWS)]
    drawn = order[probe(fit.deviance.new_empty(trials, len(order))).topk(subset_size).indices]
    steps = _least_squares(tangent.design[drawn].flatten(1, 2), tangent.errors[drawn].flatten(1, 2))

    def squared_residuals(index: Tensor | slice, steps: Tensor) -> Tensor:
        moves = torch.einsum("nmp,tpr->tnmr", tangent.design[index], steps)
        return (moves - tangent.errors[index]).square().sum(dim=(2, 3)).nan_to_num(torch.inf)

    coverage = min(math.ceil(subset_size + share * (len(order) - subset_size)), len(order))
    steps = torch.cat([steps, 0 * steps[:1].nan_to_num(0, 0, 0)])  # the last stays at the fit
    totals = ascending(squared_residuals(order, steps))[:, :coverage].sum(dim=1)
    if len(order) >= 2 * MIN_ROWS_FOR_TESTS and totals[-1] < _LUCKY_GAIN * totals.min():
        return fit
    (squares,) = squared_residuals(slice(None), steps[totals.argmin()[None]])
    return _fit_to_best(sample, rows, squares, share, fit)


def _fit_to_best(
    sample: Sample, rows: Tensor, squared_residuals: Tensor, share: float, fit: Fit
) -> Fit:
    # The share counts from the rows that any fit could pass through.
    free = (sample.degrees_of_freedom / rows.sum()).clamp_max(1)
    limit = quantile(squared_residuals, rows, share + (1 - share) * free)
    return sample.refit(rows & (squared_residuals <= limit * (1 + 1e-6)), fit)


def _least_squares(designs: Tensor, errors: Tensor) -> Tensor:
    units = (1 / designs.abs().amax(dim=1, keepdim=True)).nan_to_num(0, 0)
    scaled = designs * units
    grams = scaled.mT @ scaled
    grams.diagonal(0, 1, 2).add_(epsilon(grams) ** 0.8)
    return torch.linalg.solve_ex(grams, scaled.mT @ errors).result * units.mT
