"""Small problems, and references that owe nothing to the package."""

from collections import deque
from pathlib import Path

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.nn.utils import parameters_to_vector

from torch_robust_newton._closure.batch import Batch, Inputs
from torch_robust_newton._closure.infer import infer_problem
from torch_robust_newton._tools.parameters import Parameters
from torch_robust_newton._tools.ranks import Ranks

DOUBLE = torch.float64
needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA")
ROOT = Path(__file__).parents[1]


def regression(n=200, p=3, bad=0, dtype=DOUBLE, seed=0):
    """Slopes 1, 2, ..., an intercept of 0.5, and the first `bad` targets shifted."""
    generator = torch.Generator().manual_seed(seed)
    X = torch.randn(n, p, generator=generator, dtype=DOUBLE)
    noise = 0.1 * torch.randn(n, generator=generator, dtype=DOUBLE)
    y = X @ torch.arange(1, p + 1, dtype=DOUBLE) + 0.5 + noise
    y[:bad] += 20
    return X.to(dtype), y.to(dtype)


def classification(n=300, p=3, dtype=DOUBLE, seed=0):
    generator = torch.Generator().manual_seed(seed)
    X = torch.randn(n, p, generator=generator, dtype=DOUBLE)
    y = torch.bernoulli(torch.sigmoid(X.sum(dim=1)), generator=generator)
    return X.to(dtype), y.to(dtype)


def linear(p=3, outputs=1, dtype=DOUBLE):
    return nn.Linear(p, outputs, dtype=dtype)


def network(p=3, dtype=DOUBLE):
    return nn.Sequential(nn.Linear(p, 4), nn.Tanh(), nn.Linear(4, 1)).to(dtype)


def squared(model):
    """A closure for `data=`."""
    return lambda X, y: F.mse_loss(model(X).squeeze(-1), y, reduction="none")


def logistic(model):
    return lambda X, y: F.binary_cross_entropy_with_logits(model(X)[:, 0], y, reduction="none")


def jittered(values):
    """A function that gives `values` as a sum in a new order each time, as a GPU's atomics do."""
    generator = torch.Generator().manual_seed(0)
    terms = values * torch.randn(8, *values.shape, generator=generator, dtype=values.dtype)
    terms = (terms - terms.mean(dim=0) + values / 8).flatten(0, 1)
    rows = torch.arange(len(values)).repeat(8)

    def total():
        order = torch.randperm(len(rows), generator=generator)
        return torch.zeros_like(values).index_add(0, rows[order], terms[order])

    return total


def vector(model):
    return parameters_to_vector(model.parameters()).detach().clone()


def least_squares(X, y, ridge=0.0):
    """The minimizer of the mean squared error plus ridge / 2 * ||θ||², with the intercept last."""
    A = F.pad(X, (0, 1), value=1).double()
    penalty = torch.diag(torch.as_tensor(ridge, dtype=DOUBLE).expand(A.shape[1])) / 2
    return torch.linalg.solve(A.T @ A / len(A) + penalty, A.T @ y.double() / len(A))


def examined(tensors, closure, data=None, chunk_size=None):
    """The package's internal model of a closure, at the current parameters and in their basis."""
    parameters = Parameters.trainable([{"params": list(tensors), "lr": 1, "weight_decay": 0}])
    ranks = Ranks(None, parameters.device)
    problem, used = infer_problem(
        Batch(Inputs(closure, data), chunk_size, deque()), parameters, ranks, False, False
    )
    return problem.at(used.read())


def row_derivatives(losses, tensors, direction):
    """Each row's gradient and Hessian-vector product, by plain autograd, one row at a time."""

    def gradient(scalar):
        parts = torch.autograd.grad(scalar, tensors, create_graph=True, materialize_grads=True)
        return torch.cat([part.to_dense().reshape(-1) for part in parts])

    gradients = [gradient(loss) for loss in losses.reshape(-1)]
    products = [gradient(row @ direction) for row in gradients]
    return torch.stack(gradients).detach(), torch.stack(products).detach()


def assert_close(found, expected, tolerance=1e-8):
    expected = torch.as_tensor(expected)
    found = torch.as_tensor(found).detach().to(expected.dtype)
    torch.testing.assert_close(found, expected.detach(), atol=tolerance, rtol=tolerance)


def assert_same_state(one, other):
    """Two nested containers of tensors and plain values."""
    if isinstance(one, dict):
        assert one.keys() == other.keys()
        one, other = list(one.values()), [other[name] for name in one]
    if isinstance(one, list | tuple):
        for pair in zip(one, other, strict=True):
            assert_same_state(*pair)
    elif isinstance(one, torch.Tensor):
        torch.testing.assert_close(one, other, rtol=0, atol=0, equal_nan=True)
    else:
        assert one == other
