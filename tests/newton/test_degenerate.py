"""Data that has broken other robust fitters."""

import pytest
import torch
import torch.nn.functional as F
from support import (
    DOUBLE,
    assert_close,
    classification,
    least_squares,
    linear,
    logistic,
    regression,
    squared,
    vector,
)

from torch_robust_newton import RobustNewton, RobustNewtonCG
from torch_robust_newton.estimators import Mean

pytestmark = [
    pytest.mark.parametrize("optimizer", [RobustNewton, RobustNewtonCG]),
    pytest.mark.parametrize("dtype", [torch.float32, DOUBLE]),
    pytest.mark.filterwarnings("error::UserWarning"),
]
BOTH = pytest.mark.parametrize("estimator", [None, Mean()])


def fit(optimizer, X, y, loss=squared, **options):
    model = linear(X.shape[1], dtype=X.dtype)
    return model, optimizer(model.parameters(), **options).minimize(lambda: loss(model)(X, y))


def exact(dtype):
    return 1e-9 if dtype == DOUBLE else 1e-4


@pytest.mark.parametrize("estimator, outliers", [(None, 0), (None, 1), (Mean(), 0)])
@pytest.mark.parametrize("theta", [(1.0, 2.0, 3.0, 0.5), (0.0, 0.0, 0.0, 7.0), (0.0,) * 4])
def test_an_exact_fit_or_a_constant_target(optimizer, dtype, theta, estimator, outliers):
    X, theta = regression(dtype=dtype)[0], torch.tensor(theta, dtype=dtype)
    y = X @ theta[:3] + theta[3]
    y[:outliers] += 1
    model, report = fit(optimizer, X, y, estimator=estimator)
    assert report.converged
    assert_close(vector(model), theta, exact(dtype))
    assert estimator or torch.equal(report.weights < 0.5, torch.arange(200) < outliers)


def test_most_targets_tied_is_no_exact_fit(optimizer, dtype):
    X, y = regression(dtype=dtype)
    y[60:] = 0
    model, report = fit(optimizer, X, y)
    assert report.weights.min() > 0.5
    assert_close(vector(model), least_squares(X, y), 0.01)


@BOTH
def test_duplicate_constant_and_zero_columns(optimizer, dtype, estimator):
    X, y = regression(dtype=dtype)
    wide = torch.cat([X, X[:, :1], X[:, :1] + X[:, 1:2], 0 * X[:, :1] + 3, 0 * X[:, :1]], dim=1)
    model, report = fit(optimizer, wide, y, estimator=estimator)
    assert report.converged and vector(model).abs().max() < 5
    assert_close(model(wide)[:, 0], F.pad(X, (0, 1), value=1).double() @ least_squares(X, y), 2e-3)


@BOTH
def test_separable_classes_are_reported(optimizer, dtype, estimator):
    X = classification(dtype=dtype)[0]
    y = (X.sum(dim=1) > 0).to(dtype)
    with pytest.warns(UserWarning, match="separable.*weight_decay"):
        model, report = fit(optimizer, X, y, logistic, estimator=estimator)
    assert not report.converged and "separable" in report.reason
    assert torch.equal(model(X)[:, 0] > 0, y > 0)
    assert fit(optimizer, X, y, logistic, estimator=estimator, weight_decay=1e-3)[1].converged


@BOTH
def test_a_category_with_one_class_only_is_reported(optimizer, dtype, estimator):
    X, y = classification(dtype=dtype)
    X[:, 2] = (torch.arange(300) < 8).to(dtype)
    y[:8] = 1
    with pytest.warns(UserWarning, match="separable"):
        fit(optimizer, X, y, logistic, estimator=estimator)


@BOTH
@pytest.mark.parametrize("n, p", [(1, 1), (1, 3), (2, 1), (10, 30)])
def test_no_more_rows_than_parameters_are_interpolated(optimizer, dtype, estimator, n, p):
    X, y = regression(n, p, dtype=dtype)
    model, report = fit(optimizer, X, y, estimator=estimator)
    assert report.converged
    assert_close(model(X)[:, 0], y, 10 * exact(dtype))


@BOTH
def test_more_parameters_than_rows_with_a_ridge(optimizer, dtype, estimator):
    X, y = regression(20, 50, dtype=dtype)
    model, _ = fit(optimizer, X, y / 100, estimator=estimator, weight_decay=0.1)
    assert_close(vector(model), least_squares(X, y / 100, 0.1), 1e-3)


@BOTH
@pytest.mark.parametrize("weight_decay", [0, 0.1])
@pytest.mark.parametrize(
    "loss", [lambda z, y: (z - y).abs(), lambda z, y: (1 - y.sign() * z).clamp(min=0)]
)
def test_a_loss_without_curvature_is_refused(optimizer, dtype, estimator, weight_decay, loss):
    def losses(model):
        return lambda X, y: loss(model(X)[:, 0], y)

    with pytest.raises(ValueError, match="no curvature.*smooth loss"):
        fit(
            optimizer,
            *regression(dtype=dtype),
            losses,
            estimator=estimator,
            weight_decay=weight_decay,
        )


@BOTH
def test_features_in_very_different_units_and_far_from_zero(optimizer, dtype, estimator):
    X, y = regression()
    rescaled = ((X + torch.tensor([0, 400, 3])) * torch.tensor([1e-6, 5, 1e6])).to(dtype)
    model, report = fit(optimizer, rescaled, y.to(dtype), estimator=estimator)
    assert report.converged
    assert_close(model(rescaled)[:, 0], F.pad(X, (0, 1), value=1) @ least_squares(X, y), 3e-3)


def test_a_constant_column_does_not_drift_in_chunks(optimizer, dtype):
    X, model = torch.randn(1000, 5, dtype=dtype), torch.nn.Linear(5, 1, dtype=dtype)
    X[:, 0], y = 1234.567, X[:, 1] + torch.randn(1000)
    torch.nn.init.zeros_(model.weight)
    fit = optimizer(model.parameters(), chunk_size=300)
    fit.minimize(lambda X, y: (model(X)[:, 0] - y) ** 2, data=(X, y))
    assert model.weight[0, 0].item() == pytest.approx(0, abs=1e-3)
