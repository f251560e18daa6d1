"""Tables on which an estimator could go wrong in silence."""

import numpy as np
import pytest
import statsmodels.api as sm
import torch
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss

from torch_robust_newton._outliers.distances import is_patterned
from torch_robust_newton.sklearn import RobustNewtonClassifier, RobustNewtonRegressor

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.mark.parametrize("seed", range(3))
def test_a_group_is_patterned_only_if_its_ordinary_columns_give_it_away(seed):
    torch.manual_seed(seed)
    X = torch.randn(1000, 5)
    at_random, by_column = torch.rand(1000) < 0.1, X[:, 1] + torch.randn(1000) > 1.8
    for group, expected in ((at_random, False), (by_column, True)):
        spoiled = X.clone()
        spoiled[group, 0] = 100
        assert is_patterned(group, spoiled) == expected


@pytest.mark.parametrize("is_count", [False, True])
@pytest.mark.parametrize("columns", [1, 3])
def test_a_few_far_rows_with_a_target_of_zero_do_not_flatten_the_slope(is_count, columns):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(500, columns))
    y = rng.poisson(np.exp(X[:, 0] + 0.5)) if is_count else 2 * X[:, 0] > rng.logistic(size=500)
    X[:10, 0], y[:10] = 6 + 0.3 * rng.normal(size=10), 0
    family = sm.families.Poisson() if is_count else sm.families.Binomial()
    oracle = sm.GLM(y[10:] * 1.0, sm.add_constant(X[10:]), family).fit().params[1]
    model = RobustNewtonRegressor(loss="poisson") if is_count else RobustNewtonClassifier()
    assert model.fit(X, y).coef_.flat[0] == pytest.approx(oracle, rel=0.1)
    assert model.outliers_[:10].all()


def growth(rng):
    X = np.linspace(0, 3, 300)[:, None]
    return X, rng.poisson(np.exp(1 + X[:, 0]))


def test_counts_are_extrapolated_although_some_were_set_aside():
    X, y = growth(np.random.default_rng(0))
    y[5:-5:20] += 2000
    model = RobustNewtonRegressor(loss="poisson").fit(X, y)
    assert model.predict([[5.0]])[0] == pytest.approx(np.exp(6), rel=0.1)


def test_counts_are_not_extrapolated_where_that_is_known_to_fail():
    X, y = growth(np.random.default_rng(0))
    X[0], y[0] = -0.5, 2000
    model = RobustNewtonRegressor(loss="poisson").fit(X, y)
    with pytest.warns(UserWarning, match="in doubt"):
        assert model.predict([[5.0]])[0] == pytest.approx(2 * np.exp(4), rel=0.1)


def test_one_row_per_annotation_does_not_weaken_the_penalty():
    rng = np.random.default_rng(2)
    centres, y = 0.45 * rng.normal(size=(3, 30)), rng.integers(3, size=3200)
    X = centres[y] + rng.normal(size=(3200, 30))
    votes = np.where(rng.random((200, 5)) < 0.1, rng.integers(3, size=(200, 5)), y[:200, None])
    ours, plain = (
        log_loss(y[200:], model.fit(X[:200].repeat(5, 0), votes.ravel()).predict_proba(X[200:]))
        for model in (RobustNewtonClassifier(), LogisticRegression(max_iter=500))
    )
    assert ours < 1.1 * plain


def test_missing_cells_in_nearly_all_rows_are_refused():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(1000, 20))
    with pytest.raises(ValueError, match=r"(?i)impute"):
        RobustNewtonRegressor().fit(np.where(rng.random(X.shape) < 0.18, np.nan, X), X.sum(axis=1))


def test_row_numbers_are_refused_as_labels():
    X = np.random.default_rng(0).normal(size=(3000, 5))
    with pytest.raises(ValueError, match="classes"):
        RobustNewtonClassifier().fit(X, np.arange(3000))


def test_a_fit_that_the_chosen_penalty_shrinks_claims_no_interval():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(300, 30))
    model = RobustNewtonClassifier().fit(X, 2 * X[:, 0] + X[:, 1] > rng.logistic(size=300))
    assert model.alpha_ > 0 and np.isnan(model.standard_errors_).all()


def test_a_category_of_one_row_has_about_the_error_of_least_squares():
    rng = np.random.default_rng(0)
    X = np.c_[rng.normal(size=200), np.arange(200) < 1]
    y = X.sum(axis=1) + rng.normal(size=200)
    expected = sm.OLS(y, sm.add_constant(X)).fit().bse[2]
    assert RobustNewtonRegressor().fit(X, y).standard_errors_[1] == pytest.approx(expected, rel=0.2)


def test_the_surest_labels_are_found_if_they_are_flipped():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(1000, 3))
    logits = X @ [2, -4, 1.0]
    y, bad = logits + rng.logistic(size=1000) > 0, np.argsort(-abs(logits))[:30]
    y[bad] = ~y[bad]
    assert RobustNewtonClassifier().fit(X, y).outliers_[bad].all()


@pytest.mark.parametrize("seed", range(3))
def test_a_rare_category_does_not_learn_an_absurd_target(seed):
    rng = np.random.default_rng(seed)
    x, categories = rng.lognormal(size=300), np.eye(300, 5).repeat(2, axis=0)[:300]
    y = x + rng.laplace(size=300) * np.sqrt(x)
    bad = np.r_[0:10:2, 280:300]  # one of the two rows of each category, and some others
    y[bad] += rng.uniform(1000, 2000, size=len(bad))
    model = RobustNewtonRegressor().fit(np.c_[x, categories], y)
    assert model.outliers_[bad].all() and np.abs(model.coef_[1:]).max() < 20


@pytest.mark.parametrize("seed", range(3))
def test_gross_errors_do_not_take_a_subpopulation_with_them(seed):
    rng = np.random.default_rng(seed)
    X, is_member = rng.uniform(size=(400, 4)), np.arange(400) >= 340
    X[:, 1] += 0.4 * is_member
    y = X[:, 0] + 0.3 * is_member + 0.001 * X[:, 0] * rng.laplace(size=400)
    y[:25] += rng.uniform(30, 60, size=25)
    outliers = RobustNewtonRegressor().fit(X, y).outliers_
    assert outliers[:25].all() and outliers[25:].mean() < 0.02


@pytest.mark.parametrize("size", [2, 20, 60, 200])
@pytest.mark.parametrize("seed", range(4))
def test_a_noisy_category_far_from_the_other_targets_keeps_its_effect(seed, size):
    rng = np.random.default_rng(seed)
    X, is_member = rng.normal(size=(2000, 3)), np.arange(2000) < size
    y = X[:, 0] + 50 * is_member + rng.normal(size=2000) * np.where(is_member, 15, 1)
    effect = RobustNewtonRegressor().fit(np.c_[X, is_member], y).coef_[-1]
    assert effect == pytest.approx(50, abs=7 + 30 / size**0.5)
