"""Models that are no plain table: poses, choices and alignments."""

import numpy as np
import pytest
import statsmodels.api as sm
import torch
import torch.nn.functional as F
from scipy.optimize import least_squares
from support import DOUBLE, assert_close

from torch_robust_newton import RobustNewton


def assert_fits_the_good_rows(residuals, start, is_bad):
    theta = start.clone().requires_grad_()
    report = RobustNewton([theta]).minimize(lambda: residuals(theta).square().sum(dim=1))
    expected = least_squares(lambda v: residuals(torch.tensor(v))[~is_bad].flatten(), start).x
    assert torch.equal(report.weights < 0.5, is_bad)
    assert_close(theta, expected, 1e-3)


@pytest.mark.parametrize("wrong", [0, 2])
def test_a_pose_graph_whose_start_fits_most_edges_keeps_the_others(wrong):
    first = torch.cat([torch.arange(59), torch.randint(20, (15,))])
    second = torch.cat([torch.arange(1, 60), torch.randint(30, 60, (15,))])
    truth, is_bad = torch.randn(60, 2, dtype=DOUBLE).cumsum(dim=0), torch.arange(74) >= 74 - wrong
    seen = truth[second] - truth[first] + 0.01 * torch.randn(74, 2) + 5 * is_bad[:, None]

    def residuals(theta):
        poses = F.pad(theta.view(-1, 2), (0, 0, 1, 0))
        return (poses[second] - poses[first] - seen).asinh()

    assert_fits_the_good_rows(residuals, seen[:59].cumsum(dim=0).flatten(), is_bad)


def test_an_alignment_with_wrong_source_points():
    source, is_bad = torch.randn(120, 2, dtype=DOUBLE), torch.arange(120) < 6

    def moved(theta):
        cos, sin = theta[0].cos(), theta[0].sin()
        return theta[1].exp() * source @ torch.stack([cos, sin, -sin, cos]).view(2, 2) + theta[2:]

    truth = torch.tensor([0.5, 0.4, 2, -1], dtype=DOUBLE)
    target = moved(truth) + 0.02 * torch.randn(120, 2)
    source[is_bad] = 30 * torch.randn(6, 2, dtype=DOUBLE)
    assert_fits_the_good_rows(lambda theta: moved(theta) - target, truth + 0.02, is_bad)


@pytest.mark.parametrize("start", [0.0, 0.5])
def test_a_conditional_logit_with_a_code_for_a_price(start):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(600, 3, 2)) + [3, 0]
    y = (X @ [-1, 1] + rng.gumbel(size=(600, 3))).argmax(axis=1)
    chosen, groups = np.eye(3)[y[9:]].ravel(), np.arange(591).repeat(3)
    expected = sm.ConditionalLogit(chosen, X[9:].reshape(-1, 2), groups=groups).fit(disp=0).params
    X[:9, 0, 0] = 999
    X, y, theta = torch.tensor(X), torch.tensor(y), torch.full((2,), start).double()
    RobustNewton([theta.requires_grad_()]).minimize(
        lambda: F.cross_entropy(X @ theta, y, reduction="none")
    )
    assert_close(theta, expected, 0.03)


@pytest.mark.parametrize("method", ["step", "minimize"])
def test_an_unknown_loss_is_named_at_the_users_line_and_in_the_report(method):
    y, theta = torch.randn(300), torch.zeros(2, requires_grad=True)
    X, optimizer = torch.randn(300, 2), RobustNewton([theta])
    with pytest.warns(UserWarning, match="no known family") as caught:
        getattr(optimizer, method)(lambda: (y - X @ theta) ** 2 * (0.9 - 0.8 * (y < X @ theta)))
    assert caught[0].filename == __file__ and "no known family" in optimizer.report.reason
