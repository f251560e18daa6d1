"""Properties: the default fit does not depend on how the problem is written down."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from support import DOUBLE, assert_close, linear

from benchmarks.problems import LOSSES, make
from torch_robust_newton import RobustNewton, RobustNewtonCG

EVERY_CASE = pytest.mark.parametrize(
    "case",
    [
        ("linear", "far rows", 0.2),
        ("linear", "flipped targets", 0.2, "rare categories"),
        ("logistic", "far rows", 0.1),
        ("logistic", "flipped targets", 0.05, "strong signal"),
        ("poisson", "shifted targets", 0.1),
    ],
    ids=str,
)
seeds = st.integers(0, 1000)
few = settings(max_examples=3)

pytestmark = [EVERY_CASE, pytest.mark.filterwarnings("ignore:.*could be a real group")]


def rows_of(case, seed):
    problem = make(*case, seed=seed, n=400, p=5)
    torch.manual_seed(seed)
    return torch.tensor(problem.X), torch.tensor(problem.y)


def fit(case, X, y, change=lambda losses: losses, start=0.0, optimizer=RobustNewton):
    """The outputs and the weights."""
    model = linear(5)
    for tensor in model.parameters():
        tensor.data.normal_(0, start)
    report = optimizer(model.parameters()).minimize(
        lambda: change(LOSSES[case[0]](model(X)[:, 0], y))
    )
    return torch.stack([model(X)[:, 0].detach(), report.weights], dim=1)


@few
@given(seeds)
def test_units_and_origins_of_features(case, seed):
    X, y = rows_of(case, seed)
    scales = 10 ** (4 * torch.randn(5, dtype=DOUBLE)) * torch.randn(5).sign()
    assert_close(fit(case, (X + 10 * torch.randn(5)) * scales, y), fit(case, X, y), 1e-6)


@few
@given(seeds, st.floats(-9, 9))
def test_units_of_the_loss(case, seed, exponent):
    X, y = rows_of(case, seed)
    assert_close(fit(case, X, y, lambda losses: 10**exponent * losses), fit(case, X, y), 1e-6)


@few
@given(seeds)
def test_a_constant_added_to_each_row(case, seed):
    X, y = rows_of(case, seed)
    constants = 100 * torch.randn_like(y)
    assert_close(fit(case, X, y, lambda losses: losses + constants), fit(case, X, y), 1e-6)


@few
@given(seeds)
def test_the_order_of_rows(case, seed):
    X, y = rows_of(case, seed)
    order = torch.randperm(len(y))
    assert_close(fit(case, X[order], y[order]), fit(case, X, y)[order], 1e-6)


@few
@given(seeds, st.sampled_from([0.1, 10.0, 1000.0]))
def test_the_start(case, seed, start):
    X, y = rows_of(case, seed)
    assert_close(fit(case, X, y, start=start), fit(case, X, y), 1e-6)


@few
@given(seeds)
def test_the_solver(case, seed):
    X, y = rows_of(case, seed)
    assert_close(fit(case, X, y, optimizer=RobustNewtonCG), fit(case, X, y), 0.01)
