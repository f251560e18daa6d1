"""The scikit-learn estimators, against scikit-learn's own and statsmodels."""

import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import torch
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse import csr_matrix
from sklearn.datasets import load_iris
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression, PoissonRegressor, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_dataframe_column_names_consistency, check_estimator

from torch_robust_newton.sklearn import RobustNewtonClassifier, RobustNewtonRegressor

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
KINDS = ["squared_error", "poisson", "binary", "multiclass"]
COEF = np.array([0.8, -0.5, 0.3])


def draw(kind, n=400):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, 3))
    signal = X @ COEF + 1
    return X, {
        "squared_error": signal + rng.normal(size=n),
        "poisson": rng.poisson(np.exp(signal)),
        "binary": (signal + rng.logistic(size=n) > 0).astype(int),
        "multiclass": (X + rng.gumbel(size=X.shape)).argmax(axis=1),
    }[kind]


def make(kind, **options):
    if kind in ("binary", "multiclass"):
        return RobustNewtonClassifier(**options)
    return RobustNewtonRegressor(loss=kind, **options)


@pytest.mark.parametrize("kind", KINDS[:3])
def test_check_estimator(kind):
    reason = "A weight is no count of copies: a row gets one vote on which rows are bad."
    expected = {f"check_sample_weight_equivalence_on_{x}_data": reason for x in ("dense", "sparse")}
    check_estimator(make(kind), on_skip=None, expected_failed_checks=expected)
    check_dataframe_column_names_consistency(kind, make(kind))


@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("alpha", [1e-9, 0.3])
@pytest.mark.parametrize("kind", KINDS)
def test_clean_data_give_the_fit_of_scikit_learn(kind, alpha, fit_intercept):
    X, y = draw(kind)
    if kind == "poisson" and not fit_intercept:
        y = np.random.default_rng(1).poisson(np.exp(X @ COEF))
    references = {
        "squared_error": Ridge(alpha * len(X)),
        "poisson": PoissonRegressor(alpha=alpha, tol=1e-8),
    }
    reference = references.get(kind, LogisticRegression(C=1 / (alpha * len(X)), tol=1e-8))
    reference.set_params(fit_intercept=fit_intercept).fit(X, y)
    model = make(kind, alpha=alpha, fit_intercept=fit_intercept).fit(X, y)
    assert model.coef_.shape == model.standard_errors_.shape == reference.coef_.shape
    assert_allclose(model.coef_, reference.coef_, atol=0.02)
    assert_allclose(model.intercept_, reference.intercept_, atol=0.02)
    assert np.isfinite(model.standard_errors_).all()
    assert np.isfinite(model.intercept_standard_error_).all() == fit_intercept
    method = "predict" if kind in references else "predict_proba"
    assert_allclose(getattr(model, method)(X), getattr(reference, method)(X), rtol=0.05, atol=0.05)


@pytest.mark.parametrize(
    "kind, reference", [("squared_error", sm.OLS), ("poisson", sm.Poisson), ("binary", sm.Logit)]
)
def test_outliers_are_found_and_leave_the_fit_of_the_clean_rows(kind, reference):
    X, y = draw(kind, n=1000)
    if kind == "binary":
        X[:100], y[:100] = X[:100] + 8 * np.sign(COEF), 0
    else:
        y[:100] += 200
    model = make(kind).fit(X, y)
    assert model.outliers_[:100].all() and model.outliers_[100:].mean() < 0.01
    assert_array_equal(model.outliers_, model.weights_ < 0.5)
    clean = reference(y[100:], sm.add_constant(X[100:])).fit(cov_type="HC0", disp=False)
    assert_allclose(np.append(model.intercept_, model.coef_), clean.params, atol=0.02)
    errors = np.append(model.intercept_standard_error_, model.standard_errors_)
    assert_allclose(errors, clean.bse, rtol=0.1)


