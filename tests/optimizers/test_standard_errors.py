"""Standard errors, against statsmodels and dense autograd."""

from copy import deepcopy

import numpy as np
import pytest
import statsmodels.api as sm
import torch
import torch.nn.functional as F
from support import assert_same_state
from torch import nn
from torch.testing import assert_close

from torch_robust_newton import RobustNewton, RobustNewtonCG
from torch_robust_newton.estimators import AgnosticMean, Mean, MedianOfMeans, TrimmedMean

TRUTH = torch.tensor([0.8, -0.5, 0.3, 0.2], dtype=torch.float64)
LOSSES = {
    "linear": F.mse_loss,
    "logistic": F.binary_cross_entropy_with_logits,
    "poisson": F.poisson_nll_loss,
}
FAMILIES = {
    "linear": sm.families.Gaussian,
    "logistic": sm.families.Binomial,
    "poisson": sm.families.Poisson,
}


@pytest.fixture(autouse=True)
def seed():
    torch.manual_seed(0)


def test_a_row_near_the_cutoff_leaves_the_errors_of_a_small_sample_finite():
    for shift in torch.linspace(4, 7, 13):
        torch.manual_seed(0)
        (X, y), model = draw(n=60), nn.Linear(3, 1).double()
        X[0] = 2.0
        y[0], y[1:6] = X[0] @ TRUTH[:3] + shift, y[1:6] + 30
        optimizer = RobustNewton(model.parameters())
        rows = {"closure": lambda X, y, f=model: (f(X)[:, 0] - y) ** 2, "data": (X, y)}
        optimizer.minimize(**rows)
        assert optimizer.standard_errors(**rows)[0].isfinite().all()


def draw(kind="linear", n=300):
    X = torch.randn(n, 3, dtype=torch.float64)
    signal = X @ TRUTH[:3] + TRUTH[3]
    if kind == "linear":
        return X, signal + torch.randn_like(signal)
    return X, signal.sigmoid().bernoulli() if kind == "logistic" else torch.poisson(signal.exp())


def prepare(X, y, kind="linear", solver=RobustNewton, **options):
    model = nn.Linear(X.shape[1], 1, dtype=X.dtype)
    nn.init.zeros_(model.weight)  # or a feature in large units would overflow a Poisson loss
    optimizer = solver(model.parameters(), **options)
    return model, optimizer, lambda: LOSSES[kind](model(X)[:, 0], y, reduction="none")


def flat(tensors):
    return torch.cat([tensor.detach().flatten() for tensor in tensors])


def fitted_errors(optimizer, closure, **options):
    assert optimizer.minimize(closure, **options).converged
    return flat(optimizer.standard_errors(closure, **options))


def errors_of(X, y, kind="linear", **options):
    return fitted_errors(*prepare(X, y, kind, **options)[1:])


def hc0(X, y, kind="linear", offset=None):
    """statsmodels' errors with the correction for degrees of freedom, the intercept's last."""
    design = sm.add_constant(X.numpy(), prepend=False)
    result = sm.GLM(y.numpy(), design, FAMILIES[kind](), offset=offset).fit(cov_type="HC0")
    return torch.from_numpy(result.bse) * (len(X) / (len(X) - design.shape[1])) ** 0.5


def dense_sandwich(losses, theta):
    gradients = torch.func.jacfwd(losses)(theta)
    inverse = torch.linalg.inv(torch.func.hessian(lambda t: losses(t).sum())(theta))
    n, p = gradients.shape
    return ((inverse @ gradients.T.cov(correction=0) @ inverse).diagonal() * n**2 / (n - p)).sqrt()


@pytest.mark.parametrize("solver", [RobustNewton, RobustNewtonCG])
@pytest.mark.parametrize("kind", LOSSES)
def test_plain_mean_gives_the_errors_of_statsmodels(kind, solver):
    X, y = draw(kind)
    X = X * torch.tensor([1e-2, 1, 1e3]) + torch.tensor([0, 50, 0])
    found = errors_of(X, y, kind, solver=solver, estimator=Mean())
    assert_close(found, hc0(X, y, kind), rtol=1e-5, atol=0)


def test_float32_agrees_with_float64():
    X, y = draw()
    assert_close(errors_of(X.float(), y.float()), errors_of(X, y).float(), rtol=1e-3, atol=0)


def test_outliers_leave_the_errors_of_the_clean_rows():
    X, y = draw(n=1000)
    y[:100] += 50
    assert_close(errors_of(X, y), hc0(X[100:], y[100:]), rtol=0.05, atol=0)


def test_chunks_and_nan_rows():
    X, y = draw()
    X[:5, 0] = torch.nan
    model, optimizer, _ = prepare(X, y, estimator=Mean(), chunk_size=64)
    found = fitted_errors(optimizer, lambda X, y: (model(X)[:, 0] - y) ** 2, data=(X, y))
    assert_close(found, hc0(X[5:], y[5:]))


def test_weight_decay():
    X, y = draw()
    model, optimizer, closure = prepare(X, y, estimator=Mean(), weight_decay=0.5)
    found = fitted_errors(optimizer, closure)
    expected = dense_sandwich(
        lambda t: (X @ t[:3] + t[3] - y) ** 2 + 0.25 * t @ t, flat(model.parameters())
    )
    assert_close(found, expected)


