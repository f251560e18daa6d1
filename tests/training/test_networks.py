"""Networks learn the good rows and not the bad ones."""

import copy
from functools import cache, partial

import pytest
import torch
import torch.nn.functional as F
from sklearn.datasets import load_digits
from support import assert_close, examined, logistic, row_derivatives, squared, vector
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torch_robust_newton import Backtracking, RobustGradientDescent, RobustNewton, RobustNewtonCG
from torch_robust_newton._online.residuals import Residuals

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.parametrize("optimizer, hidden", [(RobustNewton, 16), (RobustNewtonCG, 150)])
def test_a_network_with_many_parameters_per_row_does_not_learn_the_bad_ones(optimizer, hidden):
    X = 6 * torch.rand(300, 2) - 3
    truth = X[:, 0].sin() * X[:, 1].cos()
    y = truth + 0.1 * torch.randn(300) + 3 * (torch.arange(300) < 45)
    model = nn.Sequential(nn.Linear(2, hidden), nn.Tanh(), nn.Linear(hidden, 1))
    solver = optimizer(model.parameters(), weight_decay=1e-4)
    assert solver.minimize(squared(model), data=(X, y)).weights[:45].max() < 0.5
    assert squared(model)(X, truth).mean() < 0.005


def test_a_network_learns_a_narrow_feature_that_at_first_looks_like_bad_rows():
    X = 6 * torch.rand(400, 1) - 3
    truth = 2 * torch.exp(-((3 * X[:, 0]) ** 2))
    y = truth + 0.1 * torch.randn(400) + 3 * (torch.arange(400) < 60)
    model = nn.Sequential(nn.Linear(1, 150), nn.Tanh(), nn.Linear(150, 1))
    solver = RobustNewtonCG(model.parameters(), weight_decay=1e-4)
    solver.minimize(squared(model), data=(X, y))
    assert squared(model)(X, truth).mean() < 0.002


@cache
def digits(wrong, to_next=False):
    """700 rows to learn from, of which the first are `wrong`, and the others to test on."""
    generator = torch.Generator().manual_seed(0)
    X, y = map(torch.tensor, load_digits(return_X_y=True))
    order = torch.randperm(len(y), generator=generator)
    X, y = X[order].float() / 16, y[order]
    offsets = 1 if to_next else torch.randint(1, 10, (wrong,), generator=generator)
    y[:wrong] = (y[:wrong] + offsets) % 10
    return (X[:700], y[:700]), (X[700:], y[700:])


def mlp(inputs=64, outputs=10):
    return nn.Sequential(nn.Linear(inputs, 32), nn.ReLU(), nn.Linear(32, outputs))


def entropy(model, **options):
    return lambda X, y: F.cross_entropy(model(X), y, reduction="none", **options)


def error(model, X, y):
    return (model(X).argmax(dim=1) != y).float().mean()


def misjudged(weights, wrong):
    return ((weights < 0.5) != (torch.arange(len(weights)) < wrong)).float().mean()


# On the clean rows, Adam ends at an error of 4% to 5%.
@pytest.mark.parametrize(
    "wrong, to_next, most_error, most_misjudged",
    [(0, False, 0.055, 0.005), (210, False, 0.08, 0.04), (140, True, 0.08, 0.04)],
)
def test_wrong_labels_are_found_and_the_fit_ends(wrong, to_next, most_error, most_misjudged):
    (data, test), model = digits(wrong, to_next), mlp()
    report = RobustNewtonCG(model.parameters(), weight_decay=1e-4).minimize(
        entropy(model), data=data
    )
    assert report.converged and report.steps < 50 and "next to nothing" in report.reason
    assert error(model, *test) < most_error
    assert misjudged(report.weights, wrong) < most_misjudged


def test_running_longer_does_not_learn_the_wrong_labels():
    # Sixty undamped steps would amplify float32's rounding, which differs between processors.
    data, test = ((X.double(), y) for X, y in digits(210))
    model = mlp().double()
    optimizer = RobustNewtonCG(model.parameters())
    for _ in range(60):
        optimizer.step(entropy(model), data=data)
    assert error(model, *test) < 0.08 and misjudged(optimizer.report.weights, 210) < 0.04


@pytest.mark.parametrize(
    "make, size, epochs",
    [
        (RobustNewtonCG, 35, 4),
        (partial(RobustGradientDescent, lr=1.0, line_search=Backtracking()), 100, 30),
    ],
)
def test_mini_batches_lose_no_class_and_need_no_search_for_lr(make, size, epochs):
    (data, test), model = digits(140), mlp()
    optimizer = make(model.parameters())
    loader = DataLoader(TensorDataset(*data), size, shuffle=True)
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1.0, 0.0, epochs * len(loader))
    for _ in range(epochs):
        for batch in loader:
            optimizer.step(entropy(model), data=batch)
            schedule.step()
    assert error(model, *test) < 0.09