def test_data_frames_string_labels_and_pickles():
    X, y = draw("multiclass")
    frame, names = pd.DataFrame(X, columns=["a", "b", "c"]), np.array(["ant", "bee", "cow"])
    model = pickle.loads(pickle.dumps(RobustNewtonClassifier().fit(frame, pd.Series(names[y]))))
    assert list(model.feature_names_in_) == ["a", "b", "c"]
    assert_array_equal(model.classes_, names)
    assert_array_equal(model.predict(frame), names[RobustNewtonClassifier().fit(X, y).predict(X)])


@pytest.mark.parametrize("dtype", [np.int32, np.float32, np.float64])
def test_read_only_reversed_input_of_any_dtype(dtype):
    X, y = ((10 * array).round() for array in draw("squared_error"))
    views = [array.astype(dtype)[::-1] for array in (X, y)]
    for view in views:
        view.flags.writeable = False
    assert_allclose(*(RobustNewtonRegressor().fit(*data).coef_ for data in (views, (X, y))))


@pytest.mark.parametrize("kind", KINDS)
def test_incomplete_rows_are_set_aside(kind):
    X, y = draw(kind)
    y = y.astype(float)
    X[0, 0], X[1, 1], y[2], y[3], X[4, 2] = np.nan, np.inf, np.nan, -np.inf, 1e30
    model, clean = make(kind).fit(X, y), make(kind).fit(X[5:], y[5:])
    assert not model.weights_[:5].any() and model.outliers_[:5].all()
    assert_allclose(model.weights_[5:], clean.weights_)
    assert_allclose(model.coef_, clean.coef_)
    X, y = np.delete(X, 4, axis=0), np.delete(y, 4)
    assert model.score(X, y, np.ones(len(y))) == pytest.approx(clean.score(X[4:], y[4:]))
    predict = getattr(model, "predict_proba", model.predict)
    with pytest.warns(UserWarning, match="2 of 399 rows.*NaN.*impute"):
        predicted = predict(X)
    assert np.isnan(predicted[:2]).all() and np.isfinite(predicted[2:]).all()


@pytest.mark.parametrize(
    "labels, dtype",
    [("ab", object), ("ab", "string"), ("ab", "category"), ((3, 7), "Int64"), ((3, 7), object)],
)
def test_missing_labels(labels, dtype):
    X, y = draw("binary")
    series = pd.Series([None] + [labels[i] for i in y[1:]], dtype=dtype)
    model = RobustNewtonClassifier().fit(X, series)
    assert list(model.classes_) == list(labels) and model.weights_[0] == 0
    assert model.score(X, series) > 0.7


def test_nan_in_a_list_of_strings_is_no_class():
    X, y = draw("binary")
    model = RobustNewtonClassifier().fit(X, [np.nan] + ["ab"[i] for i in y[1:]])
    assert list(model.classes_) == ["a", "b"]


def test_a_guessed_label_comes_with_a_warning():
    model = RobustNewtonClassifier().fit(*draw("binary"))
    with pytest.warns(UserWarning, match="1 of 2 rows"):
        assert list(model.predict([[-9, np.nan, 0], [-9, 0, 0]])) == [1, 0]


@pytest.mark.parametrize("classes", [2, 3])
def test_separable_classes_get_a_finite_fit_in_any_units(classes):
    X, y = (array[: 50 * classes] for array in load_iris(return_X_y=True))
    units = np.array([1e-4, 1, 1e3, 1e6])
    model, rescaled = (RobustNewtonClassifier().fit(X * unit, y) for unit in (1, units))
    assert model.score(X, y) > 0.95 and np.abs(model.coef_).max() < 10
    assert_allclose(rescaled.coef_ * units, model.coef_, rtol=1e-4)
    assert np.isnan(model.standard_errors_).all()
    with pytest.warns(ConvergenceWarning, match="separable.*alpha"):
        RobustNewtonClassifier(alpha=0).fit(X, y)


