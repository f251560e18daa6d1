"""The closures and models again, with sums in a new order on every call, as on a GPU."""

import pytest
import torch
import zoo
from support import (
    DOUBLE,
    assert_close,
    examined,
    jittered,
    least_squares,
    linear,
    regression,
    squared,
    vector,
)
from test_closures import SPELLINGS

from torch_robust_newton import RobustNewton
from torch_robust_newton._tools.process import twice_differentiable

pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit", "error::UserWarning")


@pytest.mark.parametrize("dtype", [torch.float32, DOUBLE])
@pytest.mark.parametrize("name", SPELLINGS)
def test_sums_in_any_order_leave_every_spelling_factored_even_at_a_perfect_fit(name, dtype):
    X, w = regression(dtype=dtype)[0], torch.tensor([1, 2, 3], dtype=dtype)
    X[:50] *= 1e4
    X[:50, 2] = -(X[:50, :2] @ w[:2]) / 3  # far rows whose output cancels
    features, targets = jittered(X), jittered(X @ w + 0.5)
    for scale in (0, 1):
        tensors = [(scale * t).requires_grad_() for t in (w, w.new_full((1,), 0.5))]
        point = examined(tensors, lambda t=tensors: SPELLINGS[name](features(), targets(), *t))
        assert point.problem.is_linear


def test_sums_in_any_order_do_not_cost_the_robustness():
    (X, y), model = regression(bad=40, dtype=torch.float32), linear(dtype=torch.float32)
    X[:40] *= 10
    features = jittered(X)
    report = RobustNewton(model.parameters()).minimize(lambda: squared(model)(features(), y))
    assert report.converged
    assert_close(vector(model), least_squares(X[40:], y[40:]), 0.01)


@pytest.mark.parametrize("name", [n for n, entry in zoo.MODELS.items() if entry[1] is zoo.TABLE])
def test_sums_in_any_order_change_neither_the_route_nor_the_outputs_found(name):
    model, X = zoo.build(name)
    model, X, y = model.float(), X.float(), torch.randn(len(X))
    found = []
    for features in (lambda: X, jittered(X)):
        with twice_differentiable(X.device):
            point = examined(model.parameters(), lambda f=features: squared(model)(f(), y))
        found.append((point.problem.is_linear, all(getattr(point.problem, "cuts", []))))
    assert found[0] == found[1] and found[1][1]
