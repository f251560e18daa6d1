"""The Hessians of a large linear model are rough only while that does no harm."""

import pytest
import torch
import torch.nn.functional as F
from support import (
    DOUBLE,
    assert_close,
    examined,
    least_squares,
    linear,
    regression,
    squared,
    vector,
)

from torch_robust_newton import RobustNewton
from torch_robust_newton._problem.base import Local
from torch_robust_newton.estimators import Mean

ROWS, FEATURES = 8000, 140


def inexact_point(X, y):
    model = linear(FEATURES)
    point = examined(model.parameters(), squared(model), (X, y))
    assert point.problem.design.is_large
    return point


def error(point, X, weights):
    """The largest relative error of the Hessian's curvature in any direction."""
    A = F.pad(X, (0, 1), value=1)
    root = torch.linalg.cholesky(2 * A.T @ (weights[:, None] * A)).inverse()
    return (torch.linalg.eigvalsh(root @ point.hessian(weights) @ root.T) - 1).abs().max()


def test_a_hessian_follows_the_weights_of_a_few_rows_and_of_all():
    X, y = regression(ROWS, FEATURES)
    point, weights = inexact_point(X, y), torch.ones_like(y)
    assert 1e-10 < error(point, X, weights) < 1e-4
    for rows, value in [(slice(500), 0), (slice(300), 3), (slice(None), 0.5)]:
        weights[rows] = value
        assert error(point, X, weights) < 1e-4
    assert point.problem.tries_float32
    assert_close(error(point, X, 1.02 * weights), 0.02 / 1.02, 1e-4)  # the last one, reused


@pytest.mark.parametrize("case", ["collinear", "tiny", "huge"])
def test_features_that_float32_cannot_resolve_get_full_precision(case):
    X, y = regression(ROWS, FEATURES)
    X[:, 0] = {"collinear": X[:, 1] + 1e-3 * X[:, 0], "tiny": 1e-22 * X[:, 0]}.get(
        case, 1e20 * X[:, 0]
    )
    assert error(inexact_point(X, y), X, torch.ones_like(y)) < 1e-7


def cross_entropy(z, y, **options):
    return F.cross_entropy(z, y, reduction="none", **options)


@pytest.mark.parametrize("spread", [1, 300])
@pytest.mark.parametrize(
    "loss",
    [
        cross_entropy,
        lambda z, y: cross_entropy(z, y, weight=torch.arange(20.0).double(), label_smoothing=0.1),
        lambda z, y: cross_entropy(z / 2, y),
        lambda z, y: cross_entropy(z, y) ** 2,
        lambda z, y: (z - y[:, None]).square().sum(dim=1),
    ],
)
def test_products_with_many_outputs_are_those_of_autograd(loss, spread):
    z, moves = (spread * torch.randn(2, 100, 20, dtype=DOUBLE)).unbind()
    y = torch.randint(20, (100,))
    expected = torch.autograd.functional.hvp(lambda z: loss(z, y).sum(), z, moves)[1]
    assert_close(Local.of(lambda z: loss(z, y), z).times(moves), expected, 1e-9)


def test_the_fit_and_its_standard_errors_keep_full_precision():
    model, (X, y) = linear(FEATURES), regression(ROWS, FEATURES)
    optimizer = RobustNewton(model.parameters(), estimator=Mean())
    assert optimizer.minimize(squared(model), data=(X, y)).converged
    assert_close(vector(model), least_squares(X, y), 1e-10)
    A = F.pad(X, (0, 1), value=1)
    influence = torch.linalg.solve(A.T @ A, A.T) * (A @ vector(model) - y)
    expected = influence.norm(dim=1) * (ROWS / (ROWS - FEATURES - 1)) ** 0.5
    errors = optimizer.standard_errors(squared(model), data=(X, y))
    assert_close(torch.cat([part.flatten() for part in errors]) / expected, expected**0, 1e-9)


def test_the_bands_of_several_gram_matrices():
    X, y = regression(ROWS, FEATURES)
    A, weights = F.pad(X, (0, 1), value=1), torch.rand(ROWS, 2, dtype=DOUBLE)
    expected = torch.stack([A.T @ (column[:, None] * A) for column in weights.T])
    assert_close(inexact_point(X, y).problem.design.grams(weights), expected)
