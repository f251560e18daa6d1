"""What the estimators take: missing cells, weights, sparse features and several targets."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.linear_model import ElasticNet, LogisticRegression, Ridge
from sklearn.metrics import r2_score
from test_sklearn import KINDS, draw, make

from torch_robust_newton.sklearn import RobustNewtonClassifier, RobustNewtonRegressor

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def hide(values, cell, dtype=object):
    """`values` with its first cell replaced."""
    values = values.astype(dtype)
    values.flat[0] = cell
    return values


def mask(values):
    return np.ma.masked_equal(hide(values, -999, values.dtype), -999)


SPELLINGS = {
    "mask": mask,
    "list of masked": lambda values: list(mask(values)),
    "None in a list": lambda values: hide(values, None).tolist(),
    "NA in an array": lambda values: hide(values, pd.NA),
    "NA in objects": lambda values: pd.DataFrame(hide(values, pd.NA)).squeeze(),
    "NaT in objects": lambda values: pd.DataFrame(hide(values, pd.NaT), dtype=object).squeeze(),
    "nullable": lambda values: pd.DataFrame(hide(values, None)).astype("Int64").squeeze(),
    "NaT": lambda values: hide(values, np.timedelta64("NaT", "s"), "m8[s]"),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_every_spelling_of_a_missing_cell(name):
    X, y = ((10 * array).astype(int) for array in draw("squared_error", n=60))
    clean, spell = RobustNewtonRegressor().fit(X[1:], y[1:]), SPELLINGS[name]
    for data in ((spell(X), y), (X, spell(y))):
        model = RobustNewtonRegressor().fit(*data)
        assert_allclose(model.coef_, clean.coef_)
        assert model.weights_[0] == 0
        assert model.score(*data) == pytest.approx(clean.score(X[1:], y[1:]))
    with pytest.warns(UserWarning, match="1 of 60 rows"):
        assert_allclose(clean.predict(spell(X)), [np.nan, *clean.predict(X[1:])])


def test_a_masked_label_is_no_class():
    X, y = draw("binary")
    labels = np.ma.masked_equal(hide(np.array(["a", "b"])[y], "?", str), "?")
    assert list(RobustNewtonClassifier().fit(X, labels).classes_) == ["a", "b"]


def test_times_keep_their_unit():
    X, y = draw("squared_error")
    waits = hide((100 * X[:, 0]).astype(int), np.timedelta64("NaT", "s"), "m8[s]")
    frame = pd.DataFrame({"wait": waits, "b": X[:, 1], "c": X[:, 2]})
    model = RobustNewtonRegressor().fit(frame, y)
    assert model.weights_[0] == 0 and model.coef_[0] == pytest.approx(0.008, rel=0.2)
    assert frame["wait"].dtype == "m8[s]"
    with pytest.raises(ValueError, match="times in X"):
        model.predict(frame.astype({"wait": "m8[ms]"}))


@pytest.mark.parametrize("method", ["decision_function", "predict_proba", "predict_log_proba"])
def test_a_nan_comes_with_a_warning_at_the_callers_line(method):
    model = RobustNewtonClassifier().fit(*draw("binary"))
    with pytest.warns(UserWarning, match="impute") as caught:
        assert np.isnan(getattr(model, method)([[np.inf, 0, 0]])).all()
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("layout", [sparse.csr_matrix, sparse.coo_array])
def test_sparse_features_give_the_dense_fit(kind, layout):
    X, y = draw(kind)
    X[np.abs(X) < 0.3], X[0, 1] = 0, np.nan
    dense, model = (make(kind).fit(features, y) for features in (X, layout(X)))
    assert model.weights_[0] == 0
    assert_allclose(model.coef_, dense.coef_, atol=1e-3)
    assert_allclose(model.standard_errors_, dense.standard_errors_, rtol=0.01)
    with pytest.warns(UserWarning, match="1 of 400"):
        assert_allclose(model.predict(layout(X)), model.predict(X))


def test_auto_on_sparse_features_is_as_on_dense_ones():
    X, y = draw("binary")
    X = np.column_stack([X, (X[:, 0] > 1.5) * y * X[:, 1] ** 2, 0 * y]) * [1, 10, 1, 1e3, 1]
    dense, model = (RobustNewtonClassifier().fit(x, y) for x in (X, sparse.csc_array(X)))
    assert_allclose(model.coef_, dense.coef_, rtol=1e-3, atol=1e-12)
    assert np.isnan(model.standard_errors_[0, 3]) and (model.standard_errors_[0, :3] < 1).all()
    assert "Separation in x3:" in " ".join(str(model.summary()).split())


@pytest.mark.parametrize("class_weight", ["balanced", {"a": 3, "b": 0.5}])
def test_class_weights_and_sample_weights(class_weight):
    X, y = draw("binary")
    y, given = np.array(["a", "b"])[y], np.random.default_rng(0).uniform(1, 3, len(y))
    model = RobustNewtonClassifier(class_weight=class_weight).fit(X, y, given)
    shares = {label: 1 / given[y == label].sum() for label in "ab"}
    factors = shares if class_weight == "balanced" else class_weight
    reference = LogisticRegression(C=1e12, tol=1e-9).fit(X, y, given * [factors[k] for k in y])
    assert_allclose(model.coef_, reference.coef_, atol=0.02)
    assert_allclose(model.intercept_, reference.intercept_, atol=0.02)


@pytest.mark.parametrize("kind", ["squared_error", "multiclass"])
def test_a_weight_of_zero_drops_the_row(kind):
    X, y = draw(kind)
    given = np.random.default_rng(0).integers(4, size=len(y))
    y[given == 0], kept = y.max(), given > 0
    model, rest = make(kind).fit(X, y, given), make(kind).fit(X[kept], y[kept], 5 * given[kept])
    assert_allclose(model.coef_, rest.coef_)
    assert not model.weights_[~kept].any()


@pytest.mark.parametrize("classes", [3, 4])
def test_a_class_of_weight_zero_keeps_its_column_and_is_never_predicted(classes):
    X, y = draw("binary" if classes == 3 else "multiclass")
    y = np.where(np.arange(len(y)) < 40, -1, y)
    model = RobustNewtonClassifier(class_weight={-1: 0}).fit(X, y)
    rest = RobustNewtonClassifier().fit(X[40:], y[40:])
    assert_array_equal(model.classes_, np.arange(classes) - 1)
    expected = np.pad(rest.predict_proba(X), ((0, 0), (1, 0)))
    assert_allclose(model.predict_proba(X), expected, atol=1e-7)


def test_one_weight_for_all_rows_and_an_alpha_for_each_target_are_taken_as_by_ridge():
    X, y = draw("squared_error")
    targets, alphas = np.column_stack([y, -y]), np.array([0.1, 2.0])
    model = RobustNewtonRegressor(alpha=alphas).fit(X, targets, sample_weight=3)
    reference = Ridge(alpha=3 * len(y) * alphas).fit(X, targets, sample_weight=3)
    assert_allclose(model.coef_, reference.coef_)


@pytest.mark.parametrize(
    "options, given, message",
    [
        ({}, -np.ones(400), "not negative"),
        ({}, mask(np.ones(400)), "finite"),
        ({}, np.ones(3), "each of the 400 rows"),
        ({"class_weight": "even"}, None, "class_weight must"),
        ({"class_weight": {0: -1}}, None, r"class_weight\[0\]"),
        ({"class_weight": {"x": 2}}, None, "not in class_weight"),
        ({"class_weight": {0: 0}}, None, "one class"),
    ],
)
def test_bad_weights_are_named_and_leave_the_last_fit(options, given, message):
    X, y = draw("binary")
    model = RobustNewtonClassifier().fit(X, y).set_params(**options)
    before = model.predict_proba(X)
    with pytest.raises(ValueError, match=message):
        model.fit(X[:, :2], y, given)
    assert_array_equal(model.predict_proba(X), before)


@pytest.mark.parametrize("kind", ["squared_error", "binary", "multiclass"])
@pytest.mark.parametrize("l1_ratio", [0.5, 1])
def test_l1_ratio_is_that_of_scikit_learn(kind, l1_ratio):
    X, y = draw(kind)
    X = np.column_stack([X, np.random.default_rng(1).normal(size=(len(X), 3))])
    model = make(kind, alpha=0.06, l1_ratio=l1_ratio).fit(X, y)
    reference = ElasticNet(alpha=0.06, l1_ratio=l1_ratio)
    if kind != "squared_error":
        reference = LogisticRegression(C=1 / 24, l1_ratio=l1_ratio, solver="saga", random_state=0)
        if getattr(reference, "penalty", None) == "l2":
            reference.penalty = "elasticnet"  # before scikit-learn 1.8
    reference.fit(X, y)
    assert_allclose(model.coef_, reference.coef_, atol=0.01)
    assert_allclose(model.intercept_, reference.intercept_, atol=0.01)
    assert_array_equal(model.coef_ == 0, reference.coef_ == 0)
    assert_array_equal(np.isnan(model.standard_errors_), model.coef_ == 0)


def test_l1_ratio_is_never_ignored_in_silence():
    X, y = draw("binary")
    X = np.column_stack([X, np.random.default_rng(1).normal(size=(len(X), 30))])
    assert (RobustNewtonClassifier(l1_ratio=1).fit(X, y).coef_ == 0).any()
    with pytest.warns(UserWarning, match="l1_ratio has no effect"):
        RobustNewtonRegressor(l1_ratio=1).fit(*draw("squared_error"))


def test_each_column_of_the_target_has_its_own_units():
    X, noisy = draw("squared_error")
    Y = np.column_stack([noisy, X[:, 0] + np.random.default_rng(1).normal(0, 1e-3, len(X))])
    Y[:40, 1] += 0.05
    units = np.array([1e4, 1e-3])
    model, rescaled = (RobustNewtonRegressor().fit(X, Y * unit) for unit in (1, units))
    assert model.outliers_[:40].all() and model.outliers_[40:].mean() < 0.01
    clean = sm.OLS(Y[40:, 1], sm.add_constant(X[40:])).fit()
    assert_allclose(model.coef_[1], clean.params[1:], atol=1e-5)
    assert_allclose(rescaled.predict(X), model.predict(X) * units, rtol=1e-5)
    assert_allclose(rescaled.standard_errors_, model.standard_errors_ * units[:, None], rtol=1e-5)
    assert model.score(X, Y) == r2_score(Y, model.predict(X))


def test_the_summary_names_everything():
    X, y = draw("squared_error")
    y[:170] += 50
    X[-1, 0] = np.nan
    frame = pd.DataFrame(X, columns=["age", "<script>", "two\nlines"])
    with pytest.warns(UserWarning, match="set aside"):
        model = RobustNewtonRegressor().fit(frame, y)
    text, html = str(model.summary()), model.summary()._repr_html_()
    line = next(line for line in text.splitlines() if line.startswith("age"))
    value, error = model.coef_[0], model.standard_errors_[0]
    expected = [value, error, value - 1.96 * error, value + 1.96 * error]
    assert_allclose([float(cell) for cell in line.split()[1:]], expected, rtol=1e-3)
    for part in (f"{model.outliers_.sum()} of 400 rows", "1 as missing", "Warning", "intercept"):
        assert part in text and part in html
    assert "<script>" in text and r"two\nlines" in text
    assert "&lt;script&gt;" in html and "<script>" not in html


def test_the_summary_of_several_outputs_and_of_many_features():
    X, y = draw("multiclass")
    assert "cow: x2" in str(make("multiclass").fit(X, np.array(["a", "b", "cow"])[y]).summary())
    targets = pd.DataFrame({"u": y + X[:, 0], "v": y - X[:, 1]})
    text = str(RobustNewtonRegressor(fit_intercept=False).fit(X, targets).summary())
    assert "v: x1" in text and ": intercept" not in text
    X = np.random.default_rng(0).normal(size=(40, 150))
    text = str(RobustNewtonRegressor(alpha=1.0).fit(X, X[:, 140]).summary())
    assert "100 largest of 151" in text and "x140" in text


@pytest.mark.parametrize("kind", ["squared_error", "binary"])
def test_a_pickle_from_before_the_newer_arguments(kind):
    X, y = draw(kind)
    model, old = make(kind).fit(X, y), object.__new__(type(make(kind)))
    newer = "l1_ratio", "class_weight", "_left_out", "_doubts", "_time_units", "_target_names"
    old.__setstate__({k: v for k, v in model.__getstate__().items() if k not in newer})
    assert old.get_params() == model.get_params()
    assert_array_equal(old.predict(X), model.predict(X))
    assert "Fit it again" in str(old.summary())
    assert str(old.fit(X, y).summary()) == str(model.summary())
