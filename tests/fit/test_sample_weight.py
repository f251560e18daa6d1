"""Sample weights say how much a row counts, and nothing of whether it is bad."""

import numpy as np
import pytest
import statsmodels.api as sm
import torch
import torch.nn.functional as F
from support import (
    DOUBLE,
    assert_close,
    assert_same_state,
    classification,
    linear,
    logistic,
    network,
    regression,
    squared,
    vector,
)

from torch_robust_newton import RobustGradientDescent, RobustNewton, RobustNewtonCG
from torch_robust_newton.estimators import Mean, MedianOfMeans, TrimmedMean


def fit(X, y, given, loss=squared, optimizer=RobustNewton, **options):
    """The parameters, their standard errors, and the report."""
    model = linear(X.shape[1])
    solver, rows = (
        optimizer(model.parameters(), **options),
        {"data": (X, y), "sample_weight": given},
    )
    report = solver.minimize(loss(model), max_steps=300, **rows)
    assert report.converged
    errors = torch.cat([e.flatten() for e in solver.standard_errors(loss(model), **rows)])
    return vector(model), errors, report


def with_ones(X):
    return F.pad(X, (0, 1), value=1).numpy()


def poisson(model):
    return lambda X, y: F.poisson_nll_loss(model(X)[:, 0], y, reduction="none")


@pytest.mark.parametrize("chunk_size", [None, 70])
@pytest.mark.parametrize(
    "optimizer, lr", [(RobustNewton, 1), (RobustNewtonCG, 1), (RobustGradientDescent, 0.3)]
)
def test_the_plain_fit_is_weighted_least_squares(optimizer, lr, chunk_size):
    (X, y), given = regression(), np.random.default_rng(0).lognormal(size=200)
    options = {"lr": lr, "estimator": Mean(), "chunk_size": chunk_size}
    theta, errors, _ = fit(X, y, given, squared, optimizer, **options)
    reference = sm.WLS(y.numpy(), with_ones(X), given).fit(cov_type="HC1")
    assert_close(theta, reference.params, 1e-7)
    assert_close(errors, reference.bse)


@pytest.mark.parametrize(
    "estimator, bad, tolerance", [(Mean(), 0, 1e-7), (None, 0, 1e-3), (None, 50, 1e-3)]
)
def test_a_rate_weighted_by_its_exposure(estimator, bad, tolerance):
    X, exposure = torch.randn(500, 2, dtype=DOUBLE), (1.5 * torch.randn(500, dtype=DOUBLE)).exp()
    counts = torch.poisson(exposure * (X @ X.new_tensor([0.5, -0.3]) + 0.5).exp())
    counts[:bad] += (100 * exposure[:bad]).ceil() + 50
    theta, errors, _ = fit(X, counts / exposure, exposure, poisson, estimator=estimator)
    reference = sm.GLM(
        counts[bad:].numpy(),
        with_ones(X[bad:]),
        sm.families.Poisson(),
        exposure=exposure[bad:].numpy(),
    ).fit(cov_type="HC0")
    assert_close(theta, reference.params, tolerance)
    assert_close(errors / torch.tensor(reference.bse), torch.ones(3), 0.02)


@pytest.mark.parametrize("size", [30, 1e4])
def test_a_large_weight_neither_condemns_a_good_row_nor_saves_a_bad_one(size):
    (X, y), given = regression(bad=20), torch.ones(200, dtype=DOUBLE)
    given[:3] = given[100:110] = size
    theta, _, report = fit(X, y, given)
    assert report.weights[:20].max() < 0.01 and report.weights[20:].min() > 0.5
    reference = sm.WLS(y[20:].numpy(), with_ones(X[20:]), given[20:].numpy()).fit()
    assert_close(theta, reference.params, 2e-3)


@pytest.mark.parametrize("size", [30, 1e4])
@pytest.mark.filterwarnings("ignore:The rows that were set aside could be a real group")
def test_the_same_for_labels(size):
    (X, y), given = classification(600), torch.ones(600, dtype=DOUBLE)
    X[:30], y[:30] = X[:30] + 6, 0
    given[:3] = given[100:200] = size
    theta, _, report = fit(X, y, given, logistic)
    assert report.weights[:30].max() < 0.01 and report.weights[100:200].min() > 0.5
    rows = y[30:].numpy(), with_ones(X[30:]), sm.families.Binomial()
    assert_close(theta, sm.GLM(*rows, var_weights=given[30:].numpy()).fit().params, 0.02)


@pytest.mark.parametrize("chunk_size", [None, 70])
def test_a_weight_of_zero_drops_the_row_and_only_ratios_matter(chunk_size):
    (X, y), given = regression(bad=20), torch.arange(200) % 3
    y[given == 0], kept = 5.0, given > 0
    theta, errors, report = fit(X, y, given, chunk_size=chunk_size)
    expected = fit(X[kept], y[kept], 1e-30 * given[kept].double())
    assert_close(theta, expected[0])
    assert_close(errors, expected[1])
    assert_close(report.weights[kept], expected[2].weights, 1e-6)
    assert not report.weights[~kept].any() and report.invalid_rows == 0


@pytest.mark.parametrize("make", [linear, network])
def test_a_step_without_data_follows_the_weighted_gradient(make):
    (X, y), model, given = regression(), make(), torch.arange(200.0) % 3
    loss = squared(model)(X, y) @ given.double() / given.sum()
    slope = torch.cat([g.flatten() for g in torch.autograd.grad(loss, list(model.parameters()))])
    expected = vector(model) - 0.1 * slope
    optimizer = RobustGradientDescent(model.parameters(), 0.1, estimator=Mean())
    assert_close(optimizer.step(lambda: squared(model)(X, y), sample_weight=given), loss)
    assert_close(vector(model), expected)


@pytest.mark.parametrize(
    "given, options, message",
    [
        ([-1.0] + [1.0] * 199, {}, "not negative"),
        ([np.nan] + [1.0] * 199, {}, "finite"),
        ([np.inf] + [1.0] * 199, {}, "finite"),
        (np.zeros(200), {}, "is zero"),
        (np.ones(199), {}, "each of the 200 rows"),
        (np.ones((200, 2)), {}, "each of the 200 rows"),
        ("heavy", {}, "array of numbers"),
        (np.ones(200), {"estimator": MedianOfMeans()}, "MedianOfMeans.*sample_weight"),
        (np.ones(200), {"hessian_estimator": TrimmedMean(0.1)}, "TrimmedMean.*sample_weight"),
    ],
)
def test_what_cannot_be_weighted_is_named_and_changes_nothing(given, options, message):
    model = linear()
    optimizer = RobustNewton(model.parameters(), **options)
    before, state = vector(model), optimizer.state_dict()
    with pytest.raises((TypeError, ValueError), match=message):
        optimizer.step(squared(model), data=regression(), sample_weight=given)
    assert torch.equal(vector(model), before)
    assert_same_state(optimizer.state_dict(), state)
