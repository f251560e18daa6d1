"""A linear predictor with a dispersion, a shape or cutpoints, against statsmodels and SciPy."""

from functools import partial

import numpy as np
import pytest
import statsmodels.api as sm
import torch
import torch.nn.functional as F
from scipy import optimize, special, stats
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.othermod.betareg import BetaModel
from support import DOUBLE, assert_close, assert_same_state, examined
from torch.distributions import Beta, Gamma, NegativeBinomial, Normal
from watchers import Largest

from torch_robust_newton import RobustNewton, RobustNewtonCG

ROWS, BAD = 400, 40


def by_scipy(log_likelihoods, start):
    """By Nelder and Mead's simplex. A test on a numerical gradient would hang on its rounding."""
    options = {"xatol": 1e-6, "fatol": 1e-10, "maxfev": 5000}
    found = optimize.minimize(
        lambda b: -log_likelihoods(b).mean(), start, method="Nelder-Mead", options=options
    )
    assert found.success
    return found.x


class GammaAmounts:
    start, gross = [0, 0, 0], 1e6

    def draw(rng, eta):
        return rng.gamma(0.5, np.exp(eta) / 0.5)

    def losses(b, X, y):
        return -Gamma(b[2].exp(), (b[2] - X @ b[:2]).exp()).log_prob(y)

    def reference(X, y):
        return by_scipy(
            lambda b: stats.gamma.logpdf(y, np.exp(b[2]), scale=np.exp(X @ b[:2] - b[2])), [1, 1, 0]
        )


class Shares:
    start, gross = [0, 0, 1], 1e-4

    def draw(rng, eta):
        return rng.beta(30 * special.expit(eta), 30 * special.expit(-eta)).clip(0.001, 0.999)

    def losses(b, X, y):
        mean, precision = torch.sigmoid(X @ b[:2]), b[2].exp()
        return -Beta(mean * precision, (1 - mean) * precision).log_prob(y)

    def reference(X, y):
        return by_scipy(BetaModel(y, X).loglikeobs, [1, 1, 3])


class OverdispersedCounts:
    start, gross = [0, 0, 0], 900

    def draw(rng, eta):
        return rng.negative_binomial(2, 2 / (2 + np.exp(eta - 1.5)))

    def losses(b, X, y):
        return -NegativeBinomial(b[2].exp(), logits=X @ b[:2] - b[2]).log_prob(y)

    def reference(X, y):
        def log_likelihoods(b):
            return stats.nbinom.logpmf(y, np.exp(b[2]), special.expit(b[2] - X @ b[:2]))

        return by_scipy(log_likelihoods, [-0.5, 1, 0.5])


class Tobit:
    start, gross = [0, 0, 0], 20

    def draw(rng, eta):
        return (eta - 0.5 + 0.5 * rng.normal(size=len(eta))).clip(0)

    def losses(b, X, y):
        z = (y - X @ b[:2]) / b[2].exp()
        return torch.where(y > 0, z**2 / 2 + b[2], -torch.special.log_ndtr(z))

    def reference(X, y):
        def log_likelihoods(b):
            law = stats.norm(X @ b[:2], np.exp(b[2]))
            return np.where(y > 0, law.logpdf(y), law.logcdf(0))

        return by_scipy(log_likelihoods, [0, 1, 0])


class Survival:
    """Weibull times, which are negative if they were censored."""

    start, gross = [0, 0, 0], 1e5

    def draw(rng, eta):
        times, ends = np.exp(eta) * rng.weibull(1.5, len(eta)), rng.exponential(8, len(eta))
        return np.where(times < ends, times, -ends)

    def losses(b, X, y):
        z = (y.abs().log() - X @ b[:2]) * b[2].exp()
        return z.exp() - (y > 0) * (z + b[2])

    def reference(X, y):
        def log_likelihoods(b):
            law = stats.weibull_min(np.exp(b[2]), scale=np.exp(X @ b[:2]))
            return np.where(y > 0, law.logpdf(abs(y)), law.logsf(abs(y)))

        return by_scipy(log_likelihoods, [1, 1, 0])


class Grades:
    start, gross = [0, -1, 0, 1], 0

    def draw(rng, eta):
        return np.digitize(2.5 * eta + rng.logistic(size=len(eta)), [0, 2, 5])

    def losses(b, X, y):
        below = torch.sigmoid(b[1:] - b[0] * X[:, 1:])
        chances = F.pad(below, (0, 1), value=1.0) - F.pad(below, (1, 0))
        return -chances.gather(1, y.long()[:, None])[:, 0].log()

    def reference(X, y):
        model = OrderedModel(y, X[:, 1:], distr="logit")
        found = by_scipy(model.loglikeobs, model.start_params + 0.1)
        return [found[0], *model.transform_threshold_params(found)[1:-1]]


FAMILIES = [GammaAmounts, Shares, OverdispersedCounts, Tobit, Survival, Grades]


def table(family, fault):
    rng = np.random.default_rng(0)
    X = np.c_[np.ones(ROWS), rng.normal(size=ROWS)]
    y = family.draw(rng, X.sum(axis=1)).astype(float)
    if fault == "codes":
        X[:BAD, 1] = -99
    if fault == "targets":
        y[:BAD] = family.gross
    if fault == "targets" and family is Grades:  # no grade is gross, unless its row is far out
        X[:BAD, 1] += 8
    return X, y


