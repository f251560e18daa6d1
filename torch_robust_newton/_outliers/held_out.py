"""Each row as a fit to the others sees it: by its leverage if that is cheap, or else by folds."""

import torch
from torch import Tensor

from .._problem.family import Kind
from .._problem.linear import LinearPoint, LinearProblem
from .._tools.numerics import epsilon, widen
from .._tools.ranks import Pool
from .refits import Refitter
from .sample import Fit, Sample

# A row that alone decides a coefficient has a leverage of 1, and would cause a division by zero.
MAX_LEVERAGE = 0.99
# A small sample can afford more folds, and needs them. With the fewest, the worst set of
# benchmarks/real_labels.py loses a point of accuracy.
_MIN_FOLDS = 3
_MAX_FOLDS = 8
_ROWS_FITTED = 8000
# A regression's errors soar as its rows come down to its parameters. A fold takes this share of the
# difference at most, so that they rise by a third.
_MAX_SURPLUS_SHARE = 0.25


class Linearization:
    """`design` (n, m, p) times coefficients (p, r) is to explain the rows' `errors` (n, m, r)."""

    def __init__(self, sample: Sample, fit: Fit) -> None:
        self.design, self.curvatures = sample.model.tangent(fit), fit.curvatures
        self._unexcused = ~sample.everyone | sample.duplicates | sample.odd
        self.errors = -fit.output_gradients.reshape(len(sample), self.design.shape[1], -1)

    def leverage(self, fitted: Tensor) -> Tensor:
        """For a row that was `fitted`, the share of a change in its target that the fit follows."""
        weights = self.curvatures.abs()
        basis = self._whitened(weights.where(fitted, 0))
        return weights * basis.square().sum(dim=2).mean(dim=1)

    def studentized(self, deviance: Tensor, fitted: Tensor) -> Tensor:
        """`deviance` on equal terms for the rows that were `fitted`, which look better for it."""
        leverage = self.leverage(fitted)
        # Duplicates together could excuse any target, and a long tail could excuse an odd one.
        leverage = leverage.masked_fill(self._unexcused, 0)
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


def left_out(design: Tensor, values: Tensor) -> Tensor:
    """Each of the `values`, as a least-squares fit to the other rows predicts it."""
    basis, values = design @ whitening(design.T @ design), values.to(design.dtype)
    leverage = basis.square().sum(dim=1).clamp_max(MAX_LEVERAGE)
    return (basis @ (values @ basis) - leverage * values) / (1 - leverage)


def held_out_for(sample: Sample, is_smooth: bool = True) -> "LeaveOneOut | Folds":
    """Leverage knows nothing of the kinks of an L1 penalty, so it needs one that `is_smooth`."""
    model = sample.model
    has_leverage = isinstance(model, Refitter) and model.has_tangent and not model.is_curve
    return LeaveOneOut(sample) if has_leverage and is_smooth else Folds(sample)


class LeaveOneOut:
    """One Newton step for each row, from the fit to all. Each such fit goes on from the last one.

    Rad and Maleki, "A scalable estimate of the out-of-sample prediction error via approximate
    leave-one-out cross-validation", 2020.
    """

    def __init__(self, sample: Sample) -> None:
        self.sample, self.fitted_rows = sample, float(len(sample))
        self._fit: Fit | None = None

    def __call__(self, weights: Tensor, start: Fit, is_fitted: bool = False) -> Fit:
        """`start` may be the fit to all rows under these `weights` already."""
        model = self.sample.model
        assert isinstance(model, Refitter) and isinstance(model.problem, LinearProblem)
        self._fit = start if is_fitted else self.sample.refit(weights, self._fit or start)
        problem, objective = model.problem, model.objective(weights, self._fit)
        point = objective.point
        shares = (objective.weights / objective.total)[:, None, None]
        # For each output, the design in a basis in which the Hessian is the identity.
        whitener = whitening(objective.hessian)[problem.index].to(shares.dtype)
        basis = problem.design.dense() @ whitener
        leverage = torch.stack([(basis * own).sum(dim=2).T for own in basis], dim=1)
        identity = torch.eye(len(whitener), dtype=shares.dtype, device=basis.device)
        parts = point.local.curvatures, point.local.gradients[:, :, None]
        curvatures, gradients = (self._with_equal_rows(shares * part, model.pool) for part in parts)
        rest, own_effects = identity - MAX_LEVERAGE * leverage @ curvatures, leverage @ gradients
        moves = torch.linalg.solve_ex(rest, own_effects).result[:, :, 0]
        unseen = LinearPoint(problem, point.theta, point.outputs + moves.nan_to_num(0, 0, 0))
        return model.seen(unseen, with_gradients=False)

    def _with_equal_rows(self, values: Tensor, pool: Pool) -> Tensor:
        """Rows with equal features are left out together."""
        if (groups := self.sample.groups) is None:
            return values
        values = pool.gather(values)
        return pool.scatter(torch.zeros_like(values).index_add_(0, groups, values)[groups])


class Folds:
    """Cross-validation. Each fold's fit goes on from its last one."""

    def __init__(self, sample: Sample) -> None:
        self.sample, self._fits = sample, list[Fit]()
        self._count = _fold_count(sample)
        self.fitted_rows = len(sample) * (1 - 1 / self._count)
        # Dealt out in the order of the targets, so that every fold has every kind of row.
        order = sample.shuffled
        self._fold = order[sample.targets[order].argsort(stable=True)].argsort() % self._count
        if sample.groups is not None:  # which are numbered at random
            self._fold = sample.groups % self._count

    def __call__(self, weights: Tensor, start: Fit, is_fitted: bool = False) -> Fit:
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