def test_binary_labels_on_one_logit():
    X, model = torch.randn(800, 2), mlp(2, 1)
    truth = (X.prod(dim=1) > 0).float()
    y = torch.cat([1 - truth[:160], truth[160:]])
    report = RobustNewtonCG(model.parameters(), weight_decay=1e-4).minimize(
        logistic(model), data=(X, y)
    )
    assert misjudged(report.weights, 160) < 0.05


def test_a_rare_class_is_not_taken_for_noise():
    ((X, y), _), model = digits(0), mlp()
    keep = (y != 8) | ((y == 8).cumsum(0) <= 15)
    report = RobustNewtonCG(model.parameters()).minimize(entropy(model), data=(X[keep], y[keep]))
    assert (report.weights[y[keep] == 8] > 0.5).sum() >= 13


def test_ignored_labels_get_no_weight():
    ((X, y), _), model = digits(140), mlp()
    y = y.masked_fill(torch.arange(700) >= 650, -100)
    weights = RobustNewtonCG(model.parameters()).minimize(entropy(model), data=(X, y)).weights
    assert not weights[650:].any() and misjudged(weights[:650], 140) < 0.05


def test_a_resumed_classifier_goes_on_as_it_would_have(tmp_path):
    ((X, y), _), model = digits(210), mlp()

    def train(model, optimizer, batches):
        for batch in batches:
            optimizer.step(entropy(model), data=(X[batch::7], y[batch::7]))

    optimizer = RobustNewtonCG(model.parameters())
    train(model, optimizer, range(4))
    torch.save(optimizer.state_dict(), tmp_path / "optimizer.pt")
    twin = copy.deepcopy(model)
    resumed = RobustNewtonCG(twin.parameters())
    resumed.load_state_dict(torch.load(tmp_path / "optimizer.pt"))
    train(model, optimizer, range(4, 7))
    train(twin, resumed, range(4, 7))
    assert torch.equal(vector(twin), vector(model))


@pytest.mark.parametrize("bad", [0, 180])
def test_a_shifted_group_is_set_aside_and_uneven_noise_is_not(bad):
    X, model = 2 * torch.rand(600, 4) - 1, mlp(4, 1)
    truth = 2 * X[:, 0] * X[:, 1] + X[:, 2]
    y = truth + (0.05 + 0.3 * X[:, 3].abs()) * torch.randn(600)
    y[:bad] += 3 + 2 * torch.rand(bad)
    report = RobustNewtonCG(model.parameters(), weight_decay=1e-4).minimize(
        squared(model), data=(X, y)
    )
    assert report.converged and misjudged(report.weights, bad) < 0.01
    assert squared(model)(X, truth).mean() < 0.02


def test_widely_scattered_targets_do_little_harm():
    X, model = torch.randn(600, 4), mlp(4, 1)
    truth = X[:, 0] * X[:, 1] + X[:, 2]
    y = truth + torch.randn(600) * torch.where(torch.arange(600) < 60, 3, 0.1)
    RobustNewtonCG(model.parameters(), weight_decay=1e-4).minimize(squared(model), data=(X, y))
    assert squared(model)(X, truth).mean() < 0.03  # 0.1 if they are fitted like the others


@pytest.mark.parametrize("chunk_size", [None, 8])
def test_gauss_newton_products_match_the_dense_jacobian(chunk_size):
    X, y, model = torch.randn(20, 3).double(), torch.randint(4, (20,)), mlp(3, 4).double()
    point = examined(model.parameters(), entropy(model), (X, y), chunk_size)
    weights, direction = torch.rand(20).double(), torch.randn_like(point.theta)
    jacobian = row_derivatives(model(X), list(model.parameters()), direction)[0].view(20, 4, -1)
    p = model(X).softmax(dim=1)
    curvatures = weights[:, None, None] * (p.diag_embed() - p[:, :, None] * p[:, None])
    dense = (jacobian.mT @ curvatures @ jacobian).sum(dim=0)
    assert_close(point.convexified().product(weights)(direction), dense @ direction)


def test_a_classifier_makes_no_tensor_on_the_default_device():
    ((X, y), _), model = digits(210), mlp()
    optimizer = RobustNewtonCG(model.parameters())
    with torch.device("meta"):
        for batch in range(2):
            optimizer.step(entropy(model), data=(X[batch::7], y[batch::7]))
    assert optimizer.report.weights.device == X.device


def test_a_tail_is_set_aside_only_once_the_other_rows_have_stopped_improving():
    history, targets, counts = None, torch.randn(1000, 1), []
    for spread in 4, 2, 2:
        residuals = torch.cat([torch.linspace(-spread, spread, 900), torch.linspace(6, 9, 100)])
        batch = Residuals(residuals[:, None], targets, torch.ones(1000, 1, dtype=torch.bool))
        history = batch.resumed(history).after(batch, is_full_batch=True)
        weights = history.weigh(batch)
        counts.append(int((weights.robustness == 0).sum()))
    assert counts == [0, 0, 100]
