"""Logistic and softmax regression."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from sklearn.base import ClassifierMixin
from sklearn.metrics import accuracy_score
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.multiclass import check_classification_targets

from .._fit.memory import restored
from .._newton.termination import Termination
from .._outliers.labels.noise import NoiseRate, check_noise_rate, is_per_class
from .._outliers.standards import MIN_ROWS_FOR_TESTS
from .._outliers.suspects import Suspects
from .._problem.family import CrossEntropy, are_even
from .._tools.checks import check_range
from ._base import LinearEstimator
from ._fit import Estimates, TableProblem
from ._frames import select, to_array, to_tensor
from ._rows import Table
from ._tuning import automatic_fit

# A logit this far below another has a probability that float64 cannot add to 1.
_NEVER = 40.0
# With more classes for each row, most have no second row that could confirm their label.
_MAX_CLASS_SHARE = 0.75


class RobustNewtonClassifier(ClassifierMixin, LinearEstimator):
    """Logistic or softmax regression that finds bad rows and sets them aside.

    Args:
        alpha: Adds `alpha / 2 * ||coef_||²` to the mean log loss. "auto" lets the loss on
            held-out rows choose a penalty that does not depend on units, or none if that is about
            as good. Under such a penalty, unlikely labels count less, and the fit is calibrated.
        l1_ratio: The share of `alpha` that goes to an L1 penalty instead, as in `ElasticNet`.
        class_weight: A dict from labels to how much their rows count, or "balanced".
        fit_intercept: Whether to fit an intercept. It is never penalized.
        max_iter: The most Newton steps to take.
        device: The torch device on which to fit. Results are NumPy arrays.
        noise_rate: The share of wrong labels. "auto" keeps the plain fit unless noise is beyond
            doubt, "estimate" fits a rate, and a number is used as it is. A tuple has a number or
            "estimate" for each of `classes_`, as in `(0, 0.3)` for missed positives.

    Attributes:
        classes_: The sorted labels.
        coef_: Shape (1, n_features) for two classes. Otherwise (n_classes, n_features), centred
            over the classes unless there is an L1 penalty.
        intercept_: One per row of `coef_`.
        standard_errors_: Those of `coef_`: infinite where the data leave a coefficient open, and
            NaN with more than 1,000 parameters, for separable classes, at an L1 penalty's zeros, or
            where "auto" shrinks the coefficients.
        intercept_standard_error_: Those of `intercept_`, or NaN if none was fitted.
        weights_: A value in [0, 1] for each training row.
        outliers_: Whether each row's weight is below 0.5.
        suspects_: A table of all training rows, the most suspect first, which pd.DataFrame takes.
        alpha_: The penalty that was used. That of "auto" is for features in units of their spread.
        noise_rate_: The rate that was used: 0 for the plain fit, and a tuple if one was given.
        n_iter_: The Newton steps taken after the rows were judged.

    Example:
        >>> X = np.random.default_rng(0).normal(size=(300, 2))
        >>> y = np.where(X[:, 0] > 0, 'yes', 'no')
        >>> y[X[:, 0].argmax()] = 'no'
        >>> suspects = RobustNewtonClassifier().fit(X, y).suspects_
        >>> bool(suspects['row'][0] == X[:, 0].argmax()), str(suspects['expected'][0])
        (True, 'yes')
    """

    def __init__(
        self,
        *,
        alpha: float | str = "auto",
        l1_ratio: float = 0.0,
        class_weight: dict[Any, float] | str | None = None,
        fit_intercept: bool = True,
        max_iter: int = 100,
        device: str | torch.device = "cpu",
        noise_rate: NoiseRate = "auto",
    ) -> None:
        self.noise_rate = noise_rate
        self.alpha = alpha
        self.l1_ratio = l1_ratio
        self.class_weight = class_weight
        self.fit_intercept = fit_intercept
        self.max_iter = max_iter
        self.device = device

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"class_weight": None, "noise_rate": "auto"} | state)
        if hasattr(self, "classes_") and not hasattr(self, "noise_rate_"):
            noise = next((restored(saved).noise for saved in self._rules), None)
            self.noise_rate_: float | tuple[float, ...] = float(noise.rates.max()) if noise else 0.0

    def decision_function(self, X: Any) -> np.ndarray:
        """The log-odds of the second of two classes, or else a logit per class."""
        outputs = self._outputs_for_user(X)
        return outputs[:, 0] if len(self.classes_) == 2 else outputs

    def predict_log_proba(self, X: Any) -> np.ndarray:
        """The logarithm of `predict_proba`, without underflow."""
        return _log_probabilities(self._outputs_for_user(X))

    def predict_proba(self, X: Any) -> np.ndarray:
        """The probability of each class: NaN for a row with a missing or infinite cell."""
        return np.exp(_log_probabilities(self._outputs_for_user(X)))

    def predict(self, X: Any) -> np.ndarray:
        """The likeliest class. An incomplete row gets the commonest one, with a warning."""
        # A label cannot be NaN, and scikit-learn forbids an error where `fit` takes such rows.
        outcome = "they were given the commonest class, and their predict_proba is NaN"
        return self._predict(self._outputs_for_user(X, outcome))

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The accuracy on the rows without missing or infinite cells."""
        return self._score(accuracy_score, X, y, sample_weight)

    def _check_options(self) -> None:
        super()._check_options()
        check_noise_rate(self.noise_rate)
        if self.alpha != "auto":
            check_range('alpha, if not "auto",', self.alpha, 0, math.inf)
        if isinstance(self.class_weight, dict):
            for label, weight in self.class_weight.items():
                number = int(weight) if isinstance(weight, bool) else weight
                check_range(f"class_weight[{label!r}]", number, 0, math.inf)
        elif self.class_weight is not None and str(self.class_weight) != "balanced":
            raise ValueError(
                f'class_weight must be a dict, "balanced" or None, but it is {self.class_weight!r}.'
            )

    def _row_weights(
        self, y: np.ndarray, complete: np.ndarray, given: np.ndarray | None
    ) -> np.ndarray | None:
        self._class_weights = None
        if self.class_weight is None:
            return given
        weights, y = complete * (1.0 if given is None else given), select(y, complete)
        classes, labels = _encoded(y)
        if self.class_weight == "balanced":
            totals = np.bincount(labels, weights[complete])
            factors = 1 / np.where(totals > 0, totals, 1)
        else:
            factors = compute_class_weight(self.class_weight, classes=classes, y=y)
        weights[complete] *= factors[labels]
        self._class_weights = factors
        return weights

    def _see_targets(self, y: np.ndarray) -> None:
        self.classes_ = _encoded(y)[0]

    def _fit_tables(self, tables: list[Table]) -> list[Estimates]:
        (table,) = tables
        classes, y = _encoded(table.y)
        if len(classes) < 2:
            raise ValueError(f"A classifier needs two classes, but y has one class: {classes[0]}.")
        if len(classes) > max(_MAX_CLASS_SHARE * len(y), MIN_ROWS_FOR_TESTS):
            raise ValueError(
                f"y has {len(classes):,} classes in {len(y):,} rows, as row numbers or amounts "
                "would. Check that it is the right column, or use RobustNewtonRegressor."
            )
        self._places = places = self.classes_.searchsorted(classes)
        self._commonest = int(places[np.bincount(y).argmax()])
        fit = self._fit_labels(table, 1.0)
        kept = fit.suspects["weight"][table.rows]
        if self.class_weight == "balanced" and (kept < 0.5).any():
            # Rows that are set aside are no part of their class. Weights do not sway the detector.
            totals = np.bincount(y, table.weights * kept)
            totals[totals == 0] = 1
            fit = self._fit_labels(replace(table, weights=table.weights / totals[y]), totals)
        rates = np.zeros(len(self.classes_))
        rates[places] = to_array(fit.detector.noise.rates) if fit.detector.noise else 0
        self.noise_rate_ = (
            tuple(rates.tolist()) if is_per_class(self.noise_rate) else float(rates.max())
        )
        fit = replace(fit, suspects=self._with_targets(fit.suspects))
        return [fit if len(places) == len(self.classes_) else self._with_all_classes(fit, places)]

    def _posed(self, table: Table) -> TableProblem:
        known, given = self.classes_[self._places], self.noise_rate
        if len(unknown := np.setdiff1d(table.y, known)):
            raise ValueError(f"The fit saw no row of class {unknown[0]}. Leave such rows out.")
        if isinstance(given, tuple | list):  # a class may have no rows with a weight
            check_noise_rate(given, len(self.classes_))
            given = [given[place] for place in self._places]
        table, outputs = (
            replace(table, y=known.searchsorted(table.y)),
            1 if len(known) == 2 else len(known),
        )
        posed = TableProblem(self, table, CrossEntropy, outputs)
        posed.noise_rate = given
        return posed

    def _with_targets(self, suspects: Suspects) -> Suspects:
        """A row that was not judged is expected to be of the commonest class."""
        places = np.append(self._places, self._commonest)
        return suspects | {"expected": self.classes_[places[suspects["expected"]]]}

    def _with_all_classes(self, fit: Estimates, places: np.ndarray) -> Estimates:
        """A class whose rows all have weight zero keeps its column, and is never predicted."""
        found, known = fit.values, fit.errors
        if len(found) == 1:  # the log-odds, shared out between two logits
            found, known = np.vstack([-found, found]) / 2, np.vstack([known, known]) / 2
        values = np.tile(found.mean(axis=0), (len(self.classes_), 1))
        values[:, -1] -= _NEVER
        errors = np.full_like(values, np.nan)
        values[places], errors[places] = found, known
        return replace(fit, values=values, errors=errors)

    def _fit_labels(self, table: Table, divisors: Any) -> Estimates:
        """The `table`'s weights include the classes', each over its entry in `divisors`."""
        posed = self._posed(table)
        if self._class_weights is not None:
            factors = to_tensor(self._class_weights[self._places] / divisors, posed.problem.offset)
            posed.problem.class_weights = None if are_even(factors) else factors
        return automatic_fit(posed) if self.alpha == "auto" else posed.fit(float(self.alpha))

    def _penalty_notes(self, fits: list[Estimates]) -> list[str]:
        notes, names = super()._penalty_notes(fits), self._feature_names()
        if np.any(self.noise_rate_):
            shares = " and ".join(f"{rate:.1%}" for rate in np.ravel(self.noise_rate_))
            notes.append(f"The fit allows for wrong labels in {shares} of each class's rows.")
        if self.alpha == "auto" and self.alpha_:
            notes[0] += " It is for features in units of their spread."
        separating = ", ".join(str(names[place]) for place in fits[0].separating)
        if separating and fits[0].termination is not Termination.SEPARABLE:
            notes.append(
                f"Separation in {separating}: some class never occurs where such a column is not "
                "zero. Only the penalty bounds its coefficient, so that has no standard error."
            )
        return notes

    def _store(self, fits: list[Estimates]) -> None:
        values, errors, self.alpha_ = fits[0].values, fits[0].errors, fits[0].alpha
        # Softmax ignores a shift of all classes, and the errors are those of centred values.
        centred = values - values.mean(axis=0) if len(values) > 1 else values
        # An L1 penalty has chosen its own shift, to get its zeros.
        self.coef_ = (values if self.l1_ratio and self.alpha else centred)[:, :-1].copy()
        self.intercept_ = centred[:, -1].copy()
        self.standard_errors_ = errors[:, :-1].copy()
        self.intercept_standard_error_ = errors[:, -1].copy()

    def _predict(self, outputs: np.ndarray) -> np.ndarray:
        unknown = np.isnan(outputs).any(axis=1)
        return self.classes_[np.where(unknown, self._commonest, _logits(outputs).argmax(axis=1))]

    def _output_names(self) -> list[str]:
        return [str(label) for label in self.classes_[-len(self.coef_) :]]


def _encoded(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The classes, and each row's place among them."""
    check_classification_targets(y)
    return np.unique(y, return_inverse=True)


def _logits(outputs: np.ndarray) -> np.ndarray:
    """One column per class, also where there are two."""
    return np.hstack([np.zeros_like(outputs), outputs]) if outputs.shape[1] == 1 else outputs


def _log_probabilities(outputs: np.ndarray) -> np.ndarray:
    return to_array(torch.from_numpy(_logits(outputs)).log_softmax(dim=1))
