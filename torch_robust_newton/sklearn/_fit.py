"""Poses a table as a linear problem, solves it, and gives the result as NumPy arrays."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from scipy import sparse
from torch import Tensor

from .._judge.estimator import AdaptiveWeights
from .._problem.design.layout import Layout
from .._problem.linear import LinearProblem
from .._problem.losses import KnownLoss
from .._solver.method import Method
from .._solver.solver import Solver
from .._solver.standard_errors import standard_errors
from .._steps.directions.conjugate_gradient import ConjugateGradient
from .._steps.directions.direct import newton_direction
from .._steps.line_search import Backtracking
from .._steps.verdict import Verdict
from .._tools.penalty import Penalty
from .._tools.precision import widen
from .._tools.process import twice_differentiable
from .._tools.ranks import Ranks, Rows
from .._tools.sparse import assemble, is_sparse, take_rows
from .._tools.validity import valid_rows
from .._weighing.account import Account
from ._rows import Table

# Beyond this many parameters the Hessian is slow to form, and the standard errors need it too.
_MOST_FOR_HESSIAN = 1000
# Softmax's has a block for each pair of classes, and is singular, so products win far sooner.
_MOST_FOR_SOFTMAX_HESSIAN = 150
_FAILURES = {
    Verdict.MOVING: "It stopped at max_iter={steps}. Raise max_iter or alpha.",
    Verdict.STALLED: "No step lowers the robust loss. Rescale the data, or raise alpha.",
    Verdict.SEPARABLE: (
        "The classes, or the rows of some category, are separable: the loss falls for ever as some "
        "coefficients grow. Raise alpha for a finite fit."
    ),
}


@dataclass
class Fit:
    """`values` and `errors` have a row per output, with the intercept in the last column."""

    values: np.ndarray
    errors: np.ndarray
    weights: np.ndarray
    verdict: Verdict
    steps: int
    account: Account

    @property
    def is_separable(self) -> bool:
        return self.verdict is Verdict.SEPARABLE

    @property
    def failure(self) -> str | None:
        """Why the fit did not converge, in the estimators' own terms."""
        if self.verdict.converged:
            return None
        return "The fit did not converge. " + _FAILURES[self.verdict].format(steps=self.steps)


@dataclass(frozen=True)
class Fitter:
    l1_ratio: float
    fit_intercept: bool
    max_iter: int
    device: str | torch.device

    def __call__(self, table: Table, loss: type[KnownLoss], outputs: int, alpha: float) -> Fit:
        with twice_differentiable(torch.device(self.device)):
            problem, is_valid = self._posed(table, loss, outputs)
            solver = Solver(problem, _method_for(problem), self._penalty(problem, alpha))
            outcome = solver.minimize(problem.offset.new_zeros(problem.size), self.max_iter)
            errors = torch.full_like(outcome.theta, torch.nan)
            if problem.size <= _MOST_FOR_HESSIAN and outcome.verdict is not Verdict.SEPARABLE:
                problem.is_inexact = False
                errors = standard_errors(solver, outcome.theta, outcome.memory)
        assert outcome.weighing is not None
        weights = np.zeros(len(is_valid))
        weights[is_valid] = to_array(outcome.weighing.weights)
        return Fit(
            self._by_output(problem, outcome.theta, 0),
            self._by_output(problem, errors, np.nan),
            weights,
            outcome.verdict,
            outcome.memory.steps,
            replace(outcome.weighing.account, missing=int((~is_valid).sum())),
        )

    def _posed(
        self, table: Table, loss: type[KnownLoss], outputs: int
    ) -> tuple[LinearProblem, np.ndarray]:
        """The problem, and the rows that it covers: those without an enormous cell."""
        like = widen(torch.zeros((), device=self.device))
        X, y, ranks = _to_tensor(table.X, like), _to_tensor(table.y, like), Ranks(None, like.device)
        weights = None if table.weights is None else _to_tensor(table.weights, like)
        is_valid = valid_rows(X, Rows(len(y), ranks)) & valid_rows(y, Rows(len(y), ranks))
        if not is_valid.any():
            raise ValueError("Every row has an enormous cell in X or y. Rescale the data.")
        rows = Rows(len(y), ranks, weights)
        if not is_valid.all():
            index = is_valid.nonzero()[:, 0]
            X, y, rows = take_rows(X, index), y[index], rows.select(index)
        width = X.shape[1]
        bias = outputs * width if self.fit_intercept else -1
        layout = Layout(outputs, width, 0, False, bias, is_sparse(X))
        return LinearProblem.of(X, layout, loss(y, outputs), rows), is_valid.cpu().numpy()

    def _penalty(self, problem: LinearProblem, alpha: float) -> Penalty | None:
        ones = problem.offset.new_ones(problem.layout.outputs, problem.layout.features)
        is_slope = problem.flatten(F.pad(ones, (0, int(self.fit_intercept))))
        shares = 1 - self.l1_ratio, self.l1_ratio
        decay, l1 = (alpha * share * is_slope if share else None for share in shares)
        return Penalty(decay, l1) if alpha else None

    def _by_output(self, problem: LinearProblem, theta: Tensor, no_intercept: float) -> np.ndarray:
        padding = 0, int(not self.fit_intercept)
        return to_array(F.pad(problem.unflatten(theta), padding, value=no_intercept))


def _method_for(problem: LinearProblem) -> Method:
    outputs = problem.layout.outputs
    is_cheap = outputs == 1 or outputs * problem.layout.features <= _MOST_FOR_SOFTMAX_HESSIAN
    is_direct = is_cheap and problem.size <= _MOST_FOR_HESSIAN
    direction = newton_direction if is_direct else ConjugateGradient()
    return Method(AdaptiveWeights(), None, direction, Backtracking())


def to_array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().double().numpy()


def _to_tensor(array: Any, like: Tensor) -> Tensor:
    if not sparse.issparse(array):
        return torch.as_tensor(array, dtype=like.dtype, device=like.device)
    array.sum_duplicates()  # in place, but a table's rows are a copy
    lengths, columns = (
        torch.as_tensor(part, dtype=torch.int64, device=like.device)
        for part in (np.diff(array.indptr), array.indices)
    )
    return assemble(lengths, columns, _to_tensor(array.data, like), array.shape[1])
