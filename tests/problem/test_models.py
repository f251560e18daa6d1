"""Every model in the zoo gets the derivatives of plain autograd, and can be trained."""

import copy
from itertools import cycle

import pytest
import torch
import torch.nn.functional as F
import zoo
from support import (
    DOUBLE,
    assert_close,
    examined,
    linear,
    regression,
    row_derivatives,
    squared,
    vector,
)
from torch import nn
from zoo import Counting

from torch_robust_newton import RobustGradientDescent, RobustNewton, RobustNewtonCG
from torch_robust_newton._tools.process import twice_differentiable
from torch_robust_newton.estimators import Mean

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*torch.jit", "error::UserWarning", "ignore:Stopped at max_steps"
)


@pytest.mark.parametrize("takes_rows", [False, True])
@pytest.mark.parametrize("name", zoo.MODELS)
def test_derivatives_match_plain_autograd(name, takes_rows):
    model, X = zoo.build(name)
    y, loss, weights = (
        torch.randn(len(X), dtype=DOUBLE),
        squared(model),
        torch.rand(len(X)).double(),
    )
    closure, data = (loss, (X, y)) if takes_rows else (lambda: loss(X, y), None)
    with twice_differentiable(X.device):
        torch.manual_seed(1)
        point = examined(model.parameters(), closure, data)
        direction = torch.randn_like(point.theta)
        torch.manual_seed(1)
        losses, trained = loss(X, y), [p for p in model.parameters() if p.requires_grad]
        parts = torch.autograd.grad(losses.sum(), trained, retain_graph=True, allow_unused=True)
        used = [tensor for tensor, part in zip(trained, parts) if part is not None]
        gradients, products = row_derivatives(losses, used, direction)

        assert_close(point.row_gradients, gradients)
        assert_close(point.row_products(direction), products)
        assert_close(point.gradient(weights), weights @ gradients)
        assert_close(point.product(weights)(direction), weights @ products)
        assert_close(point.hessian(weights) @ direction, weights @ products)


@pytest.mark.parametrize(
    "name, optimizer", [*zip(zoo.MODELS, cycle([RobustNewton, RobustNewtonCG]))]
)
def test_steps_lower_the_loss_and_set_a_gross_outlier_aside(name, optimizer):
    model, X = zoo.build(name)
    y = 0.5 + 0.1 * torch.randn(len(X), dtype=DOUBLE)
    y[0] = 1000
    tensors = list(model.parameters())
    report = optimizer(tensors, weight_decay=1e-3).minimize(
        squared(model), data=(X, y), max_steps=6
    )
    if model.training:  # a few steps are too few for running statistics
        torch.optim.swa_utils.update_bn([X], model)
    assert squared(model.eval())(X, y)[1:].mean() < 0.05
    assert report.weights[0] == 0 and report.weights[1:].mean() > 0.9
    assert all(a is b for a, b in zip(tensors, model.parameters()))


@pytest.mark.parametrize("name", ["linear", "frozen", "embedding alone", "torchscript linear"])
def test_models_that_are_linear_in_their_parameters_take_the_factored_route(name):
    model, X = zoo.build(name)
    point = examined(model.parameters(), lambda: squared(model)(X, torch.ones(len(X)).double()))
    assert point.problem.is_linear


def test_frozen_and_unused_parameters_stay_put_under_weight_decay():
    (X, y), model, spare = regression(), linear(), linear()
    model.bias.requires_grad_(False)
    before = torch.cat([model.bias, vector(spare)])
    tensors = [*model.parameters(), *spare.parameters()]
    RobustNewton(tensors, weight_decay=0.1).minimize(squared(model), data=(X, y))
    assert torch.equal(torch.cat([model.bias, vector(spare)]), before)


def test_dropout_keeps_one_mask_through_a_step_and_draws_another_for_the_next():
    masks = []
    (X, y), model = regression(), zoo.mlp().double()

    def closure():
        masks.append(nn.functional.dropout(torch.ones_like(X)))
        return squared(model)(X * masks[-1], y)

    optimizer = RobustNewton(model.parameters())
    optimizer.register_step_post_hook(lambda *_: steps.append([masks.pop() for _ in masks[:]]))
    steps = []
    torch.manual_seed(1)
    optimizer.minimize(closure, max_steps=2)
    torch.manual_seed(1)
    for seen in steps:
        expected = nn.functional.dropout(torch.ones_like(X))
        assert len(seen) > 2 and all(torch.equal(mask, expected) for mask in seen)


