"""Poses a table as a linear problem, solves it, and gives the result as NumPy arrays."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from .._fit.method import Method
from .._fit.solver import Solver
from .._fit.standard_errors import standard_errors
from .._newton.direct import CONJUGATE, DIRECT
from .._newton.line_search import Backtracking
from .._newton.objective import Penalty
from .._newton.stepper import MAX_FOR_HESSIAN
from .._newton.termination import Termination
from .._outliers.detect import detect
from .._outliers.detector import Detector, RowWeights
from .._outliers.estimator import AdaptiveWeights
from .._outliers.gaps import CellLimits
from .._outliers.labels.noise import NoiseRate
from .._outliers.labels.reweighting import settled
from .._outliers.stages import Detection
from .._outliers.suspects import Account, Suspects, suspects_of
from .._problem.family import KnownLoss
from .._problem.linear import Layout, LinearProblem
from .._tools.checks import checked_mask
from .._tools.matrices import is_sparse
from .._tools.numerics import widen
from .._tools.ranks import Ranks, Rows
from ._frames import to_array, to_tensor
from ._rows import Table, without_enormous_cells

# Beyond this many parameters the Hessian is slow to form, and the standard errors need it too.
MAX_FOR_ERRORS = 1000


@dataclass
class Estimates:
    """`values` and `errors` have a row per output, with the intercept in the last column.

    Attributes:
        suspects: Of all the user's rows in their order, with the model's output as expected.
        suspect_cells: What the screen found, whether or not those rows were kept.
        weight_unit: The sample weight that counted as 1.
        separating: The columns that separate the classes, if any do.
    """

    values: np.ndarray
    errors: np.ndarray
    alpha: float
    termination: Termination
    steps: int
    account: Account
    detector: Detector
    suspects: Suspects
    suspect_cells: CellLimits | None
    weight_unit: float
    separating: Sequence[int]


class TableProblem:
    """A table under a known loss. The `options` are an estimator's."""

    noise_rate: NoiseRate = "auto"

    def __init__(self, options: Any, table: Table, loss: type[KnownLoss], outputs: int = 1) -> None:
        like, table = widen(torch.zeros((), device=options.device)), without_enormous_cells(table)
        X, y = to_tensor(table.X, like), to_tensor(table.y, like)
        bias = outputs * X.shape[1] if options.fit_intercept else -1
        layout = Layout(outputs, X.shape[1], 0, False, bias, is_sparse(X))
        weights = None if table.weights is None else to_tensor(table.weights, like)
        rows, offset = Rows(len(y), Ranks(None, like.device), weights), y.new_zeros(len(y), outputs)
        self.problem = LinearProblem.of(
            X, layout, loss(y, outputs, torch.ones_like(y)), rows, offset
        )
        self.options, self.table = options, table
        self._trusted = checked_mask(table.trusted, len(y), like.device)
        self._start = self.problem.at(like.new_zeros(self.problem.size))

    def penalty(self, alpha: float, spreads: Any = 1.0) -> Penalty:
        """On the coefficients of the features in units of their `spreads`."""
        problem, ratio = self.problem, self.options.l1_ratio
        units = to_tensor(spreads, problem.offset).expand(
            problem.layout.outputs, problem.layout.features
        )
        units = problem.flatten(F.pad(units, (0, int(self.options.fit_intercept))))
        decay = alpha * (1 - ratio) * units.square() if ratio < 1 else None
        return Penalty(decay, alpha * ratio * units if ratio else None)

    def detect(self, penalty: Penalty | None) -> tuple[Detection, RowWeights]:
        return detect(self._start, penalty, self._trusted, self.noise_rate)

    def fit(
        self,
        alpha: float,
        spreads: Any = 1.0,
        found: tuple[Detection, RowWeights] | None = None,
        has_errors: bool = True,
    ) -> Estimates:
        problem, penalty = self.problem, self.penalty(alpha, spreads) if alpha else None
        detection, weights = found or self.detect(penalty)
        weights = settled(weights, penalty, self._trusted)
        solver = Solver(problem, _method_for(problem), penalty, weights=weights)
        result = solver.minimize(self._start.theta, self.options.max_iter)
        errors = result.theta * torch.nan
        if (
            has_errors
            and problem.size <= MAX_FOR_ERRORS
            and result.termination is not Termination.SEPARABLE
        ):
            errors = standard_errors(solver, result.theta, result.memory)
        return Estimates(
            self._by_output(result.theta, 0),
            self._by_output(errors, np.nan),
            alpha,
            result.termination,
            result.memory.steps,
            weights.account._replace(missing=self.table.missing),
            weights.state,
            self._suspects(weights),
            detection.suspect_cells,
            problem.rows.unit,
            result.separating,
        )

    def suspects_by(self, detector: Detector) -> Suspects:
        """The table's weights are taken as multiples of the fit's unit."""
        self.problem.rows.count_in(1.0, self._start.losses)
        return self._suspects(detector.weigh(self._start, self._trusted))

    def _suspects(self, found: RowWeights) -> Suspects:
        weights = np.zeros(len(self.table.rows))
        weights[self.table.rows] = to_array(found.weights)
        return suspects_of(weights, self.table.rows, found.findings)

    def _by_output(self, theta: Tensor, no_intercept: float) -> np.ndarray:
        padding = 0, int(not self.options.fit_intercept)
        return to_array(F.pad(self.problem.unflatten(theta), padding, value=no_intercept))


def _method_for(problem: LinearProblem) -> Method:
    outputs = problem.layout.outputs
    # Softmax's Hessian has a block for each pair of classes, so products win far sooner.
    is_cheap = outputs == 1 or outputs * problem.layout.features <= MAX_FOR_HESSIAN
    is_direct = is_cheap and problem.size <= MAX_FOR_ERRORS
    return Method(DIRECT if is_direct else CONJUGATE, Backtracking(), AdaptiveWeights(), None)
