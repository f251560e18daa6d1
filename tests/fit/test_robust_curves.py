"""Curves, geometry and likelihoods with bad rows, against SciPy's fit to the good ones."""

import numpy as np
import pytest
import torch
from scipy.optimize import least_squares, minimize
from torch import distributions as D

from torch_robust_newton import RobustNewton

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
T = torch.tensor


def fit(losses, start):
    b = T(start, dtype=torch.float64, requires_grad=True)
    report = RobustNewton([b]).minimize(lambda: losses(b))
    assert report.converged
    return b.detach().numpy(), report.weights.numpy() < 0.5


def oracle(residuals, truth, good):
    return least_squares(lambda b: residuals(T(b))[good].numpy(), truth, x_scale="jac").x


def arc(seed, bad):
    rng = np.random.default_rng(seed)
    angles = rng.uniform(0, 2, 200)
    points = 5 * np.c_[np.cos(angles), np.sin(angles)] + [1, 2] + 0.05 * rng.normal(size=(200, 2))
    points[:bad] = rng.uniform(-9, 11, (bad, 2))
    return lambda b: (T(points) - b[:2]).norm(dim=1) - b[2], [*points.mean(axis=0), 4.0]


def assert_same_arc(residuals, found, bad):
    expected = oracle(residuals, [1, 2, 5], slice(bad, None))
    assert (residuals(T(found)) - residuals(T(expected)))[bad:].abs().max() < 0.05


@pytest.mark.parametrize("seed", range(3))
def test_an_arc_among_scattered_points(seed):
    residuals, start = arc(seed, 60)
    found, _ = fit(lambda b: residuals(b) ** 2, start)
    assert_same_arc(residuals, found, 60)


def test_a_tight_minority_is_found_and_reported():
    residuals, start = arc(0, 120)
    with pytest.warns(UserWarning, match="rows were set aside"):
        found, _ = fit(lambda b: residuals(b) ** 2, start)
    assert_same_arc(residuals, found, 120)


def test_a_minority_of_right_matches_is_found_by_all_their_coordinates():
    rng = np.random.default_rng(0)
    points, truth = T(rng.uniform(-1, 1, (200, 2))), np.array([0.7, 1.0, -2.0])

    def moved(b):
        return points @ torch.stack([b[0].cos(), b[0].sin(), -b[0].sin(), b[0].cos()]).view(2, 2)

    matches = moved(T(truth)) + T(truth[1:]) + T(0.01 * rng.normal(size=(200, 2)))
    matches[:120] = matches[rng.permutation(200)[:120]]
    with pytest.warns(UserWarning, match="rows were set aside"):
        found, _ = fit(lambda b: (moved(b) + b[1:] - matches).square().sum(dim=1), [0.0] * 3)
    np.testing.assert_allclose(found, truth, atol=0.005)


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_a_narrow_peak_is_kept_and_spikes_are_not_in_any_units(unit):
    rng, x = np.random.default_rng(0), T(np.linspace(0, 100, 150))
    bad = np.arange(150) % 9 == 4

    def peak(b):
        return b[0] * torch.exp(-(((x - b[1] * unit) / b[2]) ** 2)) + b[3]

    truth = np.array([5, 42 / unit, 4, 1])
    y = peak(T(truth)) + T(0.05 * rng.normal(size=150) + 3 * bad)
    found, aside = fit(lambda b: (peak(b) - y) ** 2, [3.0, 45 / unit, 8.0, 0.5])
    np.testing.assert_allclose(found, oracle(lambda b: peak(b) - y, truth, ~bad), rtol=2e-3)
    assert np.array_equal(aside, bad)


def test_a_spectrum_with_proportional_noise_loses_next_to_nothing():
    f = T(np.linspace(10, 10_000, 400))
    y = 1e6 / (500**2 + f**2) * T(np.random.default_rng(1).gamma(100, 0.01, 400))
    assert fit(lambda b: (b[0] / (b[1] ** 2 + f**2) - y) ** 2, [5e5, 800.0])[1].mean() < 0.02


