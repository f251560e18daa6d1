"""Measurements with few rows per parameter, where any row that is fitted looks good."""

import math

import torch

from ..._tools.statistics import quantile
from ..held_out import Folds
from ..inliers import Cutoff, Inliers
from ..sample import Sample
from ..standards import HARMFUL_FACTOR, MAJORITY_SHARE, MAX_ROUNDS, TOLERANCE
from ..start import START_DEVIANCE_FACTOR
from .gap import limit_in_gap

# A target is odd beyond this many times the majority's squared distance from the median. At 8, a
# quarter of shifted targets give 30 times the test error (tests/labels/test_held_out.py).
_UNUSUAL_TARGET_FACTOR = 3


def examine(sample: Sample) -> Inliers:
    untied = ~sample.ties
    offsets = (sample.targets - quantile(sample.targets, untied, 0.5)).square()
    # A first fit without the odd targets. They come back if it predicts them.
    kept = ~untied | (offsets <= _UNUSUAL_TARGET_FACTOR * quantile(offsets, untied, MAJORITY_SHARE))
    folds = Folds(sample)
    unseen, typical = folds(kept, sample.model.origin), math.inf
    for _ in range(MAX_ROUNDS):
        last, typical = typical, float(quantile(unseen.deviance, untied, MAJORITY_SHARE))
        sizes = unseen.deviance.sqrt().where(untied, torch.nan)[None]
        scale = quantile(unseen.deviance, untied, 0.5).clamp_min(sample.resolution).sqrt()
        limit = limit_in_gap(sizes, scale[None])[0].square()
        # Bad rows blur all predictions, which hides any gap. So trim boldly while that helps.
        is_bold = HARMFUL_FACTOR * typical < last
        bound = START_DEVIANCE_FACTOR * typical if is_bold else limit
        fitted, kept = kept, ~untied | (unseen.deviance <= bound)
        if not is_bold and (kept != fitted).sum() <= TOLERANCE * len(kept):
            break
        unseen = folds(kept, unseen)
    kept = ~untied | (unseen.deviance <= limit)
    fit = sample.refit(kept, unseen)
    limit = limit.maximum(2 * fit.deviance.where(kept, 0).max())
    return Inliers(fit, kept, Cutoff(2 * limit))
