"""The likelihood of a label that may be wrong, against SciPy's minimum of it."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import minimize
from scipy.special import expit, softmax
from statsmodels.tools.numdiff import approx_hess
from support import linear, logistic, vector

from torch_robust_newton import AdaptiveWeights, RobustNewton, RobustNewtonCG
from torch_robust_newton.sklearn import RobustNewtonClassifier

TRUTH = np.array([2.0, -2.0, 1.0, 0.5])


def flipped(rates, rows=8000, signal=1.0):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(rows, 3))
    right = 1 * (rng.random(rows) < expit(signal * (X @ TRUTH[:3] + TRUTH[3])))
    return X, right ^ (rng.random(rows) < np.take(rates, right)), right


def nats(v, X, y, rates, weights=1.0):
    seen = rates[0] + (1 - sum(rates)) * expit(X @ v[:3] + v[3])
    return -np.mean(weights * np.log(np.where(y, seen, 1 - seen)))


def fitted(X, y, noise_rate, make=RobustNewton, sample_weight=None, **options):
    model, data = linear(), (torch.tensor(X), torch.tensor(1.0 * y))
    optimizer = make(model.parameters(), estimator=AdaptiveWeights(noise_rate), **options)
    report = optimizer.minimize(logistic(model), data=data, sample_weight=sample_weight)
    assert report.converged
    errors = optimizer.standard_errors(logistic(model), data=data, sample_weight=sample_weight)
    return vector(model).numpy(), torch.cat([e.flatten() for e in errors]).numpy(), report


@pytest.mark.parametrize("make", [RobustNewton, RobustNewtonCG])
@pytest.mark.parametrize("given", [0.2, (0, 0.3)])
@pytest.mark.parametrize("decay", [0, 0.003])
def test_a_given_rate_gives_the_minimum_and_its_posterior(make, given, decay):
    rates = np.broadcast_to(given, 2)
    (X, y, _), weights = flipped(rates), np.arange(8000) % 3 / 2 + 0.5
    found, _, report = fitted(X, y, given, make, weights, weight_decay=decay)
    expected = minimize(lambda v: nats(v, X, y, rates, weights) + decay / 2 * v @ v, TRUTH).x
    assert_allclose(found, expected, atol=0.01)
    own = expit((2 * y - 1) * (X @ expected[:3] + expected[3]))
    right, wrong = own * (1 - rates[y]), (1 - own) * rates[1 - y]
    assert_allclose(report.weights, right / (right + wrong), atol=0.03)


def test_an_estimated_rate_widens_the_errors_as_the_information_says():
    X, y, _ = flipped([0.2, 0.2])

    def joint(v):
        return nats(v, X, y, [v[4], v[4]])

    expected = minimize(joint, [*TRUTH, 0.2], method="Nelder-Mead", tol=1e-9).x
    errors = np.sqrt(np.diag(np.linalg.inv(len(y) * approx_hess(expected, joint))))
    (found, wide, _), (_, narrow, _) = fitted(X, y, "estimate"), fitted(X, y, 0.2)
    assert_allclose(found, expected[:4], atol=errors.max() / 3)
    assert_allclose(wide, errors[:4], rtol=0.12)
    assert wide[0] > 1.2 * narrow[0]


@pytest.mark.parametrize("wrap", [np.asarray, sparse.csr_array])
def test_missed_positives_have_a_rate_of_their_own(wrap):
    X, y, _ = flipped([0, 0.3])
    model = RobustNewtonClassifier(noise_rate=(0, "estimate")).fit(wrap(X), y)
    assert_allclose(model.noise_rate_, [0, 0.3], atol=0.03)
    assert_allclose(model.coef_[0], TRUTH[:3], atol=0.25)
    assert not model.outliers_[y == 1].any()


def test_many_classes():
    rng = np.random.default_rng(0)
    X, truth = rng.normal(size=(6000, 2)), np.array([[2, 0], [-1, 2], [-1, -2.0]])
    y = (X @ truth.T + rng.gumbel(size=(6000, 3))).argmax(axis=1)
    y = (y + rng.choice(3, 6000, p=[0.7, 0.15, 0.15])) % 3

    def loss(v):
        own = softmax(X @ v[:6].reshape(3, 2).T + v[6:], axis=1)[np.arange(6000), y]
        return -np.log(0.15 + 0.55 * own).mean() + 1e-6 * v @ v

    expected = minimize(loss, np.r_[truth.ravel(), 0, 0, 0]).x[:6].reshape(3, 2)
    assert_allclose(
        RobustNewtonClassifier(alpha=0, noise_rate=0.3).fit(X, y).coef_, expected, atol=0.02
    )


def test_class_weights_shift_the_intercept_as_they_would_without_noise():
    X, y, _ = flipped([0.2, 0.2], rows=20_000)
    model = RobustNewtonClassifier(noise_rate=0.2, class_weight={0: 1, 1: 4}).fit(X, y)
    assert_allclose([*model.coef_[0], *model.intercept_], TRUTH + [0, 0, 0, np.log(4)], atol=0.25)


@pytest.mark.parametrize("make, given", [(RobustNewton, "estimate"), (RobustNewtonCG, 0.2)])
def test_mini_batches(make, given):
    X, y, _ = flipped([0.2, 0.2], rows=12_800)
    model = linear()
    optimizer = make(model.parameters(), estimator=AdaptiveWeights(given))
    for batch in zip(torch.tensor(X).split(256), torch.tensor(1.0 * y).split(256)):
        optimizer.step(logistic(model), data=batch)
    # A plain fit's coefficients are a third of these.
    assert_allclose(vector(model), TRUTH, atol=0.6)


def test_the_default_acts_on_separable_classes_and_names_the_argument_where_they_overlap():
    X, y, right = flipped([0.2, 0.2], signal=10)
    model = RobustNewtonClassifier().fit(X, y)
    assert abs(model.noise_rate_ - 0.2) < 0.02 and np.mean(model.outliers_ != (y != right)) < 0.03
    X, y, _ = flipped([0.1, 0.1], rows=20_000, signal=0.7)
    model, report = RobustNewtonClassifier().fit(X, y), fitted(X, y, "auto")[2]
    assert model.noise_rate_ == 0 and not model.outliers_.any()
    assert "noise_rate" in str(model.summary()) and "noise_rate" in report.reason


def test_pairs_with_the_winner_first():
    X, y, _ = flipped([0.2, 0.2])
    pairs = torch.tensor(np.c_[X, np.ones(len(X))] * (2 * y - 1)[:, None])
    theta = pairs.new_zeros(4, requires_grad=True)
    RobustNewton([theta], estimator=AdaptiveWeights(0.2)).minimize(
        lambda: -F.logsigmoid(pairs @ theta)
    )
    assert_allclose(theta.detach(), fitted(X, y, 0.2)[0], atol=0.02)


@pytest.mark.parametrize("given", [0.5, -0.1, "some", (0.1,), (0.1, 0.1, 0.1), (0.6, 0.4)])
def test_a_rate_that_makes_no_sense_is_refused(given):
    with pytest.raises(ValueError, match="noise_rate"):
        RobustNewtonClassifier(noise_rate=given).fit(*flipped([0, 0], rows=100)[:2])


@pytest.mark.parametrize("has_scale", [False, True])
def test_a_rate_is_refused_for_a_loss_without_labels(has_scale):
    model, X, log_scale = linear(), torch.randn(50, 3).double(), torch.zeros(()).double()
    parameters = [*model.parameters(), log_scale.requires_grad_(has_scale)]
    with pytest.raises(ValueError, match="this loss has none"):
        RobustNewton(parameters, estimator=AdaptiveWeights(0.1)).minimize(
            lambda: (model(X) - X[:, :1].sin()) ** 2 / log_scale.exp() + log_scale
        )


def test_heavy_wrong_labels_have_one_vote_each():
    X, y, right = flipped([0, 0], rows=1000, signal=1.5)
    wrong, weights = np.argsort(-abs(X @ TRUTH[:3]))[:30], np.ones(1000)
    y[wrong], weights[wrong] = 1 - y[wrong], 10
    model = RobustNewtonClassifier().fit(X, y, sample_weight=weights)
    assert model.outliers_[wrong].all() and model.score(X, right) > 0.85
