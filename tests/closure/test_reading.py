"""Linear closures are traced and not probed, and a loop remembers what it has found of its loss."""

import copy
import pickle

import pytest
import torch
import torch.nn.functional as F
from support import (
    assert_close,
    classification,
    examined,
    least_squares,
    linear,
    logistic,
    regression,
    squared,
    vector,
)
from torch import nn

from torch_robust_newton import RobustNewton
from torch_robust_newton.estimators import Mean

X, Y = classification(40)
LABELS = torch.arange(40) % 3
ROW_FACTORS = torch.linspace(1, 2, 40, dtype=X.dtype)


def bce(z, y=Y, **options):
    return F.binary_cross_entropy_with_logits(z, y, reduction="none", **options)


def layer(loss, outputs=1):
    model = linear(3, outputs)
    return list(model.parameters()), lambda: loss(model(X))


def product(loss, *shapes):
    tensors = [torch.randn(shape, dtype=X.dtype, requires_grad=True) for shape in shapes]
    return tensors, lambda: loss(*tensors)


def hooked():
    tensors, closure = layer(lambda z: bce(z[:, 0]))
    tensors[0].register_hook(lambda gradient: gradient * gradient.new_tensor([1, 0, 1]))
    return tensors, closure


class Reversal(torch.autograd.Function):
    @staticmethod
    def forward(_, z):
        return z

    @staticmethod
    def backward(_, gradient):
        return -gradient


def aliased():
    """The closure sees its parameter by a way that autograd does not."""
    w = torch.randn(3, dtype=X.dtype, requires_grad=True)
    view = w.detach().numpy()
    return [w], lambda: (X @ w - Y) ** 2 * (1 + float(view[0]) ** 2)


def reuses_a_buffer(z):
    buffer = Y.clone()
    residuals = z[:, 0] - buffer
    return residuals**2 * buffer.fill_(2)


PLAIN = {
    "column": lambda: layer(lambda z: (z - Y[:, None]) ** 2),
    "view": lambda: layer(lambda z: F.huber_loss(z.view(len(z)), Y, reduction="none", delta=2)),
    "factors": lambda: layer(lambda z: bce(z.squeeze(), weight=ROW_FACTORS)),
    "by hand": lambda: layer(lambda z: F.softplus(z[..., 0]) - Y * z[..., 0]),
    "classes": lambda: layer(
        lambda z: F.cross_entropy(z, LABELS, weight=ROW_FACTORS[:3], reduction="none"), 3
    ),
    "vector": lambda: product(lambda w: (Y - X @ w).square(), 3),
    "bias first": lambda: product(lambda b, w: bce(b + X @ w), (), 3),
    "bias twice": lambda: product(lambda w, b: bce(X @ w + b + b), 3, 1),
    "offset": lambda: product(lambda w: bce(ROW_FACTORS + (X * w).sum(1)), 3),
    "matrix": lambda: product(lambda W, b: ((X @ W + b - X[:, :2]) ** 2).sum(1), (3, 2), 2),
    "detached": lambda: layer(lambda z: bce(z[:, 0]) * z[:, 0].detach().sigmoid()),
    "in place": lambda: layer(lambda z: bce(z.mul_(2)[:, 0])),
}
NOT_PLAIN = {
    "coupled": lambda: layer(lambda z: bce(z[:, 0] - z.mean())),
    "coupled by a broadcast": lambda: layer(lambda z: ((z - Y) ** 2).mean(0)),
    "reordered": lambda: layer(lambda z: bce(z[torch.arange(40).flip(0), 0])),
    "branching": lambda: layer(lambda z: bce(z[:, 0]) * (2 if z.max() > 1e3 else 1)),
    "custom": lambda: layer(lambda z: bce(Reversal.apply(z)[:, 0])),
    "shared bias": lambda: product(lambda W, b: (X @ W + b).square().sum(1), (3, 2), 1),
    "buffer": lambda: layer(reuses_a_buffer),
    "hook": hooked,
    "alias": aliased,
}


@pytest.mark.parametrize("name", PLAIN)
def test_a_plain_closure_is_read_and_has_the_derivatives_of_autograd_on_any_rows(name):
    tensors, closure = PLAIN[name]()
    point, rows = examined(tensors, closure), torch.tensor([3, 17, 30])
    assert hasattr(point.problem.loss_fn, "select")
    part, ones = point.problem.on_sample(rows).at(point.theta), ROW_FACTORS.new_ones(3)

    def gradient(scalar):
        parts = torch.autograd.grad(scalar, tensors, create_graph=True)
        return torch.cat([part.flatten() for part in parts])

    losses = closure().flatten()[rows]
    assert_close(part.losses, losses)
    assert_close(part.gradient(ones), slopes := gradient(losses.sum()))
    assert_close(part.hessian(ones), torch.stack([gradient(slope) for slope in slopes]))


@pytest.mark.parametrize("name", NOT_PLAIN)
def test_any_other_closure_is_probed(name):
    assert not hasattr(getattr(examined(*NOT_PLAIN[name]()).problem, "loss_fn", None), "select")


def test_rows_with_one_label_and_different_factors_are_not_of_one_kind():
    model = examined(*PLAIN["factors"]()).problem
    assert_close(model.family().null_deviance, ROW_FACTORS * torch.tensor(2.0).log(), 1e-6)