def test_buffers_advance_once_per_step_however_many_trials_it_takes():
    model = Counting()
    report = RobustNewton(model.parameters()).minimize(squared(model), data=regression())
    assert model.in_place == model.rebound == report.steps


def test_spectral_norm_iterates_once_per_step():
    def make():
        torch.manual_seed(0)
        layer = nn.utils.parametrizations.spectral_norm(nn.Linear(3, 3))
        layer.parametrizations.weight.original.data += torch.randn(3, 3)
        return nn.Sequential(layer, nn.Tanh(), nn.Linear(3, 1)).double()

    (X, y), model, twin = regression(), make(), make()
    RobustNewton(model.parameters()).step(squared(model), data=(X, y))
    twin(X)
    assert all(map(torch.equal, model.buffers(), twin.buffers()))


@pytest.mark.parametrize("wrap", [lambda model: model, zoo.scripted])
@pytest.mark.parametrize("estimator", [None, Mean()])
def test_batch_norm_statistics_advance_once_per_step(wrap, estimator):
    (X, y), plain = regression(), zoo.mlp(nn.BatchNorm1d(3)).double()
    twin, model = copy.deepcopy(plain), wrap(plain)
    optimizer = RobustNewtonCG(model.parameters(), estimator=estimator)
    for _ in range(2):
        twin.load_state_dict(model.state_dict())
        twin(X)
        optimizer.step(squared(model), data=(X, y))
        assert all(map(torch.equal, model.buffers(), twin.buffers()))


def test_the_outputs_of_a_network_with_batch_norm_are_found():
    model, X = zoo.build("conv with batch norm")
    point = examined(model.parameters(), lambda: squared(model)(X, torch.ones(len(X)).double()))
    assert_close(point.outputs, model(X))


def masked_by_a_hook(w):
    w.register_hook(lambda gradient: gradient * FREE)
    return lambda X: X @ w


FREE = torch.tensor([True, True, False])
FROZEN = {
    "detach": lambda w: lambda X: X @ w.where(FREE, w.detach()),
    "hook": masked_by_a_hook,
    "padding_idx": lambda w: (
        lambda X: X @ F.embedding(torch.arange(3), w[:, None], padding_idx=2)[:, 0]
    ),
}


@pytest.mark.parametrize("optimizer", [RobustNewton, RobustNewtonCG])
@pytest.mark.parametrize("name", FROZEN)
def test_a_coordinate_that_autograd_holds_fixed_is_not_trained(name, optimizer):
    (X, y), w = regression(), torch.full((3,), 0.5, dtype=DOUBLE, requires_grad=True)
    forward = FROZEN[name](w)
    optimizer([w], estimator=Mean()).minimize(lambda: (forward(X) - y) ** 2)
    assert_close(w[:2], torch.linalg.lstsq(X[:, :2], y - 0.5 * X[:, 2]).solution, 1e-6)
    assert_close(w[2], 0.5, 1e-12)


def test_a_bad_row_does_not_hide_a_frozen_coordinate():
    (X, y), w = regression(), torch.zeros(3, dtype=DOUBLE, requires_grad=True)
    X[0], forward = torch.nan, masked_by_a_hook(w)
    with pytest.raises(ValueError, match=r"data=\(X, y\)"):
        RobustNewton([w]).step(lambda: (forward(X) - y) ** 2)


class SineWithoutCurvature(zoo.OldStyleSine):
    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx, slope):
        return slope * ctx.saved_tensors[0].cos()


class SineThatForgets(torch.autograd.Function):
    """Its backward pass is right, but looks constant to a second one."""

    @staticmethod
    def forward(ctx, x):
        ctx.cosine = x.cos()
        return x.sin()

    @staticmethod
    def backward(ctx, slope):
        return slope * ctx.cosine


@pytest.mark.parametrize("function", [SineWithoutCurvature, SineThatForgets])
def test_a_custom_function_without_a_second_derivative_is_refused_with_a_way_out(function):
    model, data = zoo.mlp(zoo.Apply(function.apply)).double(), regression()
    with pytest.raises(RuntimeError, match="autograd.Function.*finite_difference"):
        RobustNewton(model.parameters()).step(squared(model), data=data)
    for optimizer in (
        RobustNewtonCG(model.parameters(), finite_difference=1e-7),
        RobustGradientDescent(model.parameters(), 0.01, estimator=Mean()),
    ):
        history = optimizer.minimize(squared(model), data=data, max_steps=3).history
        assert history[-1] < history[0]
