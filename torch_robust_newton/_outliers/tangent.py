"""A model as a linear one around a fit: leverage, and what least squares would make of it."""

import torch
from torch import Tensor

from .._tools.precision import epsilon, widen
from .sample import Fit, Sample

# A row that alone decides a coefficient has a leverage of 1, and would cause a division by zero.
MAX_LEVERAGE = 0.99


class Linearization:
    """`design` (n, m, p) times coefficients (p, r) is to explain the rows' `errors` (n, m, r)."""

    def __init__(self, sample: Sample, fit: Fit) -> None:
        self.design, self.curvatures = sample.model.tangent(fit), fit.curvatures
        self.duplicates, self._is_curve = sample.duplicates, sample.model.is_curve
        self._epsilon = epsilon(fit.theta)
        self.errors = -fit.output_gradients.reshape(len(sample), self.design.shape[1], -1)

    def leverage(self, fitted: Tensor) -> Tensor:
        """For a row that was `fitted`, the share of a change in its target that the fit follows."""
        weights = self.curvatures.abs()
        basis = self._whitened(weights.where(fitted, 0))
        return weights * basis.square().sum(dim=2).mean(dim=1)

    def studentized(self, deviance: Tensor, fitted: Tensor) -> Tensor:
        """`deviance` on equal terms for the rows that were `fitted`, which look better for it."""
        leverage = self.leverage(fitted)
        if self.duplicates is not None:  # together they could excuse any target
            leverage = leverage.masked_fill(self.duplicates, 0)
        return deviance / (1 + leverage.where(~fitted, -leverage.clamp_max(MAX_LEVERAGE)))

    def explained(self, rows: Tensor, factors: Tensor) -> Tensor:
        """The share of these rows' squared errors that a fit removes, leaving out each in turn.

        Each row's errors are first multiplied by its `factors`.
        """
        weights = rows.to(self.errors.dtype)
        basis = self._whitened(weights) * weights[:, None, None]
        errors = (self.errors * factors[:, None, None]).nan_to_num(0).where(rows[:, None, None], 0)
        flat = basis.flatten(0, 1)
        left = errors - basis @ (flat.T @ errors.flatten(0, 1))
        leverage = basis.square().sum(dim=2, keepdim=True).clamp_max(0.5)
        return 1 - (left / (1 - leverage)).square().sum() / errors.square().sum()

    def _whitened(self, weights: Tensor) -> Tensor:
        """The design in a basis that is orthonormal under these `weights`."""
        flat = self.design.flatten(0, 1)
        rooted = (self.design * weights.sqrt()[:, None, None]).flatten(0, 1)
        if self._is_curve:
            return (flat @ _whitening_by_svd(rooted, self._epsilon)).view_as(self.design)
        return (flat @ whitening(rooted.T @ rooted)).view_as(self.design)


def whitening(gram: Tensor) -> Tensor:
    """W with W Wᵀ = `gram`⁻¹. A direction that no row determines gets a huge but finite factor."""
    ridge = max(epsilon(gram) ** 0.8, len(gram) * epsilon(gram))
    gram = widen(gram)
    units = gram.diagonal().rsqrt().nan_to_num(1, 1)
    scaled = (gram * units * units[:, None]).nan_to_num(0, 0, 0)
    identity = torch.ones_like(units).diag()
    factor = torch.linalg.cholesky_ex(scaled + ridge * identity, upper=True).L
    return units[:, None] * torch.linalg.solve_triangular(factor, identity, upper=True)


def _whitening_by_svd(design: Tensor, eps: float) -> Tensor:
    """The same from the design itself. A Gram matrix would lose the weakest axes of a curve."""
    units = (1 / design.norm(dim=0)).nan_to_num(1, 1)
    padded = torch.cat(
        [(design * units).nan_to_num(0, 0, 0), eps**0.8 * torch.ones_like(units).diag()]
    )
    _, sizes, axes = torch.linalg.svd(padded, full_matrices=False)
    return units[:, None] * axes.T / sizes
