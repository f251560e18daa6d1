"""A value that torch.distributions reject is no error, unless the user chose it."""

from functools import partial

import pytest
import torch
from scipy.optimize import minimize
from support import DOUBLE, assert_close, examined, regression
from test_closures import weight_and_bias

from torch_robust_newton import RobustNewton
from torch_robust_newton.estimators import Mean


def test_a_distribution_that_rejects_the_probes_is_fitted():
    X, (w, b) = regression()[0] / 4, weight_and_bias()
    y = torch.distributions.Weibull(X.sum(dim=1).exp(), 2.0).sample()

    def losses(w, b):
        return -torch.distributions.Weibull((X @ w).exp(), b.exp(), True).log_prob(y)

    RobustNewton([w, b], estimator=Mean()).minimize(lambda: losses(w, b))
    expected = minimize(lambda theta: losses(*torch.tensor(theta).split(3)).mean(), [0] * 4).x
    assert_close(torch.cat([w, b]), expected, 1e-3)


def test_rejected_outputs_spoil_their_own_rows_alone():
    X, w = torch.ones(4, 1, dtype=DOUBLE), torch.ones(1, dtype=DOUBLE, requires_grad=True)
    law = partial(torch.distributions.Poisson, validate_args=True)
    point = examined([w], lambda: -law(X @ w).log_prob(0 * X[:, 0]))
    rates = torch.tensor([[1.0], [-1.0], [2.0], [3.0]], dtype=DOUBLE)
    assert point.problem.loss_fn(rates).nan_to_num(99).tolist() == [1, 99, 2, 3]


def test_a_fit_goes_on_where_rows_that_it_set_aside_fail_validation():
    X, w = 1 + torch.rand(500, 2, dtype=DOUBLE), torch.ones(2, dtype=DOUBLE, requires_grad=True)
    y = torch.poisson(X @ X.new_tensor([40, -10]))
    X[:20], y[:20] = X.new_tensor([1, 10]), 0
    optimizer = RobustNewton([w])

    def closure():
        return -torch.distributions.Poisson(X @ w, validate_args=True).log_prob(y)

    optimizer.minimize(closure)
    assert (X[:20] @ w < 0).all()
    assert not optimizer.minimize(closure).weights[:20].any()
    assert_close(w, [40.0, -10.0], 0.1)
    y[-1] = -1
    with pytest.raises(ValueError, match="within the support"):
        optimizer.step(closure)
    y[-1], w.data = 1, -w.data
    with pytest.raises(ValueError, match="parameter rate"):
        optimizer.step(closure)