def test_softmax_errors_are_those_of_centred_coefficients():
    X, _ = draw(n=500)
    y = torch.multinomial((X + 0.2).softmax(dim=1), 1)[:, 0]
    model = nn.Linear(3, 3, dtype=X.dtype)
    optimizer = RobustNewton(model.parameters(), estimator=Mean())
    found = fitted_errors(optimizer, lambda: F.cross_entropy(model(X), y, reduction="none"))

    # statsmodels holds the first class at zero, and orders its parameters by class.
    design = sm.add_constant(X.numpy(), prepend=False)
    covariance = sm.MNLogit(y.numpy(), design).fit(disp=False, cov_type="HC0").cov_params()
    centring = np.kron((np.eye(3) - 1 / 3)[:, 1:], np.eye(4))
    # Eight free parameters, shared by three outputs.
    variances = np.diag(centring @ covariance @ centring.T) * 500 / (500 - 3)
    expected = torch.from_numpy(variances**0.5).view(3, 4)
    assert_close(found, flat([expected[:, :3], expected[:, 3]]), rtol=1e-5, atol=0)


def test_duplicate_columns_are_undetermined_and_spoil_no_others():
    X, y = draw()
    found = errors_of(torch.cat([X[:, :1], X], dim=1), y, estimator=Mean())
    assert found[:2].isposinf().all()
    assert_close(found[2:], hc0(X, y)[1:])


def test_frozen_and_unused_parameters_get_nan():
    X, y = draw()
    model, optimizer, closure = prepare(X, y, estimator=Mean())
    model.bias.requires_grad_(False)
    optimizer.add_param_group({"params": [torch.ones(2, 2, dtype=X.dtype, requires_grad=True)]})
    optimizer.minimize(closure)
    weight, bias, unused = optimizer.standard_errors(closure)
    assert (weight.shape, bias.shape, unused.shape) == ((1, 3), (1,), (2, 2))
    assert bias.isnan().all() and unused.isnan().all()
    expected = sm.OLS((y - model.bias).numpy(), X.numpy()).fit(cov_type="HC1").bse
    assert_close(weight[0], torch.from_numpy(expected))


@pytest.mark.parametrize("estimator, tolerance", [(Mean(), 1e-6), (None, 0.1)])
def test_nonlinear_model(estimator, tolerance):
    x = 3 * torch.rand(300, dtype=torch.float64)
    y = 2 * torch.exp(-0.7 * x) + 0.1 * torch.randn_like(x)
    theta = torch.ones(2, dtype=x.dtype, requires_grad=True)

    def losses(theta):
        return (theta[0] * torch.exp(-theta[1] * x) - y) ** 2

    found = fitted_errors(RobustNewton([theta], estimator=estimator), lambda: losses(theta))
    assert_close(found, dense_sandwich(losses, theta.detach()), rtol=tolerance, atol=0)


def test_a_fit_must_come_first():
    _, optimizer, closure = prepare(*draw())
    with pytest.raises(ValueError, match="minimize"):
        optimizer.standard_errors(closure)


@pytest.mark.parametrize("estimator", [AgnosticMean(0.1), MedianOfMeans(), TrimmedMean(0.1)])
def test_other_estimators_are_refused(estimator):
    _, optimizer, closure = prepare(*draw(), estimator=estimator)
    optimizer.step(closure)
    with pytest.raises(ValueError, match="default estimator"):
        optimizer.standard_errors(closure)


def test_nothing_is_changed():
    model, optimizer, closure = prepare(*draw())
    report = optimizer.minimize(closure)
    theta, state = flat(model.parameters()), deepcopy(optimizer.state_dict())
    stream = torch.get_rng_state()
    first = flat(optimizer.standard_errors(closure))
    with torch.no_grad():
        assert torch.equal(flat(optimizer.standard_errors(closure)), first)
    assert torch.equal(flat(model.parameters()), theta)
    assert torch.equal(torch.get_rng_state(), stream)
    assert_same_state(optimizer.state_dict(), state)
    assert optimizer.report is report
    assert all(parameter.grad is None for parameter in model.parameters())


@pytest.mark.filterwarnings("ignore:The rows that were set aside could be a real group")
@pytest.mark.parametrize("kind", ["linear", "logistic"])
def test_intervals_cover(kind):
    hits, bad = [], 40
    for _ in range(50):
        X, y = draw(kind, n=400)
        X[:bad] += 8 * TRUTH[:3].sign()
        y[:bad] = 0
        model, optimizer, closure = prepare(X, y, kind)
        errors = fitted_errors(optimizer, closure)
        hits.append((flat(model.parameters()) - TRUTH).abs() <= 1.96 * errors)
    assert 0.92 <= torch.stack(hits).double().mean() <= 0.98


def test_each_of_several_outputs_has_the_errors_of_its_own_fit():
    X, Y = torch.randn(60, 5, dtype=torch.float64), torch.randn(60, 10, dtype=torch.float64)
    errors = []
    for targets in (Y, Y[:, :1]):
        model = torch.nn.Linear(5, targets.shape[1], dtype=torch.float64)
        optimizer = RobustNewton(model.parameters(), estimator=Mean())

        def closure(model=model, targets=targets):
            return (model(X) - targets).square().sum(dim=1)

        optimizer.minimize(closure)
        errors.append(optimizer.standard_errors(closure)[0][0])
    torch.testing.assert_close(*errors)


def test_a_penalty_in_the_closure_gives_the_errors_of_weight_decay():
    X, errors = torch.randn(200, 3, dtype=torch.float64), []
    y = X.sum(dim=1) + torch.randn(200)
    for inside, decay in ((0.5, 0.0), (0.0, 1.0)):
        w = torch.zeros(3, dtype=torch.float64, requires_grad=True)
        optimizer = RobustNewton([w], estimator=Mean(), weight_decay=decay)

        def closure(w=w, inside=inside):
            return (X @ w - y) ** 2 + inside * w.square().sum()

        optimizer.minimize(closure)
        errors += optimizer.standard_errors(closure)
    torch.testing.assert_close(*errors)
