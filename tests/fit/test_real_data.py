"""The model is never right. Rows that are merely unlike its ideal stay, and gross ones go."""

import numpy as np
import pytest
import statsmodels.api as sm
import torch
import torch.nn.functional as F
from sklearn.datasets import load_wine
from sklearn.linear_model import LogisticRegression, Ridge
from support import DOUBLE, assert_close, linear

from torch_robust_newton import RobustNewton
from torch_robust_newton.estimators import Mean

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
T = torch.tensor


def squares(y, factors=1):
    return lambda z: factors * (z - T(y)) ** 2


def spoiled(y, bad, shift):
    return y + shift * (np.arange(len(y)) < bad)


def survey_weights(rng, z):
    return T(np.exp(1.5 * rng.normal(size=len(z))))


def binomial(rng, z, bad):
    trials = rng.integers(5, 30, len(z))
    wins = rng.binomial(trials, 1 / (1 + np.exp(3.5 - z / 2)))
    wins[:bad] = (trials - wins)[:bad]
    return lambda z: (
        -torch.distributions.Binomial(T(1.0 * trials), logits=z).log_prob(T(1.0 * wins))
    )


def tweedie(rng, z, bad):
    claims = rng.poisson(np.exp(z / 3 - 2))
    y = T(spoiled(rng.gamma(1.5 * claims + 1e-9, 700) * (claims > 0), bad // 4, 1e7))
    return lambda z: y * torch.exp(-z / 2) + torch.exp(z / 2)


def weighted_counts(rng, z, bad):
    y, weights = T(spoiled(1.0 * rng.poisson(np.exp(z / 3)), bad, 60)), survey_weights(rng, z)
    return lambda z: weights * (z.exp() - y * z)


def measured(make, shift, factors=lambda rng, z: 1):
    def loss(rng, z, bad):
        y = make(z, rng.normal(size=len(z)))
        return squares(spoiled(y, bad, shift), factors(rng, z))

    return loss


KINDS = {
    "proportional noise": measured(lambda z, e: (8 + z) * (1 + 0.2 * e), 60),
    "skewed noise": measured(lambda z, e: z + np.exp(0.7 * e), 100),
    "a bend": measured(lambda z, e: np.exp(z / 3) + 0.05 * e, 50),
    "a floor": measured(lambda z, e: np.maximum(z + 0.3 * e - 1, 0), 40),
    "a ceiling": measured(lambda z, e: np.minimum(z + 0.1 * e, 1.5), -40),
    "rounded": measured(lambda z, e: np.round(3 + 0.1 * z + 0.15 * e), 30),
    "survey weights": measured(lambda z, e: z + e, 40, survey_weights),
    "tiny units": measured(lambda z, e: 1e-21 * (z + e), 1e-19),
    "weighted counts": weighted_counts,
    "grouped binomial": binomial,
    "mostly zero amounts": tweedie,
}


def fit(X, loss, rows=slice(None), **options):
    model = linear(X.shape[1])
    torch.nn.init.zeros_(model.weight), torch.nn.init.zeros_(model.bias)
    report = RobustNewton(model.parameters(), **options).minimize(
        lambda: loss(model(X)[:, 0])[rows]
    )
    return model(X)[:, 0].detach(), report


@pytest.mark.parametrize("bad", [0, 80])
@pytest.mark.parametrize("kind", KINDS)
def test_the_fit_is_the_plain_one_to_the_good_rows(kind, bad):
    for seed in range(2):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(1000, 3))
        loss = KINDS[kind](rng, X.sum(axis=1), bad)
        found, report = fit(T(X), loss)
        first = bad // 4 if kind == "mostly zero amounts" else bad
        expected, _ = fit(T(X), loss, slice(first, None), estimator=Mean())
        assert (found - expected).square().mean().sqrt() < 0.07 * expected.std()
        assert (report.weights[first:] < 0.5).double().mean() < 0.02


@pytest.mark.parametrize("name", ["engel", "statecrime", "star98", "fair", "randhie"])
def test_a_public_table_loses_next_to_nothing(name):
    table = getattr(sm.datasets, name).load_pandas()
    X, y = table.exog.to_numpy(float)[:3000], table.endog.to_numpy(float)[:3000]
    y = y if y.ndim == 1 else y[:, 0] / y.sum(axis=1)
    found, report = fit(T(X), squares(y))
    is_kept = report.weights > 0.5
    assert is_kept.double().mean() > 0.96
    assert squares(y)(found).mean() < 1.3 * np.mean(sm.OLS(y, sm.add_constant(X)).fit().resid ** 2)


def test_a_small_table_of_three_classes_with_rows_in_other_units():
    X, y = load_wine(return_X_y=True)
    errors = np.zeros(2)
    for seed in range(4):
        train, test = np.split(np.random.default_rng(seed).permutation(len(y)), [120])
        Z = (X - X[train].mean(axis=0)) / X[train].std(axis=0)
        A, model = T(Z[train]), linear(13, 3)
        A[:12] = T((10 * X[train[:12]] - X[train].mean(axis=0)) / X[train].std(axis=0))
        RobustNewton(model.parameters(), weight_decay=1 / 120).minimize(
            lambda A=A, m=model, y=y[train]: F.cross_entropy(m(A), T(y), reduction="none")
        )
        oracle = LogisticRegression().fit(Z[train[12:]], y[train[12:]])
        guesses = model(T(Z[test])).argmax(dim=1).numpy(), oracle.predict(Z[test])
        errors += [np.mean(guess != y[test]) / 4 for guess in guesses]
    assert errors[0] < errors[1] + 0.01


@pytest.mark.parametrize("n", [5, 6, 8])
def test_a_handful_of_clean_rows_is_kept(n):
    for seed in range(12):
        X = T(np.random.default_rng(seed).normal(size=(n, 2)))
        assert fit(X[:, :1], squares(X.sum(dim=1).numpy()))[1].weights.min() > 0.5


@pytest.mark.parametrize("size", [0.5, 4])
def test_a_clump_among_wide_binary_features_does_not_outvote_the_rest(size):
    rng = np.random.default_rng(0)
    X = 1.0 * (rng.random((900, 150)) < rng.uniform(0, 0.15, 150))
    y = X @ rng.normal(size=150) / 2 + rng.normal(size=900)
    X, y = X - X.mean(axis=0), y - y.mean()
    # These rows cancel the others' gradient at zero.
    clump = y @ X / 90 / size + 0.01 * rng.normal(size=(90, 150))
    model, targets = linear(150), np.r_[y, np.full(90, -size)]
    groups = [{"params": [model.weight], "weight_decay": 0.02}, {"params": [model.bias]}]
    features = T(np.r_[X, clump])
    report = RobustNewton(groups).minimize(lambda: squares(targets)(model(features)[:, 0]))
    assert report.weights[900:].max() < 0.5
    kept = report.weights[:900].numpy() > 0.5  # a good row beyond far ones goes with them
    assert kept.sum() >= 898
    assert_close(model.weight[0], Ridge(0.01 * kept.sum()).fit(X[kept], y[kept]).coef_, 0.02)


def test_outputs_that_are_residuals_do_not_excuse_them():
    X = torch.randn(600, 2, dtype=DOUBLE)
    y = (8 + X.sum(dim=1)) * (1 + 0.1 * torch.randn(600))
    y[:90] += torch.linspace(15, 200, 90)
    w, b = (torch.zeros(size, dtype=DOUBLE, requires_grad=True) for size in (2, 1))
    report = RobustNewton([w, b]).minimize(lambda: (y - X @ w - b) ** 2)
    assert report.weights[:90].max() < 0.5 < report.weights[90:].quantile(0.01)


def test_the_order_of_many_rows_decides_nothing():
    X = torch.randn(12_000, 5, dtype=DOUBLE)
    y = (X.sum(dim=1) * 0.9).sigmoid().bernoulli()
    X[:2400] *= 10
    y[:2400] = (X[:2400].sum(dim=1) < 0).double()
    for _ in range(3):
        order = torch.randperm(12_000)

        def loss(z, labels=y[order]):
            return F.binary_cross_entropy_with_logits(z, labels, reduction="none")

        assert (fit(X[order], loss)[1].weights[order >= 2400] < 0.5).double().mean() < 0.02


@pytest.mark.parametrize("ratio", [5.0, 200.0, 1e-4])
@pytest.mark.parametrize("in_closure", [False, True])
def test_a_class_that_counts_for_little_is_not_bad_for_that(ratio, in_closure):
    X = torch.randn(800, 3, dtype=DOUBLE)
    y, model = X.sum(dim=1).sigmoid().bernoulli(), linear()
    weights = 1 + (ratio - 1) * y
    X[:40], y[:40], weights[:40] = 30 * X[:40].abs(), 0, 1

    def losses():
        plain = F.binary_cross_entropy_with_logits(model(X)[:, 0], y, reduction="none")
        return weights * plain if in_closure else plain

    given = None if in_closure else weights
    report = RobustNewton(model.parameters()).minimize(losses, sample_weight=given)
    assert torch.equal(report.weights < 0.5, torch.arange(800) < 40)
    expected = LogisticRegression(C=np.inf, solver="newton-cholesky", tol=1e-12)
    assert_close(model.weight, expected.fit(X[40:], y[40:], weights[40:]).coef_, 0.05)


def test_a_penalty_does_not_make_rare_categories_look_bad():
    rng = np.random.default_rng(0)
    levels = rng.choice(16, 1000, p=[0.82] + [0.012] * 15)
    X = np.c_[rng.normal(size=(1000, 2)), np.eye(16)[levels, 1:]]
    y = spoiled(X @ np.r_[1, 1, 8 * rng.normal(size=15)] + rng.normal(size=1000), 50, 100)
    model = linear(17)
    groups = [{"params": [model.weight], "weight_decay": 0.01}, {"params": [model.bias]}]
    report = RobustNewton(groups).minimize(lambda: squares(y)(model(T(X))[:, 0]))
    assert torch.equal(report.weights < 0.5, torch.arange(1000) < 50)
    assert_close(model.weight[0], Ridge(0.005 * 950).fit(X[50:], y[50:]).coef_, 0.02)


def test_the_end_of_a_long_tailed_feature_stays_in_a_poisson_fit():
    rng = np.random.default_rng(0)
    x = np.exp(1.4 * rng.normal(size=(200, 1)))
    y = T(1.0 * rng.negative_binomial(3, 3 / (3 + 6 * x[:, 0] ** 0.6)))
    assert fit(T(x), lambda z: z.exp() - y * z)[1].weights[x.argmax()] > 0.5


def test_a_few_impossible_zeros_among_large_counts_are_set_aside():
    X = torch.randn(500, 2, dtype=DOUBLE)
    y = torch.poisson((6 + X.sum(dim=1) / 5).exp()) * (torch.arange(500) >= 15)
    assert torch.equal(fit(X, lambda z: z.exp() - y * z)[1].weights < 0.5, y == 0)


def test_zeros_apart_from_the_rest_and_underflow_are_doubts():
    X = torch.randn(500, 2, dtype=DOUBLE)
    y = (8 + X.sum(dim=1) / 2 + torch.randn(500)).numpy() * (np.arange(500) >= 100)
    with pytest.warns(UserWarning, match="exactly 0"):
        fit(X, squares(y))
    model, tiny = linear(2, dtype=torch.float32), 1e-20 * X.sum(dim=1).float()
    with pytest.warns(UserWarning, match="use float64"):
        RobustNewton(model.parameters()).minimize(lambda: (model(X.float())[:, 0] - tiny) ** 2)
