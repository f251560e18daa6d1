"""Steps on changing batches approach the fit to all rows."""

import numpy as np
import pytest
import statsmodels.api as sm
import torch
import torch.nn.functional as F
from sklearn.linear_model import Lasso
from support import (
    DOUBLE,
    assert_close,
    assert_same_state,
    classification,
    least_squares,
    linear,
    logistic,
    network,
    regression,
    squared,
    vector,
)

from torch_robust_newton import RobustNewton, RobustNewtonCG
from torch_robust_newton._fit import stream
from torch_robust_newton.estimators import AgnosticMean, Mean

LOSSES = {
    "linear": lambda z, y: (z[:, 0] - y) ** 2,
    "huber": lambda z, y: F.huber_loss(z[:, 0], y, reduction="none"),
    "logistic": lambda z, y: F.binary_cross_entropy_with_logits(z[:, 0], y, reduction="none"),
    "probit": lambda z, y: -torch.special.log_ndtr(z[:, 0] * (2 * y - 1)),
    "poisson": lambda z, y: F.poisson_nll_loss(z[:, 0], y, reduction="none"),
    "softmax": lambda z, y: F.cross_entropy(z, y, reduction="none"),
}


def table(family, n=900):
    X = torch.randn(n, 3, dtype=DOUBLE)
    z = X[:, 0] - X[:, 1] / 2
    if family == "softmax":
        return X, torch.multinomial(X.softmax(dim=1), 1)[:, 0]
    if family in ("logistic", "probit"):
        return X, (2 * z).sigmoid().bernoulli()
    return X, torch.poisson((z - 1).exp()) if family == "poisson" else z + torch.randn(n) / 2


def train(optimizer, closure, data, size, epochs=1, schedule=None, weights=None):
    for _ in range(epochs):
        for rows in torch.randperm(len(data[0])).split(size):
            given = None if weights is None else weights[rows]
            optimizer.step(closure, data=[part[rows] for part in data], sample_weight=given)
            if schedule:
                schedule.step()


@pytest.mark.parametrize("family", LOSSES)
@pytest.mark.parametrize(
    "make, size, codes",
    [
        (RobustNewton, 12, 90),
        (RobustNewtonCG, 100, 90),
        (RobustNewtonCG, 30, 0),
        (lambda tensors: RobustNewton(tensors, estimator=Mean()), 24, 0),
    ],
)
def test_one_epoch_comes_near_the_fit_to_the_good_rows(family, make, size, codes):
    (X, y), outputs = table(family), 3 if family == "softmax" else 1
    X[:, 2] += 2000
    X[:codes, 0] = 999
    model, oracle = linear(3, outputs), linear(3, outputs)

    def losses(model):
        return lambda X, y: LOSSES[family](model(X), y)

    for each in (model, oracle):
        each.weight.data /= 1000
    good = X[codes:], y[codes:]
    RobustNewton(oracle.parameters(), estimator=Mean()).minimize(losses(oracle), data=good)
    train(make(model.parameters()), losses(model), (X, y), size)
    assert losses(model)(*good).mean() < losses(oracle)(*good).mean() + 0.006


def test_batches_of_one_row_that_often_repeat():
    X, model = torch.rand(300, 1, dtype=DOUBLE).round(), linear(1)
    y = (2 * X[:, 0] - 1).sigmoid().bernoulli()
    train(RobustNewton(model.parameters()), logistic(model), (X, y), 1)
    expected = sm.Logit(y.numpy(), np.c_[X, np.ones(300)]).fit(disp=0).params
    assert_close(vector(model), expected, 0.1)


@pytest.mark.parametrize("rate", [lambda step: 2 / (step + 2), lambda step: 0.1])
def test_a_schedule_does_not_slow_the_fit_again(rate):
    data, model = regression(2000, bad=200), linear()
    optimizer = RobustNewton(model.parameters())
    schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, rate)
    train(optimizer, squared(model), data, 50, schedule=schedule)
    assert_close(vector(model), least_squares(data[0][200:], data[1][200:]), 0.003)


@pytest.mark.parametrize("estimator, bound", [(None, 0.01), (Mean(), 0.03)])
def test_a_horizon_follows_data_that_drift(estimator, bound):
    (X, y), model = regression(20_000), linear()
    optimizer = RobustNewton(model.parameters(), estimator=estimator, horizon=4000)
    train(optimizer, squared(model), (X, y), 500)
    train(optimizer, squared(model), (X, y + X[:, 0]), 500)
    assert_close(vector(model), [2.0, 2, 3, 0.5], bound)