def parameters(values):
    return torch.tensor(values, dtype=DOUBLE, requires_grad=True)


@pytest.mark.filterwarnings("ignore:The rows that were set aside could be a real group")  # far ones
@pytest.mark.parametrize("fault", [None, "targets", "codes"])
@pytest.mark.parametrize("family", FAMILIES)
def test_the_fit_is_that_of_the_good_rows(family, fault):
    (X, y), b, bad = table(family, fault), parameters(family.start), BAD if fault else 0
    data = torch.tensor(X), torch.tensor(y)
    report = RobustNewton([b]).minimize(lambda: family.losses(b, *data))
    assert report.converged and torch.equal(report.weights < 0.5, torch.arange(ROWS) < bad)
    assert_close(b, family.reference(X[bad:], y[bad:]), 1e-3)
    assert ("column" in report.reason) == (fault == "codes" or (bad and family is Grades))


def test_many_features_are_screened_in_chunks_too():
    model, log_scale = torch.nn.Linear(60, 1).double(), parameters(0.0)
    X = torch.randn(900, 60, dtype=DOUBLE)
    y = X.sum(dim=1) + torch.randn(900)
    X[:90, 7] = -999
    optimizer = RobustNewtonCG([*model.parameters(), log_scale], chunk_size=500)
    report = optimizer.minimize(
        lambda X, y: -Normal(model(X)[:, 0], log_scale.exp()).log_prob(y), data=(X, y)
    )
    assert "90 for their features (most often column 7)" in report.reason
    kept = report.weights > 0.5
    expected = sm.OLS(y[kept].numpy(), sm.add_constant(X[kept].numpy())).fit()
    assert_close(model.weight[0], expected.params[1:], 1e-6)
    assert_close(log_scale, np.log(expected.ssr / expected.nobs) / 2, 1e-6)


def test_a_checkpoint_resumes_with_the_same_rule():
    X, y = map(torch.tensor, table(Tobit, "targets"))
    b = parameters(Tobit.start)
    first, second = RobustNewton([b], lr=0.5), RobustNewton([b])
    first.step(lambda: Tobit.losses(b, X, y))
    second.load_state_dict(first.state_dict())
    second.step(lambda: Tobit.losses(b, X, y))
    assert_same_state(*(o.state_dict()["memory"]["detector.theta"] for o in (first, second)))


@pytest.mark.parametrize(
    "location, is_linear",
    [
        (lambda b, x: b[0] + b[1] * x, True),
        (lambda b, x: (b[0] + b[1] * x).exp(), True),
        (lambda b, x: b[0] * (b[1] * x).exp(), False),
        (lambda b, x: b[0] + b[1].exp() * x, False),
        (lambda b, x: b[0] + b[1].clamp_min(0) * x, False),
    ],
)
def test_a_law_that_is_more_than_a_function_of_its_predictor_stays_a_curve(location, is_linear):
    b, (x, y) = parameters([1, 0.5, 0]), torch.rand(2, 50, dtype=DOUBLE)
    model = examined([b], lambda: -Normal(location(b, x), b[2].exp()).log_prob(y)).problem
    assert (model.likelihood is not None) == is_linear


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("grades, scale", [(3, 2), (5, 4)])
def test_clean_grades_that_are_mostly_certain_get_the_plain_fit(grades, scale):
    X = torch.randn(1000, 3, dtype=DOUBLE)
    latent = scale * X.sum(dim=1) + torch.rand(1000).logit()
    is_above = (latent[:, None] > scale * torch.linspace(-2, 2, grades - 1)).double()

    def losses(b):
        logits = (X @ b[:3])[:, None] + b[3:]
        return F.binary_cross_entropy_with_logits(logits, is_above, reduction="none").sum(dim=1)

    b = parameters([0.0] * (2 + grades))
    assert RobustNewton([b]).minimize(lambda: losses(b)).weights.min() == 1
    expected = optimize.minimize(lambda v: losses(torch.tensor(v)).mean(), b.tolist(), tol=1e-9).x
    assert_close(b, expected, 1e-2)


@pytest.mark.parametrize("split", [lambda z: z.unbind(dim=1), lambda z: (z[:, 0], z[:, 1])])
def test_a_modelled_dispersion_is_told_from_the_location_in_either_order(split):
    X, model = torch.randn(500, 2, dtype=DOUBLE), torch.nn.Linear(2, 2).double()
    y = X.sum(dim=1) + (X[:, 0] / 2 - 2).exp() * torch.randn(500) + 20 * (torch.arange(500) < 40)

    def losses():
        log_scale, mean = split(model(X))
        return -Normal(mean, log_scale.exp()).log_prob(y)

    weights = RobustNewton(model.parameters()).minimize(losses).weights
    assert not weights[:40].any() and weights[40:].mean() > 0.99
    assert_close(model.weight, [[0.5, 0.0], [1.0, 1.0]], 0.1)