@pytest.mark.parametrize("alpha", [1e-2, 1e-5, 1e-8])
def test_any_penalty_holds_separable_classes(alpha):
    X, y = (array[:100] for array in load_iris(return_X_y=True))
    reference = LogisticRegression(C=1 / (100 * alpha), solver="newton-cholesky", tol=1e-14)
    model = RobustNewtonClassifier(alpha=alpha).fit(X, y)
    assert_allclose(model.coef_, reference.fit(X, y).coef_, rtol=0.01)


def test_the_default_does_not_penalize_an_ordinary_fit():
    X, y = draw("binary")
    assert_array_equal(*(RobustNewtonClassifier(alpha=a).fit(X, y).coef_ for a in ("auto", 0)))


def test_too_few_steps_warn():
    with pytest.warns(ConvergenceWarning, match="max_iter=1"):
        assert RobustNewtonRegressor(alpha=0.1, max_iter=1).fit(*draw("squared_error")).n_iter_ == 1


def test_doubts_are_passed_on():
    X, y = draw("squared_error")
    y[:170] += 50
    with pytest.warns(UserWarning, match="set aside"):
        RobustNewtonRegressor().fit(X, y)


def test_very_many_features():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(100, 12_000))
    y = X[:, 0] + rng.normal(size=100)
    model = RobustNewtonRegressor(alpha=1.0).fit(X, y)
    assert_allclose(model.coef_, Ridge(100.0).fit(X, y).coef_, atol=1e-3)
    assert model.standard_errors_.shape == (12_000,) and np.isnan(model.standard_errors_).all()


@pytest.mark.parametrize("kind", ["squared_error", "binary"])
def test_grid_search_over_a_pipeline(kind):
    X, y = draw(kind)
    X[::50, 0] = np.nan
    pipeline = make_pipeline(StandardScaler(), make(kind))
    name = f"{pipeline.steps[-1][0]}__alpha"
    search = GridSearchCV(pipeline, {name: [100.0, 0.001]}, cv=3, error_score="raise").fit(X, y)
    assert search.best_params_ == {name: 0.001}


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_global_state_is_neither_needed_nor_changed(mode):
    X, y = draw("binary")
    streams = torch.get_rng_state(), np.random.get_state()
    with mode():
        model = RobustNewtonClassifier().fit(X, y)
    assert_array_equal(model.coef_, RobustNewtonClassifier().fit(X, y).coef_)
    assert torch.equal(torch.get_rng_state(), streams[0])
    np.testing.assert_equal(np.random.get_state(), streams[1])


@pytest.mark.parametrize("kind", ["squared_error", "binary"])
@pytest.mark.parametrize(
    "name, value",
    [("alpha", -1), ("alpha", "big"), ("l1_ratio", 2), ("max_iter", 0), ("fit_intercept", "no")],
)
def test_bad_options_are_named(kind, name, value):
    with pytest.raises(ValueError, match=name):
        make(kind, **{name: value}).fit(*draw(kind))


@pytest.mark.parametrize(
    "kind, target, message",
    [
        ("huber", 1, "loss must be"),
        ("poisson", -1, "y >= 0"),
        ("binary", 1, "one class"),
        ("squared_error", np.nan, "Every row"),
    ],
)
def test_impossible_fits_are_explained(kind, target, message):
    with pytest.raises(ValueError, match=message):
        make(kind).fit(np.eye(3), np.full(3, target))


def test_scikit_learn_is_an_extra():
    code = """
import sys, torch_robust_newton
assert not {"sklearn", "matplotlib"} & set(sys.modules)
sys.modules["sklearn"] = None
import torch_robust_newton.sklearn
"""
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "torch_robust_newton[sklearn]" in result.stderr.splitlines()[-1]


@pytest.mark.parametrize("seed", [0, 2, 10, 12])
def test_labels_that_no_feature_predicts_are_not_wrong(seed):
    rng = np.random.RandomState(seed)
    X, y = rng.uniform(size=(40, 3)), (4 * rng.uniform(size=40)).astype(int)
    assert not RobustNewtonClassifier().fit(csr_matrix(X * (X > 0.6)), y).outliers_.any()
