"""Each mistake gets an error that says what to change, and leaves everything as it was."""

import itertools

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from support import DOUBLE, assert_same_state, linear, network, regression, squared, vector

from torch_robust_newton import (
    AdaptiveWeights,
    Backtracking,
    RobustGradientDescent,
    RobustNewton,
    RobustNewtonCG,
)
from torch_robust_newton.estimators import AgnosticMean, Mean, MinskerMean

X, y = regression()


def calls_backward(model):
    losses = squared(model)(X, y)
    losses.mean().backward()
    return losses


def in_autocast(model):
    with torch.autocast("cpu", dtype=torch.bfloat16):
        return (F.linear(X.float(), next(model.parameters()).float())[:, 0] - y) ** 2


SIZES = itertools.count(50)
CLOSURES = {
    'reduction="none"': lambda model: squared(model)(X, y).mean(),
    r"broadcast.*squeeze\(-1\)": lambda model: (model(X) - y) ** 2,
    r"sum\(dim=1\)": lambda model: (model(X) - X) ** 2,
    "calls backward": calls_backward,
    r"Remove detach\(\)": lambda model: squared(model)(X, y).detach(),
    "this model's parameters": lambda model: squared(linear())(X, y),
    "batch is empty": lambda model: squared(model)(X[:0], y[:0]),
    "returned NoneType": lambda model: None,
    "returned list": lambda model: squared(model)(X, y).tolist(),
    "other losses on a second call": lambda model: squared(model)(X, y + np.random.rand()),
    "choose the batch outside": lambda model: squared(model)(X[: (n := next(SIZES))], y[:n]),
    "Remove autocast": in_autocast,
}


@pytest.mark.parametrize("make", [linear, network])
@pytest.mark.parametrize("remedy", CLOSURES)
def test_a_bad_closure(remedy, make):
    model = make()
    optimizer = RobustNewton(model.parameters())
    before, state = vector(model), optimizer.state_dict()
    with pytest.raises((ValueError, TypeError, RuntimeError), match=remedy):
        optimizer.step(lambda: CLOSURES[remedy](model))
    assert torch.equal(vector(model), before)
    assert_same_state(optimizer.state_dict(), state)
    assert optimizer.report is None and all(p.grad is None for p in model.parameters())


@pytest.mark.parametrize(
    "loss",
    [
        lambda z: F.binary_cross_entropy_with_logits(z, y.sign(), reduction="none"),
        lambda z: F.binary_cross_entropy_with_logits(z, 1 + (y > 0).double(), reduction="none"),
        lambda z: torch.distributions.Normal(z, 1).log_prob(y),
    ],
)
def test_labels_in_another_coding_or_a_missing_minus_sign(loss):
    model = linear()
    with pytest.raises(ValueError, match="no minimum.*sign.*labels are 0 and 1"):
        RobustNewton(model.parameters()).step(lambda: loss(model(X)[:, 0]))


def test_outputs_computed_before_the_step():
    model = linear()
    outputs = model(X)[:, 0]
    with pytest.raises(ValueError, match="Call the model inside the closure"):
        RobustNewton(model.parameters()).step(lambda: (outputs - y) ** 2)


def test_no_closure():
    with pytest.raises(TypeError, match="needs a closure.*GradScaler"):
        RobustNewton(linear().parameters()).step()


@pytest.mark.parametrize(
    "data, remedy",
    [
        ((X, y[:10]), "equally many rows"),
        ((X.numpy(), y), "torch.as_tensor"),
        ((X, torch.tensor(1.0)), "one row per sample"),
        ((), "non-empty tuple"),
        (torch.utils.data.DataLoader(X), "loop over it"),
        ((X[:0], y[:0]), "batch is empty"),
    ],
)
def test_bad_data(data, remedy):
    model = linear()
    with pytest.raises((TypeError, ValueError), match=remedy):
        RobustNewton(model.parameters()).step(squared(model), data=data)


def test_a_closure_that_drops_some_of_the_rows_it_was_given():
    model = linear()
    with pytest.raises(ValueError, match="given 200 rows.*returned 199"):
        RobustNewton(model.parameters()).step(lambda *d: squared(model)(*d)[1:], data=(X, y))


