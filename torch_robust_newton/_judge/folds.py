"""Held-out predictions, for a model with so many parameters that it partly learns any row."""

import torch
from torch import Tensor

from .._tools.precision import probe
from .sample import Fit, Sample

# A small sample can afford more folds, and needs them: it would miss a third of its rows.
_FOLDS, _FOLDS_IF_SMALL, _SMALL = 3, 8, 1000


class HeldOut:
    """`fit` shows each row as a fit to the other folds sees it. Its θ is the last such fit's."""

    def __init__(self, sample: Sample, weights: Tensor, start: Fit) -> None:
        folds = _FOLDS if len(sample) > _SMALL else _FOLDS_IF_SMALL
        self.sample, self._fits = sample, [start] * folds
        # Dealt out in the order of the targets, so that every fold has every kind of row.
        shuffled = probe(weights).argsort()
        order = shuffled[sample.targets[shuffled].argsort(stable=True)]
        self._fold = order.argsort() % folds
        self.refit(weights)

    def refit(self, weights: Tensor) -> Fit:
        self._fits = [
            self.sample.refit(weights * (self._fold != fold), start)
            for fold, start in enumerate(self._fits)
        ]
        rows = torch.arange(len(weights), device=weights.device)
        names = ("outputs", "excess", "slopes", "curvatures")
        parts = (torch.stack([getattr(fit, name) for fit in self._fits]) for name in names)
        self.fit = Fit(self._fits[-1].theta, *(part[self._fold, rows] for part in parts))
        return self.fit
