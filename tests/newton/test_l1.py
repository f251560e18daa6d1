"""The L1 penalty, against scikit-learn's Lasso and the conditions for a minimum."""

import copy
import re
import runpy
import sys

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from sklearn.linear_model import ElasticNet, Lasso
from support import (
    DOUBLE,
    ROOT,
    assert_close,
    linear,
    logistic,
    network,
    regression,
    squared,
    vector,
)
from watchers import Largest

from torch_robust_newton import RobustGradientDescent, RobustNewton, RobustNewtonCG
from torch_robust_newton.estimators import Mean, TrimmedMean

pytestmark = pytest.mark.filterwarnings("ignore:Sparse")
newtons = pytest.mark.parametrize("optimizer", [RobustNewton, RobustNewtonCG])


def draw(n=100, p=20, effects=4):
    X = torch.randn(n, p, dtype=DOUBLE)
    return X, 2 * X[:, :effects].sum(dim=1) + 3 + torch.randn(n, dtype=DOUBLE)


def groups(model, **options):
    """With a free intercept."""
    return [{"params": [model.weight], **options}, {"params": [model.bias]}]


def assert_is_like(model, reference, tolerance=1e-6):
    assert_close(vector(model), np.append(reference.coef_, reference.intercept_), tolerance)
    assert (model.weight[0] == 0).tolist() == (reference.coef_ == 0).tolist()


def assert_is_minimum(loss, tensors, l1, tolerance=1e-7):
    """The slope is -l1 · sign(θ) off zero, and at most l1 in size at zero."""
    for tensor, slope, strength in zip(tensors, torch.autograd.grad(loss, tensors), l1):
        excess = torch.where(tensor == 0, slope.abs() - strength, slope + strength * tensor.sign())
        assert excess.max() < tolerance and excess.where(tensor != 0, 0).min() > -tolerance


@newtons
@pytest.mark.parametrize("design", ["tall", "wide", "correlated", "off centre", "sparse"])
def test_the_plain_fit_is_the_lasso(optimizer, design):
    X, y = draw(p=200 if design == "wide" else 20)
    X = {"correlated": X / 5 + X[:, :1], "off centre": X + 2000}.get(design, X)
    X = X * (X.abs() > 1) if design == "sparse" else X
    model, data = linear(X.shape[1]), (X.to_sparse() if design == "sparse" else X, y)
    fit = optimizer(groups(model, l1=0.2), estimator=Mean(), chunk_size=60)
    assert fit.minimize(squared(model), data=data).converged
    assert_is_like(model, Lasso(0.1, tol=1e-14, max_iter=10**5).fit(X, y))


@pytest.mark.parametrize("bias_lr", [1, 0.5])
@pytest.mark.parametrize(
    "optimizer, lr", [(RobustNewton, 1), (RobustNewtonCG, 0.7), (RobustGradientDescent, 0.3)]
)
def test_with_weight_decay_and_sample_weights_it_is_the_elastic_net(optimizer, lr, bias_lr):
    (X, y), model, given = draw(), linear(20), torch.rand(100, dtype=DOUBLE)
    fit = optimizer(groups(model, l1=0.3, weight_decay=0.1), lr, estimator=Mean())
    fit.param_groups[1]["lr"] *= bias_lr
    assert fit.minimize(squared(model), data=(X, y), sample_weight=given, max_steps=500).converged
    assert_is_like(model, ElasticNet(alpha=0.2, l1_ratio=0.75, tol=1e-14).fit(X, y, given))


@newtons
@pytest.mark.parametrize("offset", [0, 30])
def test_an_intercept_is_penalized_like_any_other_parameter(optimizer, offset):
    (X, y), model = draw(), linear(20)
    X, y = X + offset, y - 3
    optimizer(model.parameters(), estimator=Mean(), l1=0.5).minimize(squared(model), data=(X, y))
    assert_is_minimum(squared(model)(X, y).mean(), [model.weight, model.bias], [0.5, 0.5], 1e-6)


@newtons
@pytest.mark.parametrize("classes", [2, 3, 4])
def test_logistic_and_softmax(optimizer, classes):
    X, model = draw()[0], linear(20, 1 if classes == 2 else classes)
    y = (X[:, :classes] + torch.randn(100, classes)).argmax(dim=1)

    def closure():
        if classes == 2:
            return logistic(model)(X, y.double())
        return F.cross_entropy(model(X), y, reduction="none")

    assert optimizer(groups(model, l1=0.03), estimator=Mean()).minimize(closure).converged
    assert_is_minimum(closure().mean(), [model.weight, model.bias], [0.03, 0])
    assert 0.2 < (model.weight == 0).double().mean() < 0.95


@newtons
def test_float32(optimizer):
    (X, y), model = draw(), linear(20, dtype=torch.float32)
    fit = optimizer(groups(model, l1=0.2), estimator=Mean())
    assert fit.minimize(squared(model), data=(X.float(), y.float())).converged
    assert_is_like(model, Lasso(0.1, tol=1e-12).fit(X, y), 1e-4)


