"""One screen finds codes and slips, for the estimators and for any other model."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter
from sklearn.utils.estimator_checks import parametrize_with_checks

from torch_robust_newton.sklearn import CellScreen, RobustNewtonRegressor


def readings(rows=2000, seed=0):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"heat": rng.normal(20, 5, rows), "flow": rng.gamma(2, 10, rows)})
    return X, (X.heat + X.flow + rng.gamma(2, 4, rows)).rename("gas")


def ols(X, y, rows):
    return sm.OLS(y[rows], sm.add_constant(X[rows])).fit().params.iloc[1:]


@parametrize_with_checks([CellScreen()])
def test_scikit_learns_checks(estimator, check):
    check(estimator)


@given(st.integers(0, 99), st.floats(0.002, 0.33), st.floats(-6, 6), st.integers(1, 3))
def test_a_code_is_found_whatever_its_share_the_units_and_the_copies(seed, share, power, copies):
    X, count = readings(seed=seed)[0], int(2000 * share)
    X.loc[: count - 1, "flow"] = -200
    X = pd.concat([X * 10**power + 10**power] * copies)
    screen = CellScreen().set_output(transform="pandas")
    assert screen.fit_transform(X).isna().sum().to_dict() == {"heat": 0, "flow": copies * count}
    assert (list(screen.findings_["column"]), *screen.findings_["count"]) == (
        ["flow"],
        copies * count,
    )


def test_true_zeros_long_tails_and_marked_values_stay():
    rng, is_new = np.random.default_rng(0), np.arange(3000) < 900
    amounts = rng.lognormal(0, 1.5, 3000)
    X = np.c_[amounts, amounts * is_new, np.where(is_new, 999, rng.integers(30, size=3000)), is_new]
    assert_array_equal(CellScreen().fit_transform(X), X)
    assert np.isnan(CellScreen().fit_transform(X[:, :3])[:, 2]).sum() == 900


def test_a_common_code_in_the_target_does_not_predict_itself_through_a_lag():
    X = readings()[0]
    y = pd.Series(lfilter([1], [1, -0.3], X.heat + np.random.default_rng(1).normal(size=2000)))
    y[np.arange(2000) % 600 < 100] = -200
    X["before"] = y.shift(fill_value=0)
    model, is_good = RobustNewtonRegressor().fit(X, y), (y > -200) & (X.before > -200)
    assert_array_equal(model.outliers_, ~is_good)
    assert_allclose(model.coef_, ols(X, y, is_good), atol=1e-8)
    assert "is -200 in 400 rows" in " ".join(str(model.summary()).split())


def test_a_stand_in_is_not_absurd_beside_shares_that_add_up_to_one():
    rng = np.random.default_rng(0)
    X = rng.dirichlet([20, 20, 20], 1000)
    y = 100 + X @ [10, 0, -10] + rng.normal(size=1000)
    X[:20, 0] = 999
    model = RobustNewtonRegressor().fit(X.round(5), y)
    assert_allclose(model.predict([[0.8, 0.1, 0.1]]), 107, atol=2)
    with pytest.warns(UserWarning, match="kept in x0"):
        assert 90 < model.predict([[999, 0.3, 0.3]])[0] < 110


def test_find_suspects_agrees_with_a_weighted_fit():
    X, y = readings(600)
    weights = np.random.default_rng(1).uniform(0.1, 10, 600)
    y = X.heat + np.random.default_rng(2).normal(size=600) / weights**0.5 + 20 * (X.index < 30)
    model = RobustNewtonRegressor().fit(X, y, sample_weight=weights, trusted=X.index == 0)
    table = model.find_suspects(X, y, sample_weight=weights)
    assert_array_equal(table["weight"][table["row"].argsort()], model.weights_)
    assert "target" not in model.find_suspects(X)["reason"]
    assert list(model.find_suspects(X[:1] * np.nan)["reason"]) == ["missing"]
    with pytest.raises(ValueError, match="2 columns"):
        model.find_suspects(X, np.c_[y, y])


def test_dates_in_another_unit_are_refused():
    table = pd.DataFrame({"day": pd.date_range("2020-01-01", periods=150).as_unit("s")})
    with pytest.raises(ValueError, match="Convert them"):
        CellScreen().fit(table).transform(table.astype("datetime64[ns]"))


def test_a_very_long_column_loses_its_codes_and_its_one_typo():
    X = np.random.default_rng(0).normal(70, 9, size=(400_000, 1))
    X[:4000], X[4000] = -999, 7000
    assert (np.isnan(CellScreen().fit_transform(X))[:, 0] == (np.arange(len(X)) <= 4000)).all()
