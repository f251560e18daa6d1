"""What the regressor and the classifier share: the fit, its suspects and its summary."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import torch
from sklearn.base import is_regressor
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from .._fit.memory import flattened, restored
from .._newton.termination import Termination, naming
from .._optimizers.migrations import read_old
from .._outliers.suspects import Account, Suspects, ranked, suspects_of
from .._tools.checks import check_count, check_range
from .._tools.numerics import ENORMOUS
from .._tools.process import twice_differentiable
from ._cells import Seen, codes_in, described, target_limits
from ._fit import Estimates, TableProblem
from ._frames import category_warnings, complete_rows, dense, select, time_units
from ._predictor import Predictor
from ._rows import (
    Table,
    blame_cells,
    check_enough_complete,
    most_suspect,
    name_missing_cells,
    read_target,
    read_trusted,
    read_weights,
    row_keys,
    table_of,
)
from ._summary import Summary, coefficient_lines, describe_rows

# With fewer complete rows, the fit's own error adds over half to a prediction's.
_ROWS_PER_COLUMN = 3
_STALLED = "No step lowers the robust loss. Rescale the data, or raise alpha."
_FAILURES = {
    Termination.MOVING: "It stopped at max_iter={steps}. Raise max_iter or alpha.",
    Termination.SEPARABLE: (
        "The classes, or the rows of some category, are separable: the loss falls for ever as some "
        "coefficients grow. Raise alpha for a finite fit."
    ),
}
_Self = TypeVar("_Self", bound="LinearEstimator")


class LinearEstimator(Predictor):
    l1_ratio: float
    fit_intercept: bool
    max_iter: int
    device: str | torch.device

    # What a pickle from an earlier release has not kept. Lists have an item per target.
    _left_out: tuple[int, int] = (0, 0)
    _doubts: tuple[str, ...] = (
        "This model was saved without its warnings. Fit it again for them.",
    )
    _accounts: tuple[dict[str, Any], ...] = ()
    _target_names: list[str] | None = None
    _notes: Sequence[str] = ()
    _rules: Sequence[Any] = ()
    _weight_units: Sequence[float] = ()
    _trusted_keys: Any = ()

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.sparse = True
        return tags

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A pickle can be older than this argument.
        super().__setstate__({"l1_ratio": 0.0} | state)
        if ranges := state.get("_ranges"):
            self._seen = [tuple(Seen.of_format_4(each, self.n_features_in_)) for each in ranges]
        if any(not isinstance(saved, dict) for saved in self._rules):
            classes = len(state.get("_places", ()))
            self._rules = [flattened(read_old(saved, classes)) for saved in self._rules]

    def fit(self: _Self, X: Any, y: Any, sample_weight: Any = None, trusted: Any = None) -> _Self:
        """Fit the model. Rows with a missing or infinite cell, in X or y, get weight 0.

        Args:
            X: The features: an array, a DataFrame of numbers, or a sparse matrix.
            y: The targets.
            sample_weight: How much each row counts. Only the ratios between rows matter.
            trusted: A mask of the rows that are never set aside, unless a cell is missing.
        """
        # A fit that fails must not leave half of an earlier one.
        before = dict(vars(self))
        try:
            with twice_differentiable(torch.device(self.device), has_closure=False):
                raised = self._fit(X, y, sample_weight, trusted)
        except BaseException:
            self.__dict__ = before
            raise
        for warning in raised:
            warnings.warn(warning, stacklevel=2)
        return self

    def find_suspects(self, X: Any, y: Any = None, sample_weight: Any = None) -> Suspects:
        """A table of new rows like `suspects_`. Without `y`, only their features are judged.

        Pass a `sample_weight` in the units of the fit's, if that had one.
        """
        X = self._features(X)
        if not self._rules:
            raise ValueError("This model was saved by a release without suspects. Fit it again.")
        outputs, at_fault = self._outputs(X)
        has_y, predicted = y is not None, self._predict(outputs)
        y, present = read_target(y if has_y else predicted, X, is_regressor(self))
        if present.shape[1] != len(self._rules):
            raise ValueError(
                f"y has {present.shape[1]} columns, but the fit had {len(self._rules)}."
            )
        if not has_y:  # a prediction can overflow
            y, present = np.nan_to_num(y), np.broadcast_to(complete_rows(X)[:, None], present.shape)
        weights, trusted = read_weights(sample_weight, len(y)), None
        if len(self._trusted_keys):
            trusted = np.isin(row_keys(X, y if has_y else None), self._trusted_keys)
        found, usable = [], present & (dense(abs(X).max(axis=1)).reshape(-1, 1) < ENORMOUS)
        usable &= weights is None or weights[:, None] > 0
        for place, column in enumerate(y.reshape(len(y), -1).T):
            detector = restored(self._rules[place])
            detector = detector if has_y else replace(detector, cutoff=None, noise=None)
            if not usable[:, place].any():
                table = suspects_of(np.zeros(len(y)), usable[:, place], {})
                found.append(table | {"expected": predicted.reshape(len(y), -1)[:, place]})
                continue
            unit = self._weight_units[place : place + 1] or [
                1 if weights is None else weights.mean()
            ]
            relative = None if weights is None else weights / unit[0]
            with twice_differentiable(torch.device(self.device), has_closure=False):
                posed = self._posed(table_of(X, column, usable[:, place], relative, trusted))
                found.append(self._with_targets(posed.suspects_by(detector)))
            blame_cells(found[-1], X, at_fault)
        return ranked(**self._readable(found, X))

    def summary(self) -> Summary:
        """A table of the coefficients and their intervals, the rows set aside, and any warnings."""
        check_is_fitted(self, "coef_")
        names, outputs = self._feature_names(), self._output_names()
        values = np.column_stack([np.atleast_2d(self.coef_), self.intercept_])
        errors = np.atleast_2d(self.standard_errors_)
        errors = np.column_stack([errors, self.intercept_standard_error_])
        columns = slice(None if self.fit_intercept else -1)
        has_odds = len(getattr(self, "classes_", ())) == 2
        lines, notes = coefficient_lines(
            outputs,
            [*names, "intercept"][columns],
            values[:, columns],
            errors[:, columns],
            has_odds,
        )
        # By position, since a field had another name in an earlier release's pickles.
        accounts = [Account(*saved.values()) for saved in self._accounts]
        rows = describe_rows(self.outliers_, accounts, outputs, names, *self._left_out)
        rows += filter(None, (account.advice() for account in accounts))
        title = " ".join(repr(self).split())
        return Summary(title, lines, [*rows, *self._notes, *notes], list(self._doubts))

    def _fit(self, X: Any, y: Any, sample_weight: Any, trusted: Any) -> list[Warning]:
        self._check_options()
        if y is None:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is None."
            )
        self._time_units, raised = time_units(X), category_warnings(X)
        self._target_names = [str(name) for name in y.columns] if hasattr(y, "columns") else None
        X = self._validated(X, reset=True)
        y, present = read_target(y, X, has_columns=is_regressor(self))
        check_enough_complete(present, _ROWS_PER_COLUMN * (X.shape[1] + 1))
        is_complete = np.asarray(present.any(axis=1))
        weights = self._row_weights(y, is_complete, read_weights(sample_weight, len(y)))
        self._see_targets(select(y, is_complete))
        trusted = read_trusted(trusted, len(y))
        # One for each column of the target, with the rows that have all their cells for it.
        columns = zip(y.reshape(len(y), -1).T, present.T)
        tables = [table_of(X, *pair, weights, trusted) for pair in columns]
        fits = self._fit_tables(tables)

        self._store(fits)
        self.n_iter_ = max(fit.steps for fit in fits)
        self._keep_rows(X, tables, fits)
        rows = np.flatnonzero([] if trusted is None else trusted)
        self._trusted_keys = np.r_[row_keys(X[rows]), row_keys(X[rows], y[rows])]
        self._left_out = 0, 0 if weights is None else int((is_complete & (weights == 0)).sum())
        raised += self._warnings(fits)
        self._doubts = tuple(map(str, raised))
        return raised

    def _keep_rows(self, X: Any, tables: list[Table], fits: list[Estimates]) -> None:
        """What the fits say of the rows. As plain values, a pickle outlives our classes."""
        self._seen, notes = [], list[str]()
        for table, fit, formula, name in zip(
            tables, fits, self._formulas(len(fits)), self._output_names()
        ):
            suspects = {
                key: fit.suspects[key][table.rows] for key in ("weight", "reason", "column")
            }
            kept = suspects["weight"] >= 0.5
            seen = Seen.of(table.X, suspects, fit.detector.cells, formula)
            if getattr(self, "loss", None) == "poisson":
                missed = table.X[suspects["reason"] == "target"]
                seen = seen.for_counts(missed @ formula[0].T + formula[1])
            self._seen.append(tuple(seen))
            notes += codes_in(table.X, kept, self._feature_names(), seen, fit.suspect_cells)
            if is_regressor(self):
                y = table.y.astype(float)
                notes += described(name, y, kept, *target_limits(y, kept))
        self._notes = [*dict.fromkeys(notes), *self._penalty_notes(fits)]
        by_row = self._readable([fit.suspects for fit in fits], X)
        self.suspects_, self.weights_ = ranked(**by_row), by_row["weight"]
        self.outliers_ = self.weights_ < 0.5
        self._accounts = tuple(fit.account._asdict() for fit in fits)
        self._rules = [flattened(fit.detector) for fit in fits]
        self._weight_units = [fit.weight_unit for fit in fits]

    def _readable(self, tables: list[Suspects], X: Any) -> Suspects:
        """One table for all targets, with names for columns."""
        for target, table in enumerate(tables):  # nothing sensible follows from a bad cell as it is
            if (rows := np.isin(table["reason"], ["cell", "features"])).any():
                predicted = self._predict(self._outputs(X[rows])[0])
                table["expected"][rows] = predicted.reshape(len(predicted), -1)[:, target]
        name_missing_cells(table := most_suspect(tables), X)
        if hasattr(self, "feature_names_in_"):
            has_column = np.not_equal(table["column"], np.array(None))
            places = table["column"][has_column].astype(int)
            table["column"][has_column] = self.feature_names_in_[places]
        return table

    def _warnings(self, fits: list[Estimates]) -> list[Warning]:
        raised: list[Warning] = []
        for fit, name in zip(fits, self._output_names()):
            prefix = f"Target {name}: " if len(fits) > 1 else ""
            if fit.account.warning:
                raised.append(UserWarning(prefix + fit.account.warning))
            if not fit.termination.converged:
                failure = _FAILURES.get(fit.termination, _STALLED).format(steps=fit.steps)
                columns = naming(list(fit.separating), self._feature_names())
                raised.append(
                    ConvergenceWarning(
                        f"{prefix}The fit did not converge. {failure} {columns}".strip()
                    )
                )
        if self.l1_ratio and not np.any(self.alpha_):
            raised.append(UserWarning("l1_ratio has no effect while alpha is 0. Raise alpha."))
        return raised

    def _see_targets(self, y: np.ndarray) -> None:
        """Take note of all targets, those of weight zero included."""

    def _fit_tables(self, tables: list[Table]) -> list[Estimates]:
        raise NotImplementedError

    def _posed(self, table: Table) -> TableProblem:
        raise NotImplementedError

    def _with_targets(self, suspects: Suspects) -> Suspects:
        """With a target in place of the output that is expected."""
        raise NotImplementedError

    def _store(self, fits: list[Estimates]) -> None:
        raise NotImplementedError

    def _output_names(self) -> list[str]:
        """One for each row of `coef_`."""
        raise NotImplementedError

    def _penalty_notes(self, fits: list[Estimates]) -> list[str]:
        alphas = ", ".join(dict.fromkeys(f"{fit.alpha:.3g}" for fit in fits))
        return [
            f"The penalty is alpha = {alphas}." if np.any(self.alpha_) else "There is no penalty."
        ]

    def _row_weights(
        self, y: np.ndarray, complete: np.ndarray, given: np.ndarray | None
    ) -> np.ndarray | None:
        return given

    def _check_options(self) -> None:
        check_range("l1_ratio", self.l1_ratio, 0, 1, "[]")
        check_count("max_iter", self.max_iter)
        if not isinstance(self.fit_intercept, bool | np.bool_):
            raise ValueError(f"fit_intercept must be a bool, but it is {self.fit_intercept!r}.")