@newtons
def test_a_curve(optimizer):
    x = torch.linspace(0, 4, 100, dtype=DOUBLE)
    y = 3 * (-x).exp() + 0.05 * torch.randn_like(x)
    shape, trend = x.new_tensor([1.0, 2.0]).requires_grad_(), x.new_ones(2).requires_grad_()

    def closure():
        return (shape[0] * (-shape[1] * x).exp() + trend[0] + trend[1] * x - y) ** 2

    fit = optimizer([{"params": [shape]}, {"params": [trend], "l1": 0.1}], estimator=Mean())
    assert fit.minimize(closure).converged and not trend.any()
    assert_is_minimum(closure().mean(), [shape, trend], [0, 0.1], 1e-6)


def test_gradient_descent_takes_the_proximal_step_on_a_network():
    (X, y), model = regression(), network()
    slopes = torch.autograd.grad(squared(model)(X, y).mean(), list(model.parameters()))
    expected = F.softshrink(vector(model) - 0.1 * torch.cat([s.flatten() for s in slopes]), 0.2)
    fit = RobustGradientDescent(model.parameters(), 0.1, estimator=Mean(), l1=2.0)
    fit.step(squared(model), data=(X, y))
    assert_close(vector(model), expected)
    assert torch.equal(vector(model) == 0, expected == 0) and (expected == 0).any()


@pytest.mark.filterwarnings("ignore:The rows that were set aside could be a real group")
def test_the_default_is_as_good_as_a_lasso_on_the_clean_rows():
    (X, y), model = draw(200, 500, effects=10), linear(500)
    y[:20] += 20
    report = RobustNewton(groups(model, l1=0.3)).minimize(squared(model), data=(X, y))
    truth, clean = 2.0 * (np.arange(500) < 10), Lasso(0.15).fit(X[20:], y[20:])
    assert report.converged and report.weights[:20].max() < 0.5
    error = np.linalg.norm(model.weight[0].detach().numpy() - truth)
    assert error < 1.3 * np.linalg.norm(clean.coef_ - truth)


def test_the_example_finds_wrong_labels(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["example"])
    runpy.run_path(str(ROOT / "examples/sparse_logistic.py"), run_name="__main__")
    numbers = [float(number) for number in re.findall(r"[\d.]+", capsys.readouterr().out)]
    plain, _, robust, _, clean, _, found, wrong, others = numbers
    assert robust - clean < (plain - clean) / 3
    assert found > 2 * wrong / 3 and wrong - found + others < 0.4 * wrong


def test_conjugate_gradients_form_no_square_matrix():
    (X, y), model = draw(40, 3000), linear(3000)
    with Largest() as largest:
        RobustNewtonCG(groups(model, l1=1.0), estimator=Mean()).minimize(
            squared(model), data=(X, y)
        )
    assert largest.cells < 10 * X.numel()
    assert_is_like(model, Lasso(0.5, tol=1e-14, max_iter=10**5).fit(X, y))


def test_standard_errors_are_those_of_the_nonzero_coefficients():
    (X, y), model = draw(), linear(20)
    fit = RobustNewton(groups(model, l1=0.5), estimator=Mean())
    fit.minimize(squared(model), data=(X + 5, y))
    errors = torch.cat([e.flatten() for e in fit.standard_errors(squared(model), data=(X + 5, y))])
    active, design = vector(model) != 0, F.pad(X + 5, (0, 1), value=1)
    assert torch.equal(errors.isnan(), ~active) and not active.all()
    A, residuals = design[:, active], y - design @ vector(model)
    bread, meat = torch.linalg.inv(A.T @ A), (A * residuals[:, None]).T.cov(correction=0) * 100
    assert_close(errors[active], ((bread @ meat @ bread).diag() * 100 / (100 - A.shape[1])).sqrt())


def test_a_penalty_that_drops_everything():
    (X, y), model = draw(), linear(20)
    fit = RobustNewton(model.parameters(), l1=100.0)
    assert fit.minimize(squared(model), data=(X, y)).converged and not vector(model).any()
    assert all(e.isnan().all() for e in fit.standard_errors(squared(model), data=(X, y)))


def test_a_checkpoint_carries_l1_and_an_older_one_has_none():
    saved = RobustNewton(linear().parameters(), l1=0.5).state_dict()
    older = copy.deepcopy(saved)
    del older["param_groups"][0]["l1"]
    for checkpoint, l1 in ((saved, 0.5), (older, 0)):
        fit = RobustNewton(linear().parameters(), l1=0.1)
        fit.load_state_dict(checkpoint)
        assert fit.param_groups[0]["l1"] == l1


@pytest.mark.parametrize(
    "options, message",
    [
        ({"l1": -1}, "l1 must be"),
        ({"estimator": TrimmedMean(0.1)}, "l1.*TrimmedMean"),
        ({"hessian_estimator": TrimmedMean(0.1)}, "l1.*hessian_estimator"),
        ({"finite_difference": 1e-6}, "l1.*finite_difference"),
    ],
)
def test_what_cannot_take_it_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        RobustNewtonCG(linear().parameters(), **{"l1": 0.1} | options)


def test_newton_steps_on_a_network_are_refused():
    model = torch.nn.Sequential(linear(3, 40), torch.nn.Tanh(), linear(40))
    before = vector(model)
    with pytest.raises(ValueError, match="l1.*network.*RobustGradientDescent"):
        RobustNewtonCG(model.parameters(), l1=0.1).step(squared(model), data=regression())
    assert torch.equal(vector(model), before)