def spoiled(X):
    return X.index_fill(0, torch.tensor([5]), torch.nan)


CHANGES = {
    "nothing": lambda model, X, y, shared: bce(model(X)[:, 0], y, pos_weight=shared) * 1.0,
    "scalar": lambda model, X, y, shared: bce(model(X)[:, 0], y, pos_weight=shared) * 7.0,
    "tensor": lambda model, X, y, shared: bce(model(X)[:, 0], y, pos_weight=shared.fill_(3)) * 1.0,
    "labels": lambda model, X, y, shared: bce(model(X)[:, 0], y * 0.9, pos_weight=shared) * 1.0,
    "loss": lambda model, X, y, _: squared(model)(X, y),
    "mask": lambda model, X, y, _: bce(model(X)[:, 0], y) * (X[:, 0] > -1),
    "size": lambda model, X, y, _: bce(model(X[:50])[:, 0], y[:50]),
    "bad cell": lambda model, X, y, _: bce(model(spoiled(X))[:, 0], y),
    "frozen": lambda model, X, y, _: bce(F.linear(X, model.weight, model.bias.detach())[:, 0], y),
    "model": lambda model, X, y, _: bce(3 * model(X)[:, 0].tanh(), y),
}


@pytest.mark.parametrize("name", CHANGES)
def test_a_closure_that_changes_gets_the_step_of_an_optimizer_that_remembers_nothing(name):
    model, shared = linear(), X.new_ones(1)
    optimizer = RobustNewton(model.parameters(), lr=0.5)
    first, second = classification(100), classification(100, seed=1)
    optimizer.step(lambda: CHANGES["nothing"](model, *first, shared))
    twin = copy.deepcopy(model)
    resumed = RobustNewton(twin.parameters())
    for each in (resumed, optimizer):  # both go on without the first rows
        each.load_state_dict(optimizer.state_dict())
    optimizer.step(lambda: CHANGES[name](model, *second, shared))
    resumed.step(lambda: CHANGES[name](twin, *second, shared))
    assert torch.equal(vector(model), vector(twin))
    assert torch.equal(optimizer.report.weights, resumed.report.weights)


@pytest.mark.parametrize("layout", [torch.Tensor.clone, torch.Tensor.to_sparse])
@pytest.mark.parametrize("ending", [torch.Tensor.squeeze, lambda z: z.clone()[:, 0]])
def test_minimize_follows_a_constant_that_a_hook_changes(layout, ending):
    model, (X, y), shift = linear(), regression(), [0.0]
    optimizer = RobustNewton(model.parameters(), estimator=Mean())
    optimizer.register_step_post_hook(lambda *_: shift.__setitem__(0, 5.0))
    optimizer.minimize(lambda: (ending(model(layout(X))) - shift[0] - y) ** 2)
    assert_close(vector(model), least_squares(X, y + 5))


def test_a_large_feature_does_not_hide_a_constant_that_is_overwritten():
    model, (X, y) = linear(dtype=torch.float32), regression(dtype=torch.float32)
    X[:, 1] = 1e9 * (2 + X[:, 1] / 4)

    def closure():
        scratch = y.clone()
        residuals = model(X)[:, 0] - scratch
        scratch.zero_()
        return residuals**2

    RobustNewton(model.parameters()).minimize(closure)
    assert closure().mean() < 0.02


@pytest.mark.parametrize("dtype", [torch.uint8, torch.uint16, torch.uint32, torch.uint64])
@pytest.mark.parametrize("chunk_size", [None, 64])
def test_unsigned_targets_are_fitted(dtype, chunk_size):
    model, (X, y) = linear(), regression()
    counts, X[0] = (20 + y).long(), torch.nan
    optimizer = RobustNewton(model.parameters(), estimator=Mean(), chunk_size=chunk_size)
    optimizer.minimize(lambda X, y: (model(X)[:, 0] - y) ** 2, data=(X, counts.to(dtype)))
    assert_close(vector(model), least_squares(X[1:], counts[1:]))


@pytest.mark.parametrize("link", [torch.Tensor.clone, torch.Tensor.sinh, torch.Tensor.squeeze])
def test_what_a_forward_hook_leaves_on_a_module_is_that_of_the_fit(link):
    model, (X, y) = linear(), regression()
    model.register_forward_hook(lambda module, _, outputs: setattr(module, "latest", outputs))
    optimizer = RobustNewton(model.parameters())
    for call in (optimizer.step, optimizer.minimize, optimizer.standard_errors):
        call(lambda: (link(model(X)).flatten() - link(y / 4)) ** 2)
        assert torch.equal(model.latest, F.linear(X, model.weight, model.bias))


def test_a_copied_optimizer_steps_on():
    model = nn.Linear(3, 1).double()
    optimizer = RobustNewton(model.parameters(), lr=0.5)
    optimizer.step(logistic(model), data=(X, Y))
    twin, other = pickle.loads(pickle.dumps((model, optimizer)))
    optimizer.step(logistic(model), data=(X, Y))
    other.step(logistic(twin), data=(X, Y))
    assert torch.equal(vector(model), vector(twin))
