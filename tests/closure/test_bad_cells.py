"""Rows with NaN, infinite or enormous cells are set aside, and the fit is that of the others."""

import copy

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
    network,
    regression,
    squared,
    vector,
)

from torch_robust_newton import RobustNewton, RobustNewtonCG
from torch_robust_newton.estimators import AgnosticMean, Mean, MedianOfMeans

CELLS = [torch.nan, torch.inf, -torch.inf, 1e30]


def spoiled(data, cell):
    X, y = (tensor.clone() for tensor in data)
    X[0, 1], X[1], y[2] = cell, cell, cell
    return X, y


def assert_fit_ignores_three_rows(model, loss, data, cell, takes_rows, make=RobustNewton):
    twin, (X, y) = copy.deepcopy(model), spoiled(data, cell)
    closure, rows = (loss(model), (X, y)) if takes_rows else (lambda: loss(model)(X, y), None)
    report = make(model.parameters()).minimize(closure, data=rows, max_steps=5)
    make(twin.parameters()).minimize(loss(twin), data=(X[3:], y[3:]), max_steps=5)
    assert_close(vector(model), vector(twin), 1e-7 if X.dtype == DOUBLE else 1e-3)
    assert report.invalid_rows == 3
    assert report.weights is None or (
        len(report.weights) == len(y) and not report.weights[:3].any()
    )


@pytest.mark.parametrize("cell", CELLS)
@pytest.mark.parametrize("dtype", [torch.float32, DOUBLE])
@pytest.mark.parametrize("loss, data", [(squared, regression), (logistic, classification)])
def test_a_plain_closure_over_a_linear_model(loss, data, dtype, cell):
    assert_fit_ignores_three_rows(linear(dtype=dtype), loss, data(dtype=dtype), cell, False)


@pytest.mark.parametrize("cell", CELLS)
@pytest.mark.parametrize(
    "loss",
    [
        lambda m: lambda X, y: F.huber_loss(m(X)[:, 0], y, reduction="none"),
        lambda m: lambda X, y: F.poisson_nll_loss(m(X)[:, 0], y.abs().round(), reduction="none"),
        lambda m: lambda X, y: squared(m)(X, y) + 0.1 * m.weight.square().sum(),
        lambda m: lambda X, y: ((X * m.weight).sum(1) + m.bias - y) ** 2,
        lambda m: lambda X, y: (y - X @ m.weight[0] - m.bias) ** 2,
        lambda m: lambda X, y: squared(m)(X, y).flip(0).flip(0),
    ],
)
def test_other_linear_closures(loss, cell):
    assert_fit_ignores_three_rows(linear(), loss, regression(), cell, False)


@pytest.mark.parametrize("cell", CELLS)
@pytest.mark.parametrize("make", [linear, network])
@pytest.mark.parametrize("chunk_size", [None, 64])
def test_any_model_with_data(make, chunk_size, cell):
    def optimizer(tensors):
        return RobustNewton(tensors, chunk_size=chunk_size)

    assert_fit_ignores_three_rows(make(), squared, regression(), cell, True, optimizer)


@pytest.mark.parametrize("optimizer", [RobustNewton, RobustNewtonCG])
@pytest.mark.parametrize("estimator", [Mean(), MedianOfMeans(), AgnosticMean(0.1)])
def test_other_estimators(optimizer, estimator):
    def make(tensors):
        return optimizer(tensors, estimator=estimator)

    assert_fit_ignores_three_rows(linear(), squared, regression(), torch.nan, False, make)


@pytest.mark.parametrize("cell", CELLS)
@pytest.mark.parametrize("column", [0, 1])
def test_a_plain_closure_over_a_network_is_pointed_to_data(cell, column):
    model, data = network(), regression()
    data[column].view(200, -1)[0, 0] = cell
    with pytest.raises(ValueError, match=r"data=\(X, y\)"):
        RobustNewton(model.parameters()).step(lambda: squared(model)(*data))