def test_a_wide_likelihood_makes_nothing_of_rows_times_rows():
    X, b = torch.randn(600, 40, dtype=torch.float64), torch.zeros(41, dtype=torch.float64)
    y, law = torch.poisson(3 * torch.rand_like(X[:, 0])), torch.distributions.NegativeBinomial
    optimizer = RobustNewton([b.requires_grad_()])
    with Largest() as largest:
        optimizer.step(lambda: -law(b[-1].exp(), logits=X @ b[:-1]).log_prob(y))
    assert 0 < largest.cells < 600**2


@pytest.mark.parametrize("strength", [0.0, 1e-3])
@pytest.mark.parametrize("chunk_size", [None, 300])
def test_a_wide_likelihood_with_a_penalty_in_its_closure(strength, chunk_size):
    X = torch.randn(1000, 12, dtype=DOUBLE)
    means = (0.5 + X[:, :4].sum(dim=1) / 3).sigmoid()
    y = Beta(20 * means, 20 * (1 - means)).sample().index_fill(0, torch.arange(100), 1e-4)

    def losses(weight, others, X, y):
        mean, precision = (X @ weight + others[0]).sigmoid(), others[1].exp()
        fit = -Beta(precision * mean, precision * (1 - mean)).log_prob(y)
        return fit + strength * weight.square().sum() if strength else fit

    parts = [torch.zeros(size, dtype=DOUBLE, requires_grad=True) for size in (12, 2)]
    optimizer, closure = RobustNewton(parts, chunk_size=chunk_size), partial(losses, *parts)
    kept = optimizer.minimize(closure, data=(X, y)).weights > 0.5
    assert not kept[:100].any() and kept[100:].sum() > 895

    def of_kept(theta):
        return losses(theta[:12], theta[12:], X[kept], y[kept])

    theta = torch.cat(parts).detach()
    scores = torch.autograd.functional.jacobian(of_kept, theta, vectorize=True)
    inverse = torch.autograd.functional.hessian(lambda t: of_kept(t).sum(), theta).inverse()
    assert (inverse @ scores.sum(dim=0)).abs().max() < 1e-7
    errors = torch.cat(optimizer.standard_errors(closure, data=(X, y)))
    assert ((errors / (scores @ inverse).norm(dim=0)) - 1).abs().max() < 0.05


def shifted_targets():
    X = F.pad(torch.randn(300, 3, dtype=DOUBLE), (1, 0), value=1)
    y = X[:, 0] / 2 + 0.8 * X[:, 1] + 0.3 * torch.randn(300)
    return X, y.index_fill(0, torch.arange(25), 30), torch.zeros(5, dtype=DOUBLE).requires_grad_()


@pytest.mark.parametrize("seed", range(4))
def test_to_divide_a_likelihood_by_its_rows_changes_nothing(seed):
    torch.manual_seed(seed)
    (X, y, b), fits = shifted_targets(), []

    def censored(divisor):
        z, sigma = X @ b[:4], b[4].exp()
        terms = Normal(z, sigma).log_prob(y).where(y > 0, torch.special.log_ndtr(-z / sigma))
        return -terms / divisor

    for divisor in (1, 300):
        b.data.zero_()
        assert not RobustNewton([b]).minimize(partial(censored, divisor)).weights[:25].any()
        fits.append(b.detach().clone())
    assert_close(*fits, 0.02)


def test_l1_on_a_likelihood_whose_start_is_not_convex():
    X, y, b = shifted_targets()
    report = RobustNewton([b], l1=1e-3).minimize(lambda: -Normal(X @ b[:4], b[4].exp()).log_prob(y))
    assert report.converged
    assert_close(b[:4], torch.linalg.lstsq(X[25:], y[25:]).solution, 0.02)


def test_conjugate_gradients_survive_rows_whose_curvature_overflows():
    X, _, b = shifted_targets()
    y = torch.poisson((X[:, 0] + X[:, 1] / 2).exp()) * (torch.rand(300) > 0.3)
    y[:25] += 3000

    def zero_inflated():
        counted = torch.distributions.Poisson((X @ b[:4]).exp()).log_prob(y) + F.logsigmoid(-b[4])
        return -counted.logaddexp(F.logsigmoid(b[4])).where(y == 0, counted)

    assert not RobustNewtonCG([b]).minimize(zero_inflated).weights[:25].any()
    assert_close(b[:4], [1.0, 0.5, 0, 0], 0.15)


def test_a_code_whose_gradient_overflows_leaves_the_standard_errors_alone():
    X = F.pad(torch.randn(300, 1, dtype=DOUBLE), (1, 0), value=1)
    y, b = torch.poisson((X[:, 0] - X[:, 1] / 2).exp()), torch.zeros(2, dtype=DOUBLE)
    X[:10, 1], optimizer = -999, RobustNewton([b.requires_grad_()])

    def losses():
        return F.poisson_nll_loss(X @ b, y, reduction="none")

    optimizer.minimize(losses)
    expected = sm.Poisson(y[10:].numpy(), X[10:].numpy()).fit(disp=0, cov_type="HC0").bse
    assert_close(optimizer.standard_errors(losses)[0], expected, 0.003)
