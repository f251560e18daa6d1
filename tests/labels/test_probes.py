"""Classifiers with few rows per coefficient find wrong labels, and still reach the exact fit."""

import numpy as np
import pytest
from scipy import sparse
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import normalize

from torch_robust_newton.sklearn import RobustNewtonClassifier

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def embeddings(rows, width, classes, spread=0.5, shares=None):
    rng = np.random.default_rng(0)
    labels = rng.choice(classes, size=rows, p=shares)
    X = spread * rng.normal(size=(classes, width))[labels] + rng.normal(size=(rows, width))
    return X + rng.normal(size=(rows, 1)), labels


def with_wrong(labels, count, to_next=False):
    classes, y = labels.max() + 1, labels.copy()
    y[:count] += 1 if to_next else np.random.default_rng(1).integers(1, classes, count)
    return y % classes


def misjudged(model, wrong):
    return np.mean(model.outliers_ != (np.arange(len(model.outliers_)) < wrong))


@pytest.mark.parametrize(
    "rows, width, classes, to_next",
    [(300, 100, 2, False), (1500, 80, 30, False), (2000, 80, 8, True)],
)
def test_wrong_labels_are_found_with_the_default_alpha(rows, width, classes, to_next):
    X, labels = embeddings(rows + 1000, width, classes)
    model = RobustNewtonClassifier().fit(X[:rows], with_wrong(labels[:rows], rows // 4, to_next))
    assert misjudged(model, rows // 4) < 0.05
    assert model.score(X[rows:], labels[rows:]) > 0.9


def test_wrong_labels_are_found_in_sparse_text():
    rng = np.random.default_rng(0)
    odds = np.exp(0.8 * rng.normal(size=(3, 5000))) / np.arange(10, 5010)
    labels = rng.integers(3, size=1200)
    X = sparse.csr_array(normalize(rng.poisson(10 * odds[labels])))
    model = RobustNewtonClassifier(alpha=1e-4).fit(X, with_wrong(labels, 240))
    assert misjudged(model, 240) < 0.03


def test_a_rare_class_outlives_the_noise():
    X, labels = embeddings(1500, 80, 6, shares=[0.02, *[0.196] * 5])
    model = RobustNewtonClassifier(alpha=0.01).fit(X, with_wrong(labels, 300))
    assert misjudged(model, 300) < 0.03
    assert model.outliers_[300:][labels[300:] == 0].mean() < 0.2


def test_a_class_whose_labels_are_all_set_aside_does_not_run_away():
    X, labels = embeddings(1500, 80, 6, spread=1)
    y = with_wrong(labels, 300)
    y[:2] = 6
    model = RobustNewtonClassifier(alpha=0.01).fit(X, y)
    assert model.outliers_[:2].all() and model.n_iter_ < 15 and model.intercept_[6] > -10


@pytest.mark.parametrize("unit", [1.0, 1e-15])
def test_large_clean_overlapping_classes_give_the_plain_fit_to_full_precision(unit):
    """Float32 finds the directions, unless the features are out of its range."""
    X, y = embeddings(5300, 200, 5, spread=0.1)
    model = RobustNewtonClassifier(alpha=0.01 * unit**2).fit(unit * X, y)
    plain = LogisticRegression(C=1 / 53, solver="newton-cg", tol=1e-12).fit(X, y)
    assert not model.outliers_.any()
    np.testing.assert_allclose(unit * model.coef_, plain.coef_, atol=1e-8)


@pytest.mark.parametrize("unit", [1.01, 1.03, 1.04])  # each deals out other folds
def test_a_tiny_class_does_not_hide_the_noise_rate(unit):
    X, labels = embeddings(1500, 80, 6, spread=1)
    y = with_wrong(labels, 300)
    y[:2] = 6
    model = RobustNewtonClassifier(alpha=0.01).fit(unit * X, y)
    assert model.noise_rate_ == pytest.approx(0.2, abs=0.03)
