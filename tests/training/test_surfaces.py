"""Small networks on all their rows: as accurate as Levenberg-Marquardt, and no slave to noise."""

import math

import pytest
import torch
from support import DOUBLE, assert_close, examined, row_derivatives, squared, vector
from torch import nn

from torch_robust_newton import RobustNewton, RobustNewtonCG
from torch_robust_newton._closure import nonlinear
from torch_robust_newton.estimators import Mean
from torch_robust_newton.nn import RobustMSELoss

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:Stopped at max_steps")


def mlp(inputs, *hidden, outputs=1):
    layers = [f for a, b in zip((inputs, *hidden), hidden) for f in (nn.Linear(a, b), nn.Tanh())]
    return nn.Sequential(*layers, nn.Linear(hidden[-1], outputs)).double()


def bump(X):
    return X[:, 0] + 3 * torch.exp(-10 * (X - 0.5).square().sum(dim=1))


def fitted(model, function, rows, noise, bad=0, kind=RobustNewton):
    """The report, and the error against the true function on new rows."""
    X = 3.4 * torch.rand(rows + 1000, model[0].in_features, dtype=DOUBLE) - 1.7
    y = function(X[:rows]) + noise * torch.randn(rows) + 3 * (torch.arange(rows) < bad)
    report = kind(model.parameters()).minimize(squared(model), data=(X[:rows], y))
    return report, squared(model)(X[rows:], function(X[rows:])).mean().sqrt()


@pytest.mark.parametrize("bad", [0, 120])
def test_a_narrow_bump_is_learned_to_the_noise_and_scattered_errors_are_not(bad):
    report, error = fitted(mlp(2, 12, 12), bump, 800, 0.002, bad)
    assert error < 0.006
    assert not report.weights[:bad].any() and report.weights[bad:].mean() > 0.99


@pytest.mark.parametrize("kind", [RobustNewton, RobustNewtonCG])
def test_a_clean_peak_is_not_set_aside(kind):
    report, error = fitted(mlp(1, 20), lambda X: 4 * torch.sinc(5 * X[:, 0]), 500, 0.1, kind=kind)
    assert error < 0.2 and report.weights.min() == 1


def test_with_more_parameters_than_rows_the_fit_ends_before_it_follows_the_noise():
    report, error = fitted(mlp(2, 30, 30), lambda X: X[:, 0] * X[:, 1].sin(), 300, 0.05)
    assert report.converged and error < 0.03


def test_nothing_jumps_where_the_jacobian_no_longer_fits(monkeypatch):
    errors = []
    for cells in (2**25, 0):
        monkeypatch.setattr(nonlinear, "MAX_JACOBIAN_CELLS", cells)
        torch.manual_seed(0)
        errors.append(fitted(mlp(2, 12, 12), bump, 800, 0.05, bad=80)[1])
    assert 1 / 1.5 < errors[0] / errors[1] < 1.5


@pytest.mark.parametrize("outputs", [1, 2])
@pytest.mark.parametrize("rows", [10, 100])
def test_a_step_is_levenberg_marquardts_on_either_side_of_the_jacobian(rows, outputs):
    model, X = mlp(3, 12, outputs=outputs), torch.randn(rows, 3, dtype=DOUBLE)
    Y, before = torch.randn(rows, outputs, dtype=DOUBLE), vector(model)
    J = row_derivatives(model(X), list(model.parameters()), before)[0]
    residuals = (model(X) - Y).flatten().detach()
    RobustNewton(model.parameters(), estimator=Mean()).step(lambda: (model(X) - Y).square().sum(1))
    # For some damping, (JᵀJ + damping) step = -Jᵀr.
    step = vector(model) - before
    left = -J.T @ (residuals + J @ step)
    assert left @ step > 0
    assert_close(left, (left @ step) / (step @ step) * step)


def test_the_jacobian_of_a_closure_that_captures_its_rows_comes_from_vmap(monkeypatch):
    model, X = mlp(3, 12, outputs=2), torch.randn(50, 3, dtype=DOUBLE)
    point = examined(model.parameters(), lambda: (model(X).view(50, 2) - X[:, :2]).square().sum(1))
    expected = row_derivatives(model(X), list(model.parameters()), point.theta)[0]
    monkeypatch.setattr("torch_robust_newton._closure.per_row.on_basis", None)
    assert_close(point.jacobian.flatten(0, 1), expected)


@pytest.mark.parametrize("kind", [RobustNewton, RobustNewtonCG])
def test_a_differential_equation_is_solved_at_all_its_points(kind):
    model, t = mlp(1, 16, 16), torch.linspace(0, 1, 60, dtype=DOUBLE)[:, None].requires_grad_()

    def losses():
        (slope,) = torch.autograd.grad(model(t).sum(), t, create_graph=True)
        start = model(t.new_zeros(1, 1)) - 1
        return torch.cat([slope - 2 * math.pi * torch.cos(2 * math.pi * t), start])[:, 0] ** 2

    kind(model.parameters()).minimize(losses, max_steps=60)
    assert_close(model(t), torch.sin(2 * math.pi * t) + 1, 0.02)


def test_a_loss_module_in_a_newton_closure_is_refused_by_name():
    model, X, criterion = (
        mlp(2, 4),
        torch.randn(50, 2, dtype=DOUBLE),
        RobustMSELoss(reduction="none"),
    )
    with pytest.raises(ValueError, match="RobustMSELoss.*torch's own loss"):
        RobustNewton(model.parameters()).step(lambda: criterion(model(X), X[:, :1]))