def test_sample_weights_count_across_batches():
    (X, y), model = regression(600), linear()
    y, weights = y + X[:, 0].abs() / 4, X[:, 0].exp()
    train(RobustNewton(model.parameters()), squared(model), (X, y), 2, weights=weights)
    expected = sm.WLS(y.numpy(), np.c_[X, np.ones(600)], weights.numpy()).fit().params
    assert_close(vector(model), expected, 0.015)


def test_penalties_are_those_of_the_whole_fit():
    (X, y), model = regression(1000), linear()
    groups = [{"params": [model.weight], "l1": 2.6}, {"params": [model.bias]}]
    train(RobustNewton(groups), squared(model), (X, y), 50, epochs=2)
    assert_close(model.weight[0], Lasso(1.3).fit(X, y).coef_, 0.03)
    assert model.weight[0, 0] == 0
    train(RobustNewtonCG(model.parameters(), weight_decay=1.0), squared(model), (X, y), 50, 2)
    assert_close(vector(model), least_squares(X, y, 1.0), 0.03)


def test_repeated_steps_after_a_stream_reach_the_fit_of_minimize():
    data, model = regression(400, bad=40), linear()
    optimizer = RobustNewton(model.parameters())
    train(optimizer, squared(model), data, 40, epochs=2)
    for _ in range(4):
        optimizer.step(squared(model), data=data)
    assert optimizer.report.converged
    assert_close(vector(model), least_squares(data[0][40:], data[1][40:]))


def test_a_few_rows_after_minimize_add_to_its_fit_and_a_checkpoint_of_that_holds_no_row():
    (X, y), model = regression(1003, bad=100), linear()
    y[-1] += 20
    optimizer = RobustNewton(model.parameters())
    optimizer.minimize(squared(model), data=(X[:1000], y[:1000]))
    assert len(repr(optimizer.state_dict())) < 5000
    optimizer.step(squared(model), data=(X[1000:], y[1000:]))
    assert optimizer.report.weights.tolist() == [1, 1, 0]
    assert_close(vector(model), least_squares(X[100:-1], y[100:-1]), 1e-5)


def test_many_epochs_of_a_small_table_set_no_good_row_aside():
    data, model = classification(60), linear()
    optimizer = RobustNewton(model.parameters())
    train(optimizer, logistic(model), data, 20, epochs=40)
    optimizer.step(logistic(model), data=data)
    assert optimizer.report.weights.min() == 1


def test_the_memory_of_frozen_parameters_is_not_used_for_others():
    X, y = regression(400, p=2)
    first, second = (torch.zeros(1, dtype=DOUBLE, requires_grad=True) for _ in range(2))
    optimizer = RobustNewton([first, second], estimator=Mean())
    for moving, frozen in [(first, second), (second, first)] * 2:
        moving.requires_grad_(True), frozen.requires_grad_(False)
        train(optimizer, lambda X, y: (X @ torch.cat([first, second]) + 0.5 - y) ** 2, (X, y), 100)
    assert_close(torch.cat([first, second]), [1.0, 2.0], 0.02)


@pytest.mark.parametrize("limit", [3, 4])
def test_a_diagonal_serves_where_the_whole_curvature_is_too_large(limit, monkeypatch):
    monkeypatch.setattr(stream, "MAX_WIDTH", limit)
    (X, y), model = classification(2000), linear()
    train(RobustNewtonCG(model.parameters()), logistic(model), (X, y), 50)
    expected = sm.Logit(y.numpy(), np.c_[X, np.ones(2000)]).fit(disp=0).params
    assert_close(vector(model), expected, 0.05)


def test_a_curve_with_bad_rows():
    x = 4 * torch.rand(1000, dtype=DOUBLE)
    y = 3 * (-0.7 * x).exp() + 1 + 0.05 * torch.randn(1000)
    y[::10] += 3
    b = torch.tensor([1.0, 1, 0], dtype=DOUBLE, requires_grad=True)
    train(RobustNewton([b]), lambda x, y: (b[0] * (-b[1] * x).exp() + b[2] - y) ** 2, (x, y), 25)
    assert_close(b, [3, 0.7, 1], 0.02)


def test_what_is_cached_between_batches_changes_no_step():
    X, y = table("poisson", 1200)
    y[::50] = 400
    batches = list(zip(X.split(60), y.split(60)))
    model, twin = linear(), linear()
    twin.load_state_dict(model.state_dict())
    optimizer = RobustNewton(model.parameters())
    state = optimizer.state_dict()
    for batch in batches:
        optimizer.load_state_dict(state)
        optimizer.step(lambda X, y: LOSSES["poisson"](model(X), y), data=batch)
        forgetful = RobustNewton(twin.parameters())
        forgetful.load_state_dict(state)
        forgetful.step(lambda X, y: LOSSES["poisson"](twin(X), y), data=batch)
        state = forgetful.state_dict()
    assert torch.equal(vector(twin), vector(model))


