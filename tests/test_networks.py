"""Networks learn the good rows and not the bad ones."""

import pytest
import torch
from support import squared
from torch import nn

from torch_robust_newton import RobustNewton, RobustNewtonCG


@pytest.mark.parametrize("optimizer, hidden", [(RobustNewton, 16), (RobustNewtonCG, 150)])
def test_a_network_with_many_parameters_per_row_does_not_learn_the_bad_ones(optimizer, hidden):
    X = 6 * torch.rand(300, 2) - 3
    truth = X[:, 0].sin() * X[:, 1].cos()
    y = truth + 0.1 * torch.randn(300) + 3 * (torch.arange(300) < 45)
    model = nn.Sequential(nn.Linear(2, hidden), nn.Tanh(), nn.Linear(hidden, 1))
    solver = optimizer(model.parameters(), weight_decay=1e-4)
    assert solver.minimize(squared(model), data=(X, y), max_steps=25).weights[:45].max() < 0.5
    assert squared(model)(X, truth).mean() < 0.005


def test_a_network_learns_a_narrow_feature_that_at_first_looks_like_bad_rows():
    X = 6 * torch.rand(400, 1) - 3
    truth = 2 * torch.exp(-((3 * X[:, 0]) ** 2))
    y = truth + 0.1 * torch.randn(400) + 3 * (torch.arange(400) < 60)
    model = nn.Sequential(nn.Linear(1, 150), nn.Tanh(), nn.Linear(150, 1))
    solver = RobustNewtonCG(model.parameters(), weight_decay=1e-4)
    solver.minimize(squared(model), data=(X, y), max_steps=40)
    assert squared(model)(X, truth).mean() < 0.002
