"""Hard starts are overcome, and what cannot be is said truly."""

import numpy as np
import pytest
import statsmodels.api as sm
import torch
import torch.nn.functional as F
from support import DOUBLE, assert_close, classification, linear, logistic, regression, squared
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode
from watchers import Largest

from torch_robust_newton import RobustAdamW, RobustGradientDescent, RobustNewton, RobustNewtonCG
from torch_robust_newton.estimators import Mean


@pytest.mark.parametrize("dtype", [torch.float32, DOUBLE])
@pytest.mark.parametrize("kind", [RobustNewton, RobustNewtonCG])
def test_the_plain_fit_gets_out_of_a_saturated_start(kind, dtype):
    X, y = classification(500)
    X = X * torch.tensor([2, 15, 1]) + torch.tensor([2005, 45, 0])
    expected = sm.Logit(y.numpy(), sm.add_constant(X.numpy())).fit(disp=0).params[1:]
    for _ in range(12):
        model = linear(dtype=dtype)
        optimizer = kind(model.parameters(), estimator=Mean())
        assert optimizer.minimize(logistic(model), data=(X.to(dtype), y.to(dtype))).converged
        assert_close(model.weight[0], expected, 2e-3)


def test_a_separated_category_is_named_and_has_no_finite_error():
    X, y = classification(600)
    X[:, 1] = torch.arange(600) % 10 == 0
    y, model = y * (1 - X[:, 1]), linear()
    optimizer = RobustNewton(model.parameters())
    with pytest.warns(UserWarning, match="separable.*those of column 1\\.$"):
        optimizer.minimize(logistic(model), data=(X, y))
    errors = optimizer.standard_errors(logistic(model), data=(X, y))[0][0]
    others = X[:, 1] == 0
    expected = sm.Logit(y[others].numpy(), np.c_[X[others][:, ::2], np.ones(540)])
    assert errors[1] == torch.inf
    assert_close(errors[::2], expected.fit(disp=0, cov_type="HC0").bse[:2], 1e-3)


def test_a_frozen_coordinate_has_an_error_of_nan():
    (X, y), level = classification(), torch.randint(3, (300,))
    table, model = nn.Embedding(3, 1, padding_idx=0, dtype=DOUBLE), linear()
    optimizer = RobustNewton([table.weight, *model.parameters()])

    def closure():
        return logistic(lambda X: model(X) + table(level))(X, y)

    optimizer.minimize(closure)
    assert optimizer.standard_errors(closure)[0][:, 0].isnan().tolist() == [True, False, False]


class Probabilities(TorchDispatchMode):
    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if (
            func is torch.ops.aten.binary_cross_entropy.default
            and not (args[0].clamp(0, 1) == args[0]).all()
        ):
            pytest.fail("on CUDA, this would end the process")
        return func(*args, **(kwargs or {}))


def test_a_probe_keeps_within_the_domain_of_a_loss():
    X = torch.randn(500, 2, dtype=DOUBLE)
    y = torch.bernoulli(0.2 + 0.8 * (3 * X[:, 0] - 2 * X[:, 1]).sigmoid())
    fits = [X.new_tensor([0.1, 0.1, -1]).requires_grad_() for _ in range(2)]
    for b, estimator in zip(fits, (None, Mean())):

        def closure(b=b):
            chances = torch.lerp(b[2].sigmoid(), X.new_ones(()), (X @ b[:2]).sigmoid())
            return F.binary_cross_entropy(chances, y, reduction="none")

        with Probabilities():
            assert RobustNewton([b], estimator=estimator).minimize(closure).converged
    assert_close(*fits, 1e-4)


def test_a_diverging_run_is_told_to_lower_its_lr():
    model = linear()
    optimizer = RobustGradientDescent(model.parameters(), lr=5.0)
    with pytest.warns(UserWarning, match="raise the robust loss. Lower lr") as caught:
        report = optimizer.minimize(squared(model), data=regression(), max_steps=5)
    assert "Raise max_steps" not in str(caught[0].message) and "Lower lr" in report.reason


def test_adamw_refuses_losses_from_before_the_step():
    model = linear()
    losses = squared(model)(*regression())
    with pytest.raises(ValueError, match="inside the closure"):
        RobustAdamW(model.parameters()).step(lambda: losses)


def test_a_gradient_step_on_a_network_calls_the_closure_twice():
    model, calls = nn.Sequential(nn.Linear(5, 8), nn.ReLU(), nn.Linear(8, 3)), []
    optimizer = RobustGradientDescent(model.parameters(), lr=0.1)

    def closure(X):
        calls.append(1)
        return F.cross_entropy(model(X), X[:, :3].argmax(dim=1), reduction="none")

    for X in torch.randn(2, 64, 5):
        calls.clear()
        optimizer.step(closure, data=X)
    assert len(calls) == 2


def test_a_softmax_holds_no_curvature_for_each_row_and_pair_of_classes():
    X, model = torch.randn(6000, 1, dtype=DOUBLE), linear(1, 30)
    y = torch.multinomial((X @ torch.randn(1, 30, dtype=DOUBLE) / 2).softmax(dim=1), 1)[:, 0]
    optimizer = RobustNewton(model.parameters(), estimator=Mean())

    def closure():
        return F.cross_entropy(model(X), y, reduction="none")

    with Largest() as largest:
        optimizer.minimize(closure)
        optimizer.standard_errors(closure)
    assert largest.cells <= 6000 * 30 * 2