def in_order(optimizer, closure, data, size):
    for batch in zip(*(part.split(size) for part in data)):
        optimizer.step(closure, data=batch)


def test_rows_in_the_order_of_their_groups():
    groups = torch.arange(4000) // 1000
    X = torch.cat([F.one_hot(groups)[:, 1:], torch.randn(4000, 1)], dim=1).double()
    y, model = X @ X.new_tensor([6, -4, 9, 1]) + torch.randn(4000) / 2, linear(4)
    in_order(RobustNewton(model.parameters()), squared(model), (X, y), 100)
    assert_close(vector(model), least_squares(X, y), 0.05)


@pytest.mark.parametrize("estimator", [None, Mean()])
def test_rows_in_the_order_of_their_labels(estimator):
    (X, y), model = table("logistic", 4000), linear()
    order = y.argsort(stable=True).repeat(2)
    optimizer = RobustNewton(model.parameters(), estimator=estimator)
    in_order(optimizer, logistic(model), (X[order], y[order]), 100)
    best = -sm.Logit(y.numpy(), np.c_[X, np.ones(4000)]).fit(disp=0).llf / 4000
    assert logistic(model)(X, y).mean() < best + 0.005


def test_a_burst_of_codes_leaves_a_long_fit_alone():
    (X, y), model = regression(8000), linear()
    y[6500:] = -999
    in_order(RobustNewton(model.parameters()), squared(model), (X, y), 250)
    assert_close(vector(model), least_squares(X[:6500], y[:6500]), 0.003)


def test_the_first_rows_count_as_much_as_the_last():
    (X, y), model = regression(10_000), linear()
    y[:5000] += 0.005
    in_order(RobustNewton(model.parameters(), estimator=Mean()), squared(model), (X, y), 500)
    assert_close(vector(model), least_squares(X, y), 1e-6)


@pytest.mark.parametrize("make", [RobustNewton, RobustNewtonCG])
def test_the_papers_estimator_on_batches_of_hardly_more_rows_than_parameters(make):
    (X, y), model = regression(1600, p=12), linear(12)
    train(make(model.parameters(), estimator=AgnosticMean(0.1)), squared(model), (X, y), 20)
    assert squared(model)(X, y).mean() < 0.1


def test_a_wide_softmax_on_correlated_features_stays_near_its_fit():
    factors, model = torch.randn(4000, 8, dtype=DOUBLE), linear(300, 5)
    X = (factors @ torch.randn(8, 300, dtype=DOUBLE) + torch.randn(4000, 300)).relu()
    y = torch.multinomial((2 * factors[:, :5]).softmax(dim=1), 1)[:, 0]
    optimizer = RobustNewtonCG(model.parameters())
    train(optimizer, lambda X, y: LOSSES["softmax"](model(X), y), (X[:3000], y[:3000]), 100)
    best = F.cross_entropy(2 * factors[3000:, :5], y[3000:])
    assert F.cross_entropy(model(X[3000:]), y[3000:]) < best + 0.15


def test_a_network_needs_no_schedule():
    X = torch.randn(2500, 4)
    y = (X[:, 0] * X[:, 1] > 0).long()
    model = torch.nn.Sequential(torch.nn.Linear(4, 32), torch.nn.ReLU(), torch.nn.Linear(32, 2))
    optimizer = RobustNewtonCG(model.parameters())
    train(optimizer, lambda X, y: LOSSES["softmax"](model(X), y), (X[:2000], y[:2000]), 16, 2)
    assert (model(X[2000:]).argmax(dim=1) != y[2000:]).float().mean() < 0.05


def test_a_batch_without_a_usable_row_is_skipped_and_counted():
    (X, y), model = regression(52), linear()
    X[50:, 0], optimizer = torch.nan, RobustNewton(model.parameters())
    optimizer.step(squared(model), data=(X[:50], y[:50]))
    before, state = vector(model), optimizer.state_dict()
    assert optimizer.step(squared(model), data=(X[50:], y[50:])).isnan()
    assert optimizer.report.invalid_rows == 2 and optimizer.report.weights.tolist() == [0, 0]
    assert torch.equal(vector(model), before)
    assert_same_state(optimizer.state_dict(), state)


@pytest.mark.parametrize("size", [100, 1500])
@pytest.mark.parametrize("make", [linear, network])
def test_what_is_saved_does_not_grow_with_the_rows(make, size):
    data, model = regression(1500), make()
    optimizer = RobustNewton(model.parameters())
    train(optimizer, squared(model), data, size)
    for saved in optimizer.state_dict()["memory"], optimizer.__getstate__()["_memory"]:
        assert sum(part.numel() for part in saved.values() if torch.is_tensor(part)) < 100


