"""Runs the optimizer on a linear model, and gives the result as NumPy arrays."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from scipy import sparse
from torch import Tensor

from .._optimizers.newton import RobustNewton, RobustNewtonCG
from .._optimizers.report import Report
from .._steps.verdict import Verdict
from .._tools.precision import widen
from .._tools.sparse import assemble
from .._weighing.account import Account
from ._rows import Table

# Beyond this many parameters the Hessian is slow to form, and the standard errors need it too.
_MOST_FOR_HESSIAN = 1000
# Softmax's has a block for each pair of classes, and is singular, so products win far sooner.
_MOST_FOR_SOFTMAX_HESSIAN = 150

Loss = Callable[[Tensor, Tensor], Tensor]


@dataclass
class Fit:
    """`values` and `errors` have a row per output, with the intercept in the last column."""

    values: np.ndarray
    errors: np.ndarray
    report: Report
    account: Account
    doubts: list[str]

    @property
    def is_separable(self) -> bool:
        return Verdict.SEPARABLE.value in self.report.reason

    @property
    def weights(self) -> np.ndarray:
        assert self.report.weights is not None
        return to_array(self.report.weights)


@dataclass(frozen=True)
class Solver:
    l1_ratio: float
    fit_intercept: bool
    max_iter: int
    device: str | torch.device

    @torch.inference_mode(False)
    def __call__(self, table: Table, loss: Loss, outputs: int, alpha: float) -> Fit:
        like = widen(torch.zeros((), device=self.device))
        coef = like.new_zeros(outputs, table.X.shape[1]).requires_grad_()
        intercept = like.new_zeros(outputs).requires_grad_(self.fit_intercept)

        def closure(X: Tensor, y: Tensor) -> Tensor:
            return loss(F.linear(X, coef, intercept if self.fit_intercept else None), y)

        l1, decay = alpha * self.l1_ratio, alpha * (1 - self.l1_ratio)
        groups: list[dict[str, Any]] = [
            {"params": [coef], "l1": l1, "weight_decay": decay},
            {"params": [intercept]},
        ]
        is_small = coef.numel() + outputs * self.fit_intercept <= _MOST_FOR_HESSIAN
        is_direct = is_small and (outputs == 1 or coef.numel() <= _MOST_FOR_SOFTMAX_HESSIAN)
        optimizer = (RobustNewton if is_direct else RobustNewtonCG)(groups)
        data = _to_tensor(table.X, like), _to_tensor(table.y, like)
        rows: dict[str, Any] = {"data": data, "sample_weight": table.weights}
        report, account, messages = optimizer._minimize(closure, max_steps=self.max_iter, **rows)
        assert account is not None
        doubts = [m.replace("report.weights", "weights_") for m in messages[not report.converged :]]
        values = to_array(torch.column_stack([coef, intercept]))
        fit = Fit(values, np.full_like(values, np.nan), report, account, doubts)
        if is_small and not fit.is_separable:
            fit.errors = to_array(torch.column_stack(optimizer.standard_errors(closure, **rows)))
        return fit

    def failure(self, fit: Fit) -> str | None:
        """Why the fit did not converge, in the estimators' own terms."""
        if fit.report.converged:
            return None
        if fit.is_separable:
            reason = Verdict.SEPARABLE.value.replace("Set weight_decay", "Raise alpha")
        elif fit.report.steps == self.max_iter:
            reason = f"It stopped at max_iter={self.max_iter}. Raise max_iter or alpha."
        else:
            reason = "No step lowers the robust loss. Rescale the data, or raise alpha."
        return f"The fit did not converge. {reason}"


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
