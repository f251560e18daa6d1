"""A sample under a squared loss, whose fits have a closed form."""

import torch
from torch import Tensor

from .._tools.precision import epsilon, widen
from .sample import Fit, Model


class LeastSquares(Model):
    """Refits `targets` (n, k) to `design` (n, p), under half the squared error.

    A fit's θ is its coefficient matrix (k, p), flattened.
    """

    def __init__(self, design: Tensor, targets: Tensor) -> None:
        # Weaker directions than this are rounding error in the features, as between duplicates.
        ridge = max(10 * epsilon(design), epsilon(widen(design[:0])) ** 0.75)
        # An intercept has none, or columns that add up to a constant would share its work.
        self._ridge = ridge * widen((design != design[:1]).any(dim=0))
        design, targets = widen(design), widen(targets)
        self.design, self.targets = design, targets
        self._curvatures = torch.ones_like(targets[:, 0])
        self.origin = self._at(design.new_zeros(design.shape[1], targets.shape[1]))

    def refit(self, weights: Tensor, start: Fit, steps: int) -> Fit:
        """As a step from `start`, so that its rounding errors do not last."""
        weighted = self.design * weights[:, None]
        gram = weighted.T @ self.design
        # A coefficient that no row determines stays where it is.
        diagonal = gram.diagonal()
        diagonal.mul_(1 + self._ridge).masked_fill_(diagonal == 0, 1)
        coefficients = start.theta.view(self.targets.shape[1], -1).T
        errors = self.targets - self.design @ coefficients
        step = torch.linalg.solve_ex(gram, weighted.T @ errors).result
        return self._at(coefficients + step.nan_to_num(0, 0, 0))

    def tangent(self, fit: Fit) -> Tensor:
        return self.design[:, None]

    def _at(self, coefficients: Tensor) -> Fit:
        outputs = self.design @ coefficients
        output_gradients = outputs - self.targets
        deviance = output_gradients.square().sum(dim=1) / 2
        return Fit(coefficients.T.flatten(), outputs, deviance, output_gradients, self._curvatures)
