"""Whichever form a product takes, it is NumPy's."""

import pytest
import torch
from numpy.testing import assert_allclose

from torch_robust_newton._tools.products import linear, product


@pytest.mark.parametrize("rows", [0, 7, 30_000])
@pytest.mark.parametrize("outputs", [1, 3, 40])
def test_products_of_any_size(rows, outputs):
    X, slopes, bias, weights = (
        torch.randn(shape, dtype=torch.float64)
        for shape in [(rows, 40), (outputs, 40), (outputs,), (rows, outputs)]
    )
    forward, backward = X.numpy() @ slopes.numpy().T, weights.numpy().T @ X.numpy()
    assert_allclose(linear(X, slopes, bias), forward + bias.numpy(), atol=1e-9)
    assert_allclose(product(X, slopes.T), forward, atol=1e-9)
    assert_allclose(product(weights.T, X), backward, atol=1e-9)