def test_bad_rows_that_turn_the_plain_fit_into_a_step_are_found():
    """NIST's Rat43, with two rows moved."""
    x = torch.arange(1, 16, dtype=torch.float64)
    y = T([16.08, 33.83, 65.8, 97.2, 191.55, 326.2, 386.87, 520.53, 590.03, 651.92, 724.93, 699.56,
           689.96, 637.56, 717.41], dtype=torch.float64)  # fmt: skip
    y[[5, 7]] += T([-512.0, 564.0])

    def residuals(b):
        return b[0] / (1 + torch.exp(b[1] - b[2] * x)) ** (1 / b[3]) - y

    found, aside = fit(lambda b: residuals(b) ** 2, [700, 5, 0.75, 1.3])
    assert aside.nonzero()[0].tolist() == [5, 7]
    np.testing.assert_allclose(found, oracle(residuals, [700, 5, 0.75, 1.3], ~aside), rtol=1e-2)


def test_too_few_rows_to_tell_gives_a_warning():
    x = T([1.0, 2, 3, 5, 7, 10], dtype=torch.float64)
    y = 10 * (1 - torch.exp(-x / 2)) + T([0.1, -0.1, 0.1, -1.3, -0.1, 0.1])
    with pytest.warns(UserWarning, match="do not settle"):
        fit(lambda b: (b[0] * (1 - torch.exp(-b[1] * x)) - y) ** 2, [8.0, 1.0])


LAWS = {
    "negative binomial": lambda z, a: D.NegativeBinomial(a.exp(), logits=z - a),
    "gamma": lambda z, a: D.Gamma(a.exp(), (a - z).exp()),
    "weibull": lambda z, a: D.Weibull(z.exp(), a.exp()),
}


@pytest.mark.parametrize("name", LAWS)
def test_a_likelihood_with_a_fitted_dispersion(name):
    x, truth = torch.randn(400, dtype=torch.float64), T([2.0, 0.5, 1.0], dtype=torch.float64)
    y = LAWS[name](truth[0] + truth[1] * x, truth[2]).sample()
    y[:40] = (40 * (truth[0] + truth[1] * x[:40]).exp()).round()

    def losses(b):
        return -LAWS[name](b[0] + b[1] * x, b[2]).log_prob(y)

    expected = minimize(lambda b: float(losses(T(b))[40:].mean()), truth).x
    np.testing.assert_allclose(fit(losses, [0.0] * 3)[0], expected, atol=0.05)


def test_a_narrow_peak_in_float32_whose_jacobian_underflows():
    x, bad = torch.linspace(0, 100, 200), torch.arange(200) % 9 == 4
    y = 10 + 50 * torch.exp(-(((x - 42) / 3) ** 2)) + torch.randn(200) + 30 * bad
    b = T([40.0, 43.0, 4.0, 8.0], requires_grad=True)
    report = RobustNewton([b]).minimize(
        lambda: (b[0] * torch.exp(-(((x - b[1]) / b[2]) ** 2)) + b[3] - y) ** 2
    )
    assert report.weights[bad].max() < 0.5 < report.weights[~bad].quantile(0.01)


def test_a_curve_that_spends_a_term_on_one_bad_row_says_so():
    x = torch.linspace(0, 3, 60, dtype=torch.float64)
    y = 2 * torch.exp(-x) + 1e-3 * torch.randn(60, dtype=torch.float64)
    y[0] += 1

    def losses(b):  # a fast decay can absorb the first row alone
        return (b[0] * torch.exp(-b[1] * x) + b[2] * torch.exp(-1e4 * x) - y) ** 2

    with pytest.warns(UserWarning, match="One row alone"):
        fit(losses, [1.0, 2.0, 0.5])


def test_a_trial_step_that_overflows_ends_no_fit():
    # NIST's Rat43, with two targets spoiled.
    y = [-1877.510573201485, 33.83, 65.8, 97.2, 191.55, 326.2, 2616.5007934316195, 520.53, 590.03]
    y = T([*y, 651.92, 724.93, 699.56, 689.96, 637.56, 717.41], dtype=torch.float64)
    x = torch.arange(1, 16, dtype=torch.float64)

    def residuals(b):
        return b[0] / (1 + (b[1] - b[2] * x).exp()) ** (1 / b[3]) - y

    found, aside = fit(lambda b: residuals(b) ** 2, [700, 5, 0.75, 1.3])
    assert aside.nonzero()[0].tolist() == [0, 6]
    np.testing.assert_allclose(found, oracle(residuals, [700, 5, 0.75, 1.3], ~aside), rtol=1e-3)
