"""Held-out predictions choose the penalty and rank the rows, with no cliff between sizes."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import softmax
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss

from torch_robust_newton.sklearn import RobustNewtonClassifier, RobustNewtonRegressor


def overlapping(rows, width, classes, signal=2.0):
    """Labels that are drawn from a softmax, and so are all right."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(rows, width))
    chances = softmax(X @ rng.normal(size=(width, classes)) * signal / width**0.5, axis=1)
    return X, (chances.cumsum(axis=1) < rng.random((rows, 1))).sum(axis=1)


@pytest.mark.parametrize(
    "rows, width, classes", [(150, 100, 2), (400, 60, 2), (400, 49, 3), (400, 50, 3), (900, 150, 6)]
)
def test_the_automatic_penalty_is_near_the_best_and_calibrated(rows, width, classes):
    X, y = overlapping(rows + 4000, width, classes)
    model = RobustNewtonClassifier().fit(X[:rows], y[:rows])
    peers = (LogisticRegression(C=C).fit(X[:rows], y[:rows]) for C in np.logspace(-3, 0, 10))
    best = min(log_loss(y[rows:], peer.predict_proba(X[rows:])) for peer in peers)
    chances = model.predict_proba(X[rows:])
    assert log_loss(y[rows:], chances) < 1.08 * best
    assert abs(chances.max(axis=1).mean() - model.score(X[rows:], y[rows:])) < 0.08
    assert model.alpha_ > 0 and not model.outliers_.any()


@pytest.mark.parametrize("classes", [2, 3])
def test_rows_are_ranked_by_the_loss_of_a_fit_without_them(classes):
    X, y = overlapping(60, 6, classes, signal=1.0)
    table = RobustNewtonClassifier(alpha=0.01).fit(X, y).suspects_
    losses = []
    for row in range(60):
        fit = LogisticRegression(C=1).fit(np.delete(X, row, axis=0), np.delete(y, row))
        losses.append(-fit.predict_log_proba(X[[row]])[0, y[row]])
    scores = table["score"][table["row"].argsort()]
    assert (table["weight"] == 1).all() and np.corrcoef(scores / (1 - scores), losses)[0, 1] > 0.99


def test_copies_of_a_row_do_not_vouch_for_each_other():
    X, y = overlapping(150, 120, 4)
    once, thrice = (RobustNewtonClassifier().fit(X.repeat(k, 0), y.repeat(k)) for k in (1, 3))
    assert thrice.alpha_ > once.alpha_ / 4


@pytest.mark.parametrize(
    "rows, width, alpha", [(290, 100, 0), (290, 100, 1e-6), (2500, 999, 0), (2500, 1001, 0)]
)
def test_shifted_targets_are_found_on_both_sides_of_each_switch(rows, width, alpha):
    rng = np.random.default_rng(0)
    X, is_bad = rng.normal(size=(rows, width)), np.arange(rows) < rows / 10
    y = X @ rng.normal(size=width) + rng.normal(size=rows) + 15 * is_bad
    assert (RobustNewtonRegressor(alpha=alpha).fit(X, y).outliers_ != is_bad).mean() < 0.005


def test_a_quarter_of_shifted_targets_are_found_among_many_correlated_features():
    rng, is_bad = np.random.default_rng(0), np.arange(300) < 75
    X = rng.normal(size=(300, 10)) @ rng.normal(size=(10, 200)) + rng.normal(size=(300, 200))
    signal = X @ rng.normal(size=200)
    y = signal / signal.std() + 0.1 * rng.normal(size=300) + 4 * is_bad
    assert (RobustNewtonRegressor(alpha=0.3).fit(X, y).outliers_ != is_bad).mean() < 0.01


@pytest.mark.parametrize("rows", [400, 401])
def test_zeros_for_missing_targets_are_found_at_any_size(rows):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(rows, 5))
    y = (X.sum(axis=1) + rng.normal(size=rows)) * (np.arange(rows) >= 120)
    assert_allclose(RobustNewtonRegressor().fit(X, y).coef_, 1, atol=0.2)


def test_overlap_in_a_small_table_is_not_taken_for_noise():
    for seed in range(40):
        rng = np.random.default_rng(seed)
        y = rng.integers(2, size=100)
        X = rng.normal(size=(100, 13)) + 0.35 * y[:, None]
        assert not RobustNewtonClassifier().fit(X, y).outliers_.any()
