"""Clean data that looks odd: the default must leave it alone, and fit as the plain mean does."""

import pytest
import torch
import torch.nn.functional as F
from sklearn.datasets import load_iris
from support import DOUBLE, assert_close, linear, logistic, squared

from benchmarks.problems import LOSSES
from torch_robust_newton import RobustNewton
from torch_robust_newton.estimators import Mean

pytestmark = [
    pytest.mark.filterwarnings("error::UserWarning"),
    pytest.mark.parametrize("seed", range(3)),
]


def assert_fits_plainly(loss, X, y, outputs=1, **options):
    means = []
    for estimator in (Mean(), None):
        model = linear(X.shape[1], outputs)
        optimizer = RobustNewton(model.parameters(), estimator=estimator, **options)
        report = optimizer.minimize(loss(model), data=(X, y))
        means.append(loss(model)(X, y).mean())
    assert (report.weights < 0.5).double().mean() < 0.01
    assert_close(means[1] / means[0], 1.0, 0.02)


@pytest.mark.parametrize("share", [0.02, 0.2])
@pytest.mark.parametrize("shift", [4, 8])
def test_a_class_that_lies_apart(share, shift, seed):
    torch.manual_seed(seed)
    X, y = torch.randn(1000, 3, dtype=DOUBLE), (torch.arange(1000) < 1000 * share).double()
    X[:, 0] += shift * y
    assert_fits_plainly(logistic, X, y, weight_decay=1e-4)


def test_iris(seed):
    torch.manual_seed(seed)
    X, y = (torch.tensor(array) for array in load_iris(return_X_y=True))
    rows = torch.randperm(150)[:100]

    def loss(model):
        return lambda X, y: F.cross_entropy(model(X), y, reduction="none")

    assert_fits_plainly(loss, X[rows], y[rows], outputs=3, weight_decay=0.01)


def test_an_irrelevant_and_very_skewed_feature(seed):
    torch.manual_seed(seed)
    X = torch.randn(300, 3, dtype=DOUBLE)
    y = (2 * X[:, 0]).sigmoid().bernoulli()
    X[:, 2] = (3 * X[:, 2]).exp()
    assert_fits_plainly(logistic, X, y)


def test_the_ends_of_a_polynomial(seed):
    torch.manual_seed(seed)
    x = 10 * torch.rand(1000, 1, dtype=DOUBLE)
    X = x ** torch.arange(1, 7)
    assert_fits_plainly(squared, X, X @ 0.2 ** torch.arange(6, dtype=DOUBLE) + torch.randn(1000))


@pytest.mark.parametrize("family, intercept", [("poisson", -2), ("logistic", 0), ("logistic", -3)])
def test_small_batches_that_are_often_separable(family, intercept, seed):
    torch.manual_seed(seed)
    X = torch.randn(1024, 3, dtype=DOUBLE)
    z = X[:, 0] - X[:, 1] + intercept
    y = torch.poisson(z.exp()) if family == "poisson" else z.sigmoid().bernoulli()
    model = linear()
    optimizer = RobustNewton(model.parameters())
    for step, rows in enumerate(torch.arange(1024).split(32)):
        optimizer.param_groups[0]["lr"] = 2 / (step + 2)
        optimizer.step(lambda rows=rows: LOSSES[family](model(X[rows])[:, 0], y[rows]))
    assert LOSSES[family](model(X)[:, 0], y).mean() < LOSSES[family](z, y).mean() + 0.03
