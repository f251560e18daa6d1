"""What the estimators tell of bad rows, and how they predict new rows like those."""

import datetime
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.special import expit

from torch_robust_newton.sklearn import RobustNewtonClassifier, RobustNewtonRegressor


def patients(rows=3000):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"age": rng.normal(50, 10, rows), "drinks": rng.integers(1, 16, rows) * 1.0})
    is_ill = rng.random(rows) < expit((X.age - 55) / 10 + X.drinks / 20)
    X.loc[:2, "drinks"] = 999
    return X, np.where(is_ill, "ill", "well")


def text_of(model):
    return " ".join(str(model.summary()).split())


def test_a_risk_model_loses_its_codes_and_keeps_its_unlikely_outcomes():
    X, y = patients()
    X.loc[3, "age"] = np.nan
    model = RobustNewtonClassifier().fit(X, y)
    table = pd.DataFrame(model.suspects_)
    assert list(table.reason[:5]) == ["missing", "cell", "cell", "cell", ""]
    assert list(table.column[:4]) == ["age", *["drinks"] * 3] and set(table.value[1:4]) == {999}
    assert table.expected[4] != y[table.row[4]]
    expected = sm.Logit(y[4:] == "well", sm.add_constant(X[4:])).fit(disp=0).params
    assert_allclose(model.coef_[0], expected[1:], rtol=1e-6)
    assert model.alpha_ == 0 and "There is no penalty." in text_of(model)
    assert "drinks is 999 in 3 rows; the next largest is 15." in text_of(model)
    assert "odds ratio" in text_of(model) and f"{np.exp(expected['age']):.4g}" in text_of(model)


@pytest.mark.parametrize("wrap", [np.asarray, sparse.csr_array])
def test_a_new_code_counts_as_missing_and_a_wild_cell_is_named(wrap):
    X, y = patients()
    model = pickle.loads(pickle.dumps(RobustNewtonClassifier().fit(wrap(X.to_numpy()), y)))
    new = np.array([[50, 999], [50, 30], [500, 15], [50, -4.0]])
    within = np.array([[50, X.drinks[3:].mean()], [50, 30], [500, 15], [50, -4]])
    with pytest.warns(UserWarning, match="kept in x0, x1,") as caught:
        found = model.decision_function(wrap(new))
    assert_allclose(found, within @ model.coef_[0] + model.intercept_)
    assert len(caught) == 1
    model.predict(wrap(new[[1, 3]]))


def test_new_rows_are_judged_with_their_targets_or_without():
    X, _ = patients()
    y = X.age / 10 + np.random.default_rng(1).normal(size=len(X))
    model, new, targets = RobustNewtonRegressor().fit(X, y), X[1:60], y[1:60].to_numpy(copy=True)
    targets[10] += 100
    table = model.find_suspects(new)
    assert list(table["reason"][:3]) == ["cell", "cell", ""]
    assert_allclose(table["expected"][:2], new.age.iloc[table["row"][:2]] / 10, atol=0.1)
    table = model.find_suspects(new, targets)
    assert (table["row"][2], table["reason"][2]) == (10, "target")
    assert table["expected"][2] == pytest.approx(model.predict(new[10:11])[0])
    assert_array_equal(model.find_suspects(X, y)["weight"], model.suspects_["weight"])


def test_trusted_cells_are_fitted_and_predicted_as_they_are():
    X, y = patients()
    model = RobustNewtonClassifier().fit(X, y, trusted=X.drinks > 100)
    assert not model.outliers_.any()
    assert_allclose(model.decision_function(X), X @ model.coef_[0] + model.intercept_)


def test_a_missing_target_costs_the_others_nothing():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(300, 2))
    Y = X + 0.1 * rng.normal(size=(300, 2))
    Y[:200, 0], Y[0, 1], Y[1, 1] = np.nan, np.nan, 50
    model = RobustNewtonRegressor().fit(X, Y)
    assert_allclose(model.coef_, [RobustNewtonRegressor().fit(X, y).coef_ for y in Y.T])
    assert list(np.flatnonzero(model.outliers_)) == [0, 1]


def test_a_rare_class_is_not_lost_to_the_sample():
    rng, y = np.random.default_rng(0), np.arange(60_000) < 12
    assert (
        not RobustNewtonClassifier()
        .fit(rng.normal(size=(60_000, 3)) + y[:, None], y)
        .outliers_.any()
    )


def test_categories_are_named_with_the_pipeline_to_use():
    X, y = patients(200)
    with pytest.raises(ValueError, match=r"Column sex holds text.*OneHotEncoder.*\['sex'\]"):
        RobustNewtonClassifier().fit(X.assign(sex=["m", "f"] * 100), y)
    with pytest.warns(UserWarning, match="Column region holds categories"):
        RobustNewtonClassifier().fit(X.assign(region=pd.Categorical([1, 2, 3, 4] * 50)), y)


def test_polars_frames():
    polars = pytest.importorskip("polars")
    days = [datetime.datetime(2022, 1, 1) + datetime.timedelta(day) for day in range(50)]
    X, y = polars.DataFrame({"time": [None, *days[1:]]}), np.arange(50) + np.sin(np.arange(50))
    assert list(np.flatnonzero(RobustNewtonRegressor().fit(X, y).outliers_)) == [0]
    with pytest.raises(ValueError, match="Column name holds text"):
        RobustNewtonRegressor().fit(X.with_columns(name=polars.lit("a")), y)
