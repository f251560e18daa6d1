"""Poses a table as a linear problem, solves it, and gives the result as NumPy arrays."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from scipy import sparse
from torch import Tensor

from .._cells.gaps import CellLimits
from .._fit.estimator import AdaptiveWeights
from .._fit.rule import Rule
from .._fit.ruling import Ruling
from .._fit.solvers.base import Solver
from .._fit.solvers.method import Method
from .._fit.solvers.standard_errors import standard_errors
from .._fit.tuning import Tuning, may_need_ridge, tuned
from .._fit.weigher import Weigher
from .._fit.weighing import Weighing
from .._labels.rates import NoiseRate
from .._newton.controls.line_search import Backtracking
from .._newton.controls.stepper import MAX_FOR_HESSIAN
from .._newton.directions.conjugate_gradient import ConjugateGradient
from .._newton.directions.direct import newton_direction
from .._newton.verdict import Verdict
from .._problem.design.layout import Layout
from .._problem.linear import LinearProblem
from .._problem.losses import KnownLoss
from .._problem.penalty import Penalty
from .._rows.account import Account
from .._rows.findings import suspects_of
from .._rows.suspects import Suspects
from .._tools.precision import widen
from .._tools.process import twice_differentiable
from .._tools.ranks import Ranks, Rows
from .._tools.sparse import assemble, is_sparse, take_rows
from .._tools.validity import valid_rows
from ._cells import spreads_of
from ._rows import Table

# Beyond this many parameters the Hessian is slow to form, and the standard errors need it too.
MAX_FOR_ERRORS = 1000
_FAILURES = {
    Verdict.MOVING: "It stopped at max_iter={steps}. Raise max_iter or alpha.",
    Verdict.RISING: "Its steps raise the robust loss. Rescale the data, or raise alpha.",
    Verdict.SATURATED: "Its losses are saturated. Rescale the data, or raise alpha.",
    Verdict.STALLED: "No step lowers the robust loss. Rescale the data, or raise alpha.",
    Verdict.SEPARABLE: (
        "The classes, or the rows of some category, are separable: the loss falls for ever as some "
        "coefficients grow. Raise alpha for a finite fit."
    ),
}


@dataclass
class Fit:
    """`values` and `errors` have a row per output, with the intercept in the last column.

    Attributes:
        suspects: Of all the user's rows, with the model's output as what is expected.
        suspect_cells: What the screen found, whether or not those rows were kept.
        weight_unit: The sample weight that counted as 1.
        separating: The columns that separate the classes, if any do.
    """

    values: np.ndarray
    errors: np.ndarray
    alpha: float
    verdict: Verdict
    steps: int
    account: Account
    rule: Rule
    suspects: Suspects
    suspect_cells: CellLimits | None
    weight_unit: float
    separating: Sequence[int] = ()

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

    @contextmanager
    def posing(
        self, table: Table, loss: type[KnownLoss], outputs: int = 1, noise_rate: NoiseRate = "auto"
    ) -> Iterator["Posed"]:
        with twice_differentiable(torch.device(self.device), has_closure=False):
            yield Posed(self, table, loss, outputs, noise_rate)


class Posed:
    """A table as a problem. That leaves out any row with an enormous cell."""

    def __init__(
        self,
        options: Fitter,
        table: Table,
        loss: type[KnownLoss],
        outputs: int,
        noise_rate: NoiseRate,
    ) -> None:
        self.noise_rate = noise_rate
        like = widen(torch.zeros((), device=options.device))
        X, y, ranks = _to_tensor(table.X, like), _to_tensor(table.y, like), Ranks(None, like.device)
        rows = Rows(
            len(y), ranks, None if table.weights is None else _to_tensor(table.weights, like)
        )
        is_valid = valid_rows(X, rows) & valid_rows(y, rows)
        if not is_valid.any():
            raise ValueError("Every row has an enormous cell in X or y. Rescale the data.")
        if not is_valid.all():
            index = is_valid.nonzero()[:, 0]
            X, y, rows = take_rows(X, index), y[index], rows.select(index)
        bias = outputs * X.shape[1] if options.fit_intercept else -1
        layout = Layout(outputs, X.shape[1], 0, False, bias, is_sparse(X))
        self.options, self.problem = (
            options,
            LinearProblem.of(X, layout, loss(y, outputs, torch.ones_like(y)), rows),
        )
        if table.class_weights is not None and np.ptp(table.class_weights):
            self.problem.class_weights = _to_tensor(table.class_weights, like)
        self._start = self.problem.at(like.new_zeros(self.problem.size))
        trusted = None if table.trusted is None else _to_tensor(table.trusted, like)
        self._trusted = None if trusted is None else trusted[is_valid] > 0
        self._missing, self._judged = table.missing + len(is_valid) - len(y), table.rows.copy()
        self._judged[table.rows] = is_valid.cpu().numpy()
        self._X = table.X if is_valid.all() else table.X[self._judged[table.rows]]

    def penalty(self, alpha: float, spreads: np.ndarray | None = None) -> Penalty | None:
        """On the coefficients of the features in units of their `spreads`, if those are given."""
        problem, ratio = self.problem, self.options.l1_ratio
        units = problem.offset.new_ones(problem.layout.outputs, problem.layout.features)
        units = units if spreads is None else units * _to_tensor(spreads, units)
        units = problem.flatten(F.pad(units, (0, int(self.options.fit_intercept))))
        decay = alpha * (1 - ratio) * units.square() if ratio < 1 else None
        return Penalty(decay, alpha * ratio * units if ratio else None) if alpha else None

    def tuned(self) -> Tuning:
        weigher = self._weigher(None)
        ruling, weighing = self._examined(weigher)
        if not (self.options.l1_ratio or may_need_ridge(self.problem, ruling)):
            return Tuning(1.0, False, weighing)
        unit = self.penalty(1.0, self._spreads(weighing))
        assert unit is not None
        return tuned(weigher.targets, ruling, weighing, unit)

    def fit(self, alpha: float, weighing: Weighing | None = None) -> Fit:
        """Under the `weighing` of a `Tuning`, `alpha` is for features in units of their spread."""
        spreads = self._spreads(weighing) if weighing and alpha else None
        problem, penalty = self.problem, self.penalty(alpha, spreads)
        weigher = self._weigher(penalty)
        weighing = weigher.settled(weighing or self._examined(weigher)[1], penalty)
        solver = Solver(problem, _method_for(problem), penalty, fixed=weighing)
        problem.is_inexact = True
        outcome = solver.minimize(self._start.theta, self.options.max_iter)
        errors = torch.full_like(outcome.theta, torch.nan)
        if problem.size <= MAX_FOR_ERRORS and outcome.verdict is not Verdict.SEPARABLE:
            problem.is_inexact = False
            errors = standard_errors(solver, outcome.theta, outcome.memory)
        assert isinstance(weighing.judgement, Rule)
        suspects = self._suspects(weighing)
        return Fit(
            self._by_output(outcome.theta, 0),
            self._by_output(errors, np.nan),
            alpha,
            outcome.verdict,
            outcome.memory.steps,
            replace(weighing.account, missing=self._missing),
            weighing.judgement,
            suspects,
            self._suspect_cells,
            problem.rows.unit,
            outcome.separating,
        )

    def suspects_by(self, rule: Rule) -> Suspects:
        """The table's weights are taken as multiples of the fit's unit."""
        self.problem.rows.count_in(1.0, self._start.losses)
        return self._suspects(Weigher(self._start, None, self._trusted).by_rule(rule, self._start))

    def _examined(self, weigher: Weigher) -> tuple[Ruling, Weighing]:
        ruling, weighing = weigher.examine(self._start)
        self._suspect_cells = ruling.suspect_cells
        return ruling, weighing

    def _weigher(self, penalty: Penalty | None) -> Weigher:
        return Weigher(self._start, penalty, self._trusted, self.noise_rate)

    def _spreads(self, weighing: Weighing) -> np.ndarray:
        return spreads_of(self._X[to_array(weighing.weights) >= 0.5])

    def _suspects(self, weighing: Weighing) -> Suspects:
        weights = np.zeros(len(self._judged))
        weights[self._judged] = to_array(weighing.weights)
        return suspects_of(weights, self._judged, weighing.findings)

    def _by_output(self, theta: Tensor, no_intercept: float) -> np.ndarray:
        padding = 0, int(not self.options.fit_intercept)
        return to_array(F.pad(self.problem.unflatten(theta), padding, value=no_intercept))


def _method_for(problem: LinearProblem) -> Method:
    outputs = problem.layout.outputs
    # Softmax's Hessian has a block for each pair of classes, so products win far sooner.
    is_cheap = outputs == 1 or outputs * problem.layout.features <= MAX_FOR_HESSIAN
    is_direct = is_cheap and problem.size <= MAX_FOR_ERRORS
    direction = newton_direction if is_direct else ConjugateGradient()
    return Method(direction, Backtracking(), AdaptiveWeights(), None)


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
