"""Held-out predictions by cross-validation, for a model whose leverage is too costly."""

import torch
from torch import Tensor

from .._problem.family import Kind
from .sample import Fit, Sample

# A small sample can afford more folds, and needs them: it would miss a third of its rows.
_MIN_FOLDS = 3
_MAX_FOLDS = 8
_ROWS_FITTED = 8000
# A regression's errors soar as its rows come down to its parameters. A fold takes this share of the
# difference at most.
_MAX_SURPLUS_SHARE = 0.25


class Folds:
    """Shows each row as a fit to the other folds sees it. Each fit goes on from its last one."""

    def __init__(self, sample: Sample) -> None:
        self.sample, self._fits = sample, list[Fit]()
        self._count = _fold_count(sample)
        self.fitted_rows = len(sample) * (1 - 1 / self._count)
        # Dealt out in the order of the targets, so that every fold has every kind of row.
        self._fold = sample.targets.argsort(stable=True).argsort() % self._count

    def __call__(self, weights: Tensor, start: Fit) -> Fit:
        """Its θ is the last fold's."""
        self._fits = [
            self.sample.refit(weights * (self._fold != fold), fit)
            for fold, fit in enumerate(self._fits or [start] * self._count)
        ]
        rows = torch.arange(len(weights), device=weights.device)
        names = ("outputs", "deviance", "output_gradients", "curvatures")
        parts = (torch.stack([getattr(fit, name) for fit in self._fits]) for name in names)
        return Fit(self._fits[-1].theta, *(part[self._fold, rows] for part in parts))


def _fold_count(sample: Sample) -> int:
    count = _ROWS_FITTED // len(sample)
    if sample.kind is not Kind.LABELS:
        surplus = max(abs(len(sample) - sample.degrees_of_freedom), 1)
        count = max(count, int(len(sample) / (_MAX_SURPLUS_SHARE * surplus)))
    return min(max(count, _MIN_FOLDS), _MAX_FOLDS)
