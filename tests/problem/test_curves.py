"""Nonlinear models with few parameters: curves, geometry, and likelihoods with a dispersion."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from scipy import optimize, stats
from support import DOUBLE, assert_close, examined, network, regression, row_derivatives, squared
from torch import distributions as D
from torch.autograd.functional import jacobian

from benchmarks import nist_models
from torch_robust_newton import RobustNewton, RobustNewtonCG
from torch_robust_newton.estimators import Mean, TrimmedMean

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
NIST = json.loads(Path(nist_models.__file__).with_name("nist.json").read_text())


def leaf(values, dtype=DOUBLE):
    return torch.tensor(values, dtype=dtype, requires_grad=True)


def fit(losses, start, optimizer=RobustNewton, data=None, **options):
    b = leaf(start)
    solver = optimizer([b], estimator=Mean(), **options)
    report = solver.minimize(lambda *rows: losses(b, *rows), data=data)
    return b.detach(), report


def nist(name):
    case, model = NIST["nonlinear"][name], nist_models.MODELS[name]
    data = tuple(torch.tensor(case[key], dtype=DOUBLE) for key in "xy")
    return case, lambda b, x, y: (model(b, x, torch) - y) ** 2, data


def decay():
    x = torch.linspace(1, 5, 60, dtype=DOUBLE)
    return x, 3 * torch.exp(-x) + 0.01 * torch.randn_like(x)


@pytest.mark.parametrize("name", ["Bennett5", "BoxBOD", "ENSO", "Lanczos1", "Rat43", "Thurber"])
def test_nists_certified_values_from_the_far_start(name):
    case, losses, data = nist(name)
    b, report = fit(losses, case["starts"][0], data=data)
    assert report.converged
    np.testing.assert_allclose(b, case["certified"], rtol=1e-5)


def test_a_row_that_an_ill_conditioned_curve_only_extrapolates_to_is_left_in_doubt():
    case, losses, data = nist("MGH17")
    b = leaf(case["starts"][1])
    with pytest.warns(UserWarning, match="do not settle"):
        RobustNewton([b]).minimize(lambda: losses(b, *data))


@pytest.mark.parametrize("options", [{"chunk_size": 10}, {"optimizer": RobustNewtonCG}])
def test_a_curve_in_chunks_or_by_the_other_solver(options):
    case, losses, data = nist("Thurber")
    b, _ = fit(losses, case["starts"][1], data=data, **options)
    np.testing.assert_allclose(b, case["certified"], rtol=1e-5)


def test_the_steps_ignore_the_units_of_the_parameters_and_the_target():
    case, losses, data = nist("Rat43")
    units = torch.tensor([2.0**-40, 1, 2.0**30, 2.0**-9], dtype=DOUBLE)
    _, plain = fit(losses, case["starts"][0], data=data)
    start = (torch.tensor(case["starts"][0]) / units).tolist()
    _, scaled = fit(lambda b, x, y: 2.0**-130 * losses(b * units, x, y), start, data=data)
    np.testing.assert_allclose(np.array(scaled.history) * 2.0**130, plain.history, rtol=1e-6)


def test_a_resumed_run_equals_the_uninterrupted_one():
    case, losses, data = nist("Rat43")
    b, twin = leaf(case["starts"][0]), leaf(case["starts"][0])
    whole, state, dampings = RobustNewton([b], estimator=Mean()), None, []
    for _ in range(5):
        resumed = RobustNewton([twin], estimator=Mean())
        resumed.load_state_dict(state or resumed.state_dict())
        resumed.step(lambda: losses(twin, *data))
        whole.step(lambda: losses(b, *data))
        state = resumed.state_dict()
        dampings.append(state["memory"]["damping"])
    assert any(dampings) and torch.equal(b, twin)


@pytest.mark.parametrize("start", [[0, 0], [1e-12, 1e-12], [100, -1]])
def test_a_decay_is_found_from_a_poor_start(start):
    x, y = decay()
    rows = x.numpy(), y.numpy()
    expected = optimize.curve_fit(lambda x, a, k: a * np.exp(-k * x), *rows, [3, 1], xtol=1e-12)[0]
    assert_close(fit(lambda b: (b[0] * torch.exp(-b[1] * x) - y) ** 2, start)[0], expected, 1e-5)


def test_a_parameter_without_effect_is_no_convergence():
    x, y = decay()
    with pytest.warns(UserWarning, match="no effect.*Start from other values"):
        _, report = fit(lambda b: (b[0] + torch.exp(-b[1] * x) - y) ** 2, [0, 1000])
    assert not report.converged


def test_a_dose_of_zero_does_not_spoil_the_derivatives():
    x = torch.linspace(0, 5, 30, dtype=DOUBLE)
    y = 1 + 2 / (1 + (x / 1.5) ** 0.7)
    b, _ = fit(lambda b: (b[0] + b[1] / (1 + (x / b[2]) ** b[3]) - y) ** 2, [0, 1, 1, 0.5])
    assert_close(b, [1, 2, 1.5, 0.7], 1e-6)


def test_an_estimator_that_stalls_on_a_network_has_not_converged():
    torch.manual_seed(0)
    X = torch.randn(100, 3)
    truth = X @ torch.tensor([1.0, -2.0, 0.5])
    y = truth + 0.1 * torch.randn(100) + 30 * (torch.arange(100) % 10 == 0)
    gru, out = torch.nn.GRU(1, 3, batch_first=True), torch.nn.Linear(3, 1)

    def predict(X):
        return out(gru(X[..., None])[0][:, -1])[:, 0]

    optimizer = RobustNewtonCG([*gru.parameters(), *out.parameters()], estimator=TrimmedMean(0.15))
    with pytest.warns(UserWarning, match="Stalled|Stopped"):
        report = optimizer.minimize(lambda X, y: (predict(X) - y) ** 2, data=(X, y), max_steps=6)
    assert not report.converged


@pytest.mark.parametrize("options", [{}, {"chunk_size": 30}, {"optimizer": RobustNewtonCG}])
def test_filips_polynomial_keeps_six_digits(options):
    case = NIST["linear"]["Filip"]
    x, y = (torch.tensor(case[key], dtype=DOUBLE) for key in "xy")
    data = x.reshape(-1, 1) ** torch.arange(11), y
    b, report = fit(lambda b, X, y: (X @ b - y) ** 2, [0] * 11, data=data, **options)
    assert report.converged
    np.testing.assert_allclose(b, case["certified"], rtol=1e-6)


def test_standard_errors_of_an_ill_conditioned_fit_are_those_by_qr():
    x = torch.linspace(3, 9, 200, dtype=DOUBLE)
    X, y, b = x[:, None] ** torch.arange(10), x.sin() + torch.randn_like(x), leaf([0] * 10)
    optimizer = RobustNewton([b], estimator=Mean())
    optimizer.minimize(lambda: (X @ b - y) ** 2)
    Q, R = torch.linalg.qr(X)
    influence = torch.linalg.solve_triangular(R, Q.T * (y - Q @ (Q.T @ y)), upper=True)
    expected = influence.norm(dim=1) * (200 / 190) ** 0.5
    (found,) = optimizer.standard_errors(lambda: (X @ b - y) ** 2)
    np.testing.assert_allclose(found, expected, rtol=1e-3)


def warp(P, b):
    z = F.pad(P, (0, 1), value=1) @ F.pad(b, (0, 9 - len(b)), value=1).view(3, 3).T
    return z[:, :2] / z[:, 2:]


def test_a_curve_offers_its_outputs_and_their_jacobian():
    P, Q = 640 * torch.rand(2, 30, 2, dtype=DOUBLE)
    b = leaf([1, 0, 5, 0, 1, 5, 1e-4, 0])
    point = examined([b], lambda: (warp(P, b) - Q).square().sum(dim=1))
    assert_close(point.outputs, warp(P, b))
    assert_close(point.local.gradients, 2 * (warp(P, b) - Q))
    assert_close(point.local.curvatures, 2 * torch.eye(2, dtype=DOUBLE).expand(30, 2, 2))
    features = point.design.take(torch.arange(30))
    assert_close(features, jacobian(lambda b: warp(P, b), b).flatten(1))
    assert not point.problem.is_linear


def test_a_network_offers_its_outputs_but_no_features():
    (X, y), model = regression(), network()
    point = examined(model.parameters(), lambda: squared(model)(X, y))
    assert_close(point.outputs, model(X))
    assert_close(point.local.gradients, 2 * (model(X) - y[:, None]))
    assert_close(point.local.curvatures, torch.full((200, 1, 1), 2.0))
    assert not point.problem.is_refittable


@pytest.mark.parametrize("start", [[1, 0, 0, 0, 1, 0, 0, 0], [1, 0, 0, 0, 1, 0, 0, 0, 1]])
@pytest.mark.parametrize("units", [1, 1e-3])
def test_the_saturated_losses_of_a_homography_are_zero(start, units):
    (P, Q), b = 640 * torch.rand(2, 100, 2, dtype=DOUBLE), leaf(start)
    point = examined([b], lambda: ((warp(P, b) - Q) * P.new_tensor([1, units])).square().sum(1))
    assert point.problem.family(point).saturated_loss.abs().max() < 1e-9


def test_the_profile_ignores_the_units_of_the_target():
    (X, y), w = regression(), leaf([0, 0, 0])
    point = examined([w], lambda: (X @ w - 1e-21 * y) ** 2)
    family = point.problem.family(point)
    assert_close(1e21 * family.best[:, 0], y)
    assert_close(1e42 * family.null_deviance, y**2)


def test_a_mixture_is_judged_with_all_its_components_at_the_target():
    y = torch.cat([torch.randn(150) - 2, 0.5 * torch.randn(150) + 3]).double()
    b = leaf([-1, 1, 0, 0])

    def losses():
        return -D.Normal(b[:2], b[2:].exp()).log_prob(y[:, None]).logsumexp(dim=1)

    point = examined([b], losses)
    assert_close(
        point.problem.family(point).saturated_loss, torch.full_like(y, np.log(np.pi / 2) / 2), 1e-6
    )


# Each loss takes a predictor z, a dispersion's logarithm a, and a positive target y, and is least
# at z = log(y).
LAWS = {
    "gamma": lambda z, a, y: -D.Gamma(a.exp(), (a - z).exp()).log_prob(y),
    "weibull": lambda z, a, y: -D.Weibull(z.exp(), a.exp()).log_prob(y),
    "negbin": lambda z, a, y: -D.NegativeBinomial(a.exp(), logits=z - a).log_prob(y),
    "normal": lambda z, a, y: -D.Normal(z, a.exp()).log_prob(y.log()),
    "nll": lambda z, a, y: F.gaussian_nll_loss(z, y.log(), a.exp().expand_as(z), reduction="none"),
    "by hand": lambda z, a, y: ((y.log() - z) / a.exp()) ** 2 / 2 + a,
    "density": lambda z, a, y: -(torch.exp(-(((y.log() - z) / a.exp()) ** 2)) / a.exp()).log(),
}


@pytest.mark.parametrize(
    "name, dispersions", [*((name, 1) for name in LAWS), ("gamma", 2), ("normal", 2), ("nll", 2)]
)
def test_a_likelihood_is_maximized_and_its_minima_follow_the_dispersion(name, dispersions):
    X = F.pad(regression(100, 1)[0], (1, 0), value=1)
    y = torch.tensor(1.0 + stats.nbinom(3, 0.4).rvs(100, random_state=0))

    def losses(b, z=None):
        a = b[2:] if dispersions == 1 else X @ b[2:]
        return LAWS[name](X @ b[:2] if z is None else z, a, y)

    b = leaf([0] * (2 + dispersions))
    start = examined([b], lambda: losses(b))
    start.problem.family(start)
    theta, report = fit(losses, b.tolist())
    expected = optimize.minimize(lambda b: losses(torch.tensor(b)).mean(), b.tolist(), tol=1e-8).x
    assert report.converged
    assert_close(theta, expected, 1e-4)

    point, best = start.problem.at(theta), y.log().requires_grad_()
    family = point.problem.family(point)
    assert_close(point.outputs[:, 0], X @ theta[:2])
    assert_close(family.best[:, 0], best, 1e-5)
    assert_close(family.saturated_loss, losses(theta, best))
    curvature = row_derivatives(losses(theta, best).sum(), [best], torch.ones_like(y))[1][0]
    assert_close(family.curvature, curvature, 1e-4)