def test_a_resumed_run_keeps_its_guard():
    (X, y), model = regression(3000), linear()
    X[::10, 0] = 999
    optimizer, resumed = RobustNewton(model.parameters()), RobustNewton(model.parameters())
    in_order(optimizer, squared(model), (X[:1500], y[:1500]), 50)
    resumed.load_state_dict(optimizer.state_dict())
    in_order(resumed, squared(model), (X[1500:], y[1500:]), 10)
    good = X[:, 0] != 999
    assert_close(vector(model), least_squares(X[good], y[good]), 0.002)


@pytest.mark.parametrize("horizon", [0, -5, 0.5, "long"])
def test_a_horizon_is_a_count_of_rows(horizon):
    with pytest.raises((TypeError, ValueError), match="horizon"):
        RobustNewton(linear().parameters(), horizon=horizon)


def test_a_burst_of_codes_right_after_a_resume_leaves_the_fit_alone():
    (X, y), model = regression(9000), linear()
    y[6000:7500] = -999
    optimizer, resumed = RobustNewton(model.parameters()), RobustNewton(model.parameters())
    in_order(optimizer, squared(model), (X[:6000], y[:6000]), 500)
    resumed.load_state_dict(optimizer.state_dict())
    in_order(resumed, squared(model), (X[6000:], y[6000:]), 500)
    assert_close(vector(model), least_squares(X[y != -999], y[y != -999]), 0.002)


def test_uneven_noise_does_not_make_a_sample_replace_all_rows():
    X, model = torch.randn(40_000, 3, dtype=DOUBLE).exp(), linear()
    y = X.sum(dim=1) + X[:, 0] * torch.randn(40_000) / 2 + X[:, 1].sqrt()
    in_order(RobustNewton(model.parameters(), estimator=Mean()), squared(model), (X, y), 1000)
    assert_close(vector(model), least_squares(X, y), 1e-5)


def test_a_horizon_shorter_than_a_batch_sets_no_good_row_aside():
    data, model = regression(1000), linear()
    optimizer = RobustNewton(model.parameters(), horizon=1)
    in_order(optimizer, squared(model), data, 50)
    assert optimizer.report.weights.min() == 1 and squared(model)(*data).mean() < 0.02


def decay_in_batches(batches, x, **options):
    b, truth = torch.tensor([2.0, 0.5, 0.5], requires_grad=True), 3 * (-0.8 * x).exp() + 1
    y, optimizer = truth + 0.1 * torch.randn(len(x)), RobustNewton([b], **options)

    def curve(x):
        return b[0] * (-b[1] * x).exp() + b[2]

    for rows in batches:
        optimizer.step(lambda x, y: (curve(x) - y) ** 2, data=(x[rows], y[rows]))
    return (curve(x) - truth).square().mean().sqrt()


@pytest.mark.parametrize("seed", range(6))
def test_a_curve_in_batches_whose_steps_disappoint(seed):
    torch.manual_seed(seed)
    assert decay_in_batches(torch.arange(320).split(8), 4 * torch.rand(320)) < 0.05


def test_the_damping_of_a_first_batch_does_not_last():
    batches = torch.randperm(960).repeat(3).split(64)
    assert decay_in_batches(batches, 4 * torch.rand(960), estimator=AgnosticMean(0.15)) < 0.07


@pytest.mark.parametrize("seed", range(4))
def test_codes_in_the_first_tiny_batches_are_forgotten_under_any_loss(seed):
    torch.manual_seed(seed)
    X, model = torch.randn(150, 4), torch.nn.Linear(4, 1)
    y, optimizer = X[:, 0] + 0.5 * torch.randn(150), RobustNewton(model.parameters())
    X[2::12, 0] = -999
    for batch in zip(X.split(5), y.split(5)):
        optimizer.step(lambda X, y: F.huber_loss(model(X)[:, 0], y, reduction="none"), data=batch)
    assert model.weight[0, 0].item() == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("features, size", [(4, 2), (40, 32)])
def test_a_dispersion_survives_batches_with_fewer_rows_than_parameters(features, size):
    X, model = torch.randn(40 * size, features), torch.nn.Linear(features, 1)
    y, spread = X[:, 0] + 0.5 * torch.randn(len(X)), torch.zeros((), requires_grad=True)

    def losses(X, y):
        return -torch.distributions.Normal(model(X)[:, 0], spread.exp()).log_prob(y)

    optimizer = RobustNewton([*model.parameters(), spread])
    for batch in zip(X.split(size), y.split(size)):
        optimizer.step(losses, data=batch)
    assert_close(torch.stack([model.weight[0, 0], spread.exp()]), [1.0, 0.5], 0.12)