@pytest.mark.parametrize(
    "options, remedy",
    [
        ({"lr": -1}, "lr must be"),
        ({"lr": float("nan")}, "lr must be"),
        ({"weight_decay": -1}, "weight_decay must be"),
        ({"chunk_size": 0}, "chunk_size must be"),
        ({"finite_difference": 0.0}, "finite_difference must be"),
        ({"finite_difference": 1e-6, "hessian_estimator": Mean()}, "only one"),
        ({"estimator": "huber"}, "an instance such as"),
        ({"estimator": AgnosticMean}, "an instance such as"),
        ({"estimator": MinskerMean()}, "hessian_estimator="),
        ({"hessian_estimator": MinskerMean()}, "with RobustNewton"),
        ({"hessian_estimator": AdaptiveWeights()}, "Pass it as estimator="),
        ({"line_search": "strong_wolfe"}, "Backtracking"),
        ({"process_group": "world"}, "init_process_group"),
    ],
)
def test_a_bad_option(options, remedy):
    with pytest.raises((TypeError, ValueError), match=remedy):
        RobustNewtonCG(linear().parameters(), **options)


@pytest.mark.parametrize(
    "name, value", [("sufficient_decrease", 0.5), ("shrink", 1), ("slack", -1)]
)
def test_a_bad_line_search(name, value):
    with pytest.raises(ValueError, match=f"{name} must be"):
        Backtracking(**{name: value})


@pytest.mark.parametrize("name, value", [("maximize", True), ("eps", 1e-8), ("estimator", Mean())])
def test_a_group_option_that_would_be_ignored(name, value):
    group = {"params": list(linear().parameters()), "name": "head", "nesterov": False}
    RobustNewton([dict(group)])
    with pytest.raises(ValueError, match=name):
        RobustNewton([group | {name: value}])


def test_options_that_go_bad_after_construction():
    model = linear()
    optimizer = RobustNewton([model.weight], chunk_size=10)
    with pytest.raises(ValueError, match="lr must be"):
        optimizer.add_param_group({"params": [model.bias], "lr": -1})
    with pytest.raises(ValueError, match="max_steps must be"):
        optimizer.minimize(squared(model), data=(X, y), max_steps=0)
    with pytest.raises(ValueError, match="chunk_size needs rows"):
        optimizer.step(lambda: squared(model)(X, y))
    assert len(optimizer.param_groups) == 1


@pytest.mark.parametrize(
    "spoil, remedy",
    [
        (lambda model: model.half(), r"model.float\(\)"),
        (lambda model: model.bfloat16(), r"model.float\(\)"),
        (lambda model: model[0].float(), "all float32 or all float64"),
        (lambda model: setattr(model[0].bias, "data", model[0].bias.cdouble()), "view_as_complex"),
        (lambda model: model.insert(1, torch.nn.SyncBatchNorm(4, affine=False)), "plain BatchNorm"),
        (lambda model: model.requires_grad_(False), "requires_grad_"),
        (lambda model: model[0].bias.data.fill_(torch.nan), "Initialize them anew"),
    ],
)
def test_bad_parameters(spoil, remedy):
    model = network()
    spoil(model)
    with pytest.raises((TypeError, ValueError), match=remedy):
        RobustNewton(model.parameters()).step(squared(model), data=(X, y))


def test_an_estimator_that_returns_the_wrong_shape():
    model = linear()
    with pytest.raises(ValueError, match="over its first dimension"):
        RobustNewton(model.parameters(), estimator=torch.mean).step(squared(model), data=(X, y))


def test_the_direct_solver_refuses_a_hessian_that_it_cannot_hold():
    model, rows = linear(20_000), torch.ones(2, 20_000, dtype=DOUBLE)
    with pytest.raises(ValueError, match="Use RobustNewtonCG"):
        RobustNewton(model.parameters()).step(squared(model), data=(rows, y[:2]))


def test_diverging_gradient_descent_stops_with_finite_parameters():
    model = linear()
    optimizer = RobustGradientDescent(model.parameters(), 1e6, estimator=Mean())
    with pytest.raises(ValueError, match="(?i)lower lr"):
        optimizer.minimize(squared(model), data=(X, y))
    assert vector(model).isfinite().all()