def test_a_row_whose_loss_overflows_in_a_network():
    model, (X, y) = network(dtype=torch.float32), regression(dtype=torch.float32)
    y = y.abs().round()
    X[0, 0] = 1e4

    def loss(X, y):
        return F.poisson_nll_loss(model(X)[:, 0] + X[:, 0], y, reduction="none")

    report = RobustNewton(model.parameters()).minimize(loss, data=(X, y), max_steps=2)
    assert report.invalid_rows == 1 and report.weights[0] == 0


@pytest.mark.parametrize("cell", [1e6, 1e12, 1e18, 1e22])
@pytest.mark.parametrize("dtype", [torch.float32, DOUBLE])
def test_huge_cells_below_the_limit_are_ordinary_outliers(cell, dtype):
    model, (X, y) = linear(dtype=dtype), spoiled(regression(dtype=dtype), cell)
    report = RobustNewton(model.parameters()).minimize(lambda: squared(model)(X, y))
    assert report.converged and not report.weights[:3].any()
    assert_close(vector(model), least_squares(X[3:], y[3:]), 1e-3)


@pytest.mark.parametrize("label", [-1.0, 2.0, 999.0])
def test_labels_outside_their_range(label):
    model, twin, (X, y) = linear(), linear(), classification()
    y[:10] = label
    report = RobustNewton(model.parameters()).minimize(lambda: logistic(model)(X, y))
    RobustNewton(twin.parameters()).minimize(logistic(twin), data=(X[10:], y[10:]))
    assert not report.weights[:10].any()
    assert_close(vector(model), vector(twin), 1e-3)


@pytest.mark.parametrize("takes_rows", [False, True])
def test_every_row_bad(takes_rows):
    model, (X, y) = linear(), regression()
    X[:, 0] = torch.nan
    closure, data = (squared(model), (X, y)) if takes_rows else (lambda: squared(model)(X, y), None)
    with pytest.raises(ValueError, match="Every one of the 200 rows"):
        RobustNewton(model.parameters()).step(closure, data=data)


def test_rows_that_overflow_only_at_the_start_come_back():
    x, rate = torch.linspace(0, 100, 200, dtype=DOUBLE), torch.ones(2, dtype=DOUBLE)
    optimizer, counts = RobustNewton([rate.requires_grad_()], estimator=Mean()), []
    optimizer.register_step_post_hook(lambda *_: counts.append(optimizer.report.invalid_rows))
    optimizer.minimize(
        lambda x: ((rate.prod() * x).exp() - (x / 100).exp()) ** 2, data=x, max_steps=1000
    )
    assert counts[0] > 50 and counts[-1] == 0
    assert_close(rate.prod(), 0.01, 1e-6)


@pytest.mark.parametrize("takes_rows", [False, True])
@pytest.mark.parametrize("column, target", [(1e28, 1.0), (1.0, 1e28)])
def test_enormous_units_are_fitted_and_a_fill_value_among_them_is_not(column, target, takes_rows):
    model, (X, y) = linear(), regression()
    expected, units = least_squares(X[1:], y[1:]), torch.tensor([1, column, 1, 1], dtype=DOUBLE)
    X, y = X * units[:3], y * target
    X[0, 0] = 1e30
    model.weight.data /= units[:3]
    closure, data = (squared(model), (X, y)) if takes_rows else (lambda: squared(model)(X, y), None)
    report = RobustNewton(model.parameters(), estimator=Mean()).minimize(closure, data=data)
    assert report.invalid_rows == 1
    assert_close(vector(model) * units / target, expected)


def test_a_fill_value_in_most_rows():
    model, (X, y) = linear(), regression()
    X[:160, 0] = 1e30
    report = RobustNewton(model.parameters(), estimator=Mean()).minimize(
        lambda: squared(model)(X, y)
    )
    assert report.invalid_rows == 160
    assert_close(vector(model), least_squares(X[160:], y[160:]))
