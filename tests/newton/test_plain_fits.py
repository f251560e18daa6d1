"""With Mean() the optimizers find the maximum likelihood, as other libraries do."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from sklearn.linear_model import LogisticRegression
from support import DOUBLE, assert_close, least_squares, linear, regression, squared, vector

from benchmarks.problems import make
from torch_robust_newton import RobustGradientDescent, RobustNewton, RobustNewtonCG
from torch_robust_newton.estimators import Mean

NEWTONS = pytest.mark.parametrize("optimizer", [RobustNewton, RobustNewtonCG])


@NEWTONS
@pytest.mark.parametrize("family", ["linear", "logistic", "poisson"])
def test_the_fit_is_statsmodels(optimizer, family):
    problem = make(family)
    theta, report = problem.fit(optimizer, estimator=Mean())
    np.testing.assert_allclose(theta, problem.maximum_likelihood(), atol=1e-8, rtol=0)
    assert report.converged and report.weights is None
    assert len(report.history) == report.steps < 12


@NEWTONS
@pytest.mark.parametrize("weight_decay", [0, 0.05])
def test_softmax_is_scikit_learns(optimizer, weight_decay):
    X = torch.randn(300, 3, dtype=DOUBLE) + 2
    y = torch.multinomial((X @ torch.randn(3, 4, dtype=DOUBLE) / 3).softmax(dim=1), 1)[:, 0]
    model = linear(outputs=4)
    groups = [{"params": [model.weight], "weight_decay": weight_decay}, {"params": [model.bias]}]
    report = optimizer(groups, estimator=Mean()).minimize(
        lambda: F.cross_entropy(model(X), y, reduction="none")
    )
    strength = 1 / (300 * weight_decay) if weight_decay else np.inf
    reference = LogisticRegression(C=strength, tol=1e-12, max_iter=1000).fit(X, y)
    assert report.converged
    assert_close(model(X).softmax(dim=1), reference.predict_proba(X), 1e-6)


def test_step_returns_the_loss_before_it_with_the_weight_decay():
    (X, y), model = regression(), linear()
    before = squared(model)(X, y).mean() + 0.15 * vector(model).square().sum()
    optimizer = RobustNewton(model.parameters(), estimator=Mean(), weight_decay=0.3)
    loss = optimizer.step(squared(model), data=(X, y))
    assert loss.shape == () and not loss.requires_grad
    assert_close(loss, before)
    assert_close(vector(model), least_squares(X, y, 0.3))
    assert optimizer.report.history == [loss.item()]


def test_gradient_descent_is_sgd():
    (X, y), model, twin = regression(), linear(), linear()
    twin.load_state_dict(model.state_dict())
    ours = RobustGradientDescent(model.parameters(), 0.1, estimator=Mean(), weight_decay=0.2)
    theirs = torch.optim.SGD(twin.parameters(), 0.1, weight_decay=0.2)
    for _ in range(5):
        ours.step(squared(model), data=(X, y))
        theirs.zero_grad()
        squared(twin)(X, y).mean().backward()
        theirs.step()
    assert_close(vector(model), vector(twin))


def test_a_poisson_fit_from_far_above_is_reached_by_backtracking_or_said_to_overflow():
    problem = make("poisson", n=200, p=3)
    X, y, model = torch.tensor(problem.X), torch.tensor(problem.y), linear()

    def closure():
        return F.poisson_nll_loss(model(X)[:, 0], y, reduction="none")

    for bias in (-20, 20):
        model.bias.data.fill_(bias)
        assert RobustNewton(model.parameters(), estimator=Mean()).minimize(closure).converged
        assert_close(vector(model), problem.maximum_likelihood())
    model.bias.data.fill_(1000)
    with pytest.raises(ValueError, match="Start from smaller"):
        RobustNewton(model.parameters(), estimator=Mean()).step(closure)


def test_gradient_descent_does_not_take_small_features_for_convergence():
    X, y = regression(dtype=torch.float32)
    model = linear(dtype=torch.float32)
    optimizer = RobustGradientDescent(model.parameters(), 0.3, estimator=Mean())
    assert not optimizer.minimize(squared(model), data=(1e-5 * X, y)).converged
    assert optimizer.minimize(squared(model), data=(X, y)).converged
