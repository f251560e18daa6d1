"""Closures as people write them."""

import pytest
import torch
import torch.nn.functional as F
from scipy.optimize import minimize
from support import (
    DOUBLE,
    assert_close,
    classification,
    examined,
    least_squares,
    linear,
    network,
    regression,
    row_derivatives,
    squared,
    vector,
)

from torch_robust_newton import RobustNewton, RobustNewtonCG
from torch_robust_newton.estimators import Mean

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:Stopped at max_steps")

ORDER = torch.randperm(200, generator=torch.Generator().manual_seed(0))
MASK = torch.arange(200) % 2 == 0


def in_place(X, y, w, b):
    z = X @ w
    z += b
    z -= y
    return z.square()


# Each is a least-squares fit, to all rows or to those in MASK.
SPELLINGS = {
    "matmul": lambda X, y, w, b: (X @ w + b - y) ** 2,
    "residual first": lambda X, y, w, b: (y - X @ w - b) ** 2,
    "column": lambda X, y, w, b: (X @ w[:, None] + b - y[:, None]) ** 2,
    "einsum": lambda X, y, w, b: (torch.einsum("np,p->n", X, w) + b - y) ** 2,
    "product and sum": lambda X, y, w, b: ((X * w).sum(1) + b - y) ** 2,
    "transposed": lambda X, y, w, b: (w @ X.T + b - y) ** 2,
    "joined": lambda X, y, w, b: (F.pad(X, (0, 1), value=1) @ torch.cat([w, b]) - y) ** 2,
    "split": lambda X, y, w, b: (X[:, :1] @ w[:1] + X[:, 1:] @ w[1:] + b - y) ** 2,
    "in place": in_place,
    "model called twice": lambda X, y, w, b: (X @ w + b) ** 2 - 2 * y * (X @ w + b),
    "self product": lambda X, y, w, b: (r := X @ w + b - y) * r,
    "norm": lambda X, y, w, b: (X @ w + b - y)[:, None].norm(dim=1) ** 2,
    "distribution": lambda X, y, w, b: -torch.distributions.Normal(X @ w + b, 1.0).log_prob(y),
    "gaussian nll": lambda X, y, w, b: F.gaussian_nll_loss(
        X @ w + b, y, y * 0 + 2, reduction="none"
    ),
    "outputs reordered": lambda X, y, w, b: ((X @ w + b)[ORDER] - y[ORDER]) ** 2,
    "losses reordered": lambda X, y, w, b: ((X @ w + b - y) ** 2)[ORDER],
    "outputs masked": lambda X, y, w, b: ((X @ w + b)[MASK] - y[MASK]) ** 2,
    "losses masked": lambda X, y, w, b: ((X @ w + b - y) ** 2)[MASK],
}


def weight_and_bias():
    return [torch.zeros(size, dtype=DOUBLE, requires_grad=True) for size in (3, 1)]


@pytest.mark.parametrize("name", SPELLINGS)
def test_every_spelling_of_least_squares_is_factored_and_gives_the_closed_form(name):
    (X, y), tensors = regression(), weight_and_bias()
    rows = MASK if "masked" in name else slice(None)
    assert examined(tensors, lambda: SPELLINGS[name](X, y, *tensors)).problem.is_linear
    RobustNewton(tensors, estimator=Mean()).step(lambda: SPELLINGS[name](X, y, *tensors))
    assert_close(torch.cat(tensors), least_squares(X[rows], y[rows]))


@pytest.mark.parametrize("name", SPELLINGS)
def test_weights_come_in_the_order_of_the_losses(name):
    (X, y), tensors = regression(bad=30), weight_and_bias()
    X[:15] *= 10
    bad = (torch.arange(200) < 30)[ORDER if "reordered" in name else slice(None)]
    report = RobustNewton(tensors).minimize(lambda: SPELLINGS[name](X, y, *tensors))
    assert torch.equal(report.weights < 0.5, bad[MASK] if "masked" in name else bad)
    assert_close(torch.cat(tensors), least_squares(X[30:], y[30:]), 0.02)


@pytest.mark.parametrize("optimizer", [RobustNewton, RobustNewtonCG])
@pytest.mark.parametrize("bad, options", [(0, {"estimator": Mean()}), (30, {})])
def test_a_penalty_added_to_every_row_is_a_ridge(optimizer, bad, options):
    (X, y), model = regression(bad=bad), linear()
    optimizer(model.parameters(), **options).minimize(
        lambda: squared(model)(X, y) + 0.05 * model.weight.square().sum()
    )
    expected = least_squares(X[bad:], y[bad:], [0.1, 0.1, 0.1, 0])
    assert_close(vector(model), expected, 2e-3 if bad else 1e-8)


AWKWARD = {
    "penalty": lambda X, y, w, b: (X @ w + b - y) ** 2 + (w**4).sum(),
    "penalty that differs by row": lambda X, y, w, b: (X @ w + b - y) ** 2 + y.abs() * (w @ w),
    "weights used twice": lambda X, y, w, b: (X @ w + b - y) ** 2 * (1 + w @ w),
    "rows coupled": lambda X, y, w, b: (X @ w + b - (X @ w).mean() - y) ** 2,
    "rows repeated": lambda X, y, w, b: ((X @ w + b - y) ** 2)[torch.arange(len(y)) // 2],
    "running sum": lambda X, y, w, b: ((X @ w + b).cumsum(0) - y) ** 2,
    "huber": lambda X, y, w, b: F.huber_loss(X @ w + b, y, reduction="none"),
    "soft margin": lambda X, y, w, b: F.soft_margin_loss(X @ w + b, y.sign(), reduction="none"),
    "fitted variance": lambda X, y, w, b: F.gaussian_nll_loss(
        X @ w, y, b.exp().expand_as(y), reduction="none"
    ),
}


@pytest.mark.parametrize("takes_rows", [False, True])
@pytest.mark.parametrize("name", AWKWARD)
def test_no_shortcut_is_taken_where_it_would_be_wrong(name, takes_rows):
    (X, y), tensors = regression(n=20), weight_and_bias()
    for tensor in tensors:
        tensor.data.normal_()

    def loss(X=X, y=y):
        return AWKWARD[name](X, y, *tensors)

    point = examined(tensors, loss, (X, y) if takes_rows else None)
    direction, weights = torch.randn(4, dtype=DOUBLE), torch.rand(20, dtype=DOUBLE)
    found = point.row_gradients, point.row_products(direction), point.hessian(weights)
    if point.problem.closure_penalty:  # it is kept apart, as it is the same for all rows
        _, slope, bend = point.problem.closure_penalty(point.theta)
        hessian = found[2] + weights.sum() * bend(torch.eye(4, dtype=DOUBLE))
        found = found[0] + slope, found[1] + bend(direction), hessian
    gradients, products = row_derivatives(loss(), tensors, direction)
    assert_close(found[0], gradients)
    assert_close(found[1], products)
    assert_close(found[2] @ direction, weights @ products)


def normal_with_fitted_scale(X, y, w, b):
    return -torch.distributions.Normal(X @ w, (b / 2).exp()).log_prob(y)


@pytest.mark.parametrize("loss", [AWKWARD["fitted variance"], normal_with_fitted_scale])
def test_a_fitted_variance_is_that_of_the_good_rows(loss):
    (X, y), (w, b) = regression(n=500, bad=50), weight_and_bias()
    RobustNewton([w, b]).minimize(lambda: loss(X, y - 0.5, w, b))
    assert_close(w, [1.0, 2.0, 3.0], 0.02)
    assert_close((b / 2).exp(), [0.1], 0.01)


LOGISTIC = {
    "logaddexp": lambda z, y: torch.logaddexp(z, z.new_zeros(())) - y * z,
    "clamp and abs": lambda z, y: z.clamp(min=0) - y * z + (-z.abs()).exp().log1p(),
    "probabilities": lambda z, y: F.binary_cross_entropy(z.sigmoid(), y, reduction="none"),
    "logs of probabilities": lambda z, y: (
        -y * z.sigmoid().log() - (1 - y) * (1 - z.sigmoid()).log()
    ),
    "soft margin": lambda z, y: F.soft_margin_loss(z, 2 * y - 1, reduction="none"),
    "distribution": lambda z, y: -torch.distributions.Bernoulli(logits=z).log_prob(y),
}


@pytest.mark.parametrize("dtype", [torch.float32, DOUBLE])
@pytest.mark.parametrize("name", LOGISTIC)
def test_a_logistic_loss_written_by_hand_gives_the_fit_of_the_built_in_one(name, dtype):
    X, y = classification(dtype=dtype)
    X[:30], y[:30] = 20 * X[:30], (X[:30].sum(dim=1) < 0).to(dtype)
    fits = []
    for loss in (LOGISTIC[name], torch.nn.BCEWithLogitsLoss(reduction="none")):
        w = torch.zeros(3, dtype=dtype, requires_grad=True)
        RobustNewton([w]).minimize(lambda w=w, loss=loss: loss(X @ w, y))
        fits.append(w)
    assert_close(*fits, 1e-3)
    assert_close(fits[0], [1.0, 1.0, 1.0], 0.25)


@pytest.mark.parametrize("optimizer", [RobustNewton, RobustNewtonCG])
def test_huber_loss_converges_from_a_start_where_it_has_no_curvature(optimizer):
    (X, y), model = regression(bad=20), linear()
    A, y = F.pad(X, (0, 1), value=1), y + 1000

    def loss(theta):
        return F.huber_loss(A @ torch.tensor(theta), y).item()

    report = optimizer(model.parameters(), estimator=Mean()).minimize(
        lambda: F.huber_loss(model(X)[:, 0], y, reduction="none")
    )
    assert report.converged
    assert_close(vector(model) - torch.tensor(minimize(loss, [1, 2, 3, 1000.5]).x), [0.0] * 4, 1e-4)


@pytest.mark.parametrize("layout", ["module", "X @ W", "X @ W.T"])
def test_several_outputs_per_row(layout):
    (X, y), model = regression(bad=20), linear(outputs=3)
    Y, W, b = torch.stack([regression()[1], y, -regression()[1]], dim=1), model.weight, model.bias
    forward = {"module": model, "X @ W": lambda X: X @ W + b, "X @ W.T": lambda X: X @ W.T + b}
    report = RobustNewton([b, W]).minimize(lambda: (forward[layout](X) - Y).square().sum(dim=1))
    fitted = torch.cat([W.T if layout == "X @ W" else W, b[:, None]], dim=1)
    assert_close(fitted, least_squares(X[20:], Y[20:]).T, 1e-3)
    assert report.weights[:20].max() == 0


def test_an_outlier_in_either_of_two_separate_outputs_is_seen():
    (X, y), first, second = regression(), linear(), linear()
    one, other = y.clone(), y.clone()
    one[:10], other[10:20] = 50, 50
    report = RobustNewton([*first.parameters(), *second.parameters()]).minimize(
        lambda: squared(first)(X, one) + squared(second)(X, other)
    )
    assert torch.equal(report.weights < 0.5, torch.arange(200) < 20)


def test_a_curve_that_is_not_linear_in_its_parameters():
    x = torch.linspace(0, 2, 200, dtype=DOUBLE)
    y = 2 * torch.exp(-1.5 * x) + 0.02 * torch.randn_like(x)
    y[::7] += 3
    a, b = (torch.tensor(value, dtype=DOUBLE, requires_grad=True) for value in (1.0, -0.5))
    assert RobustNewton([a, b]).minimize(lambda: (a * torch.exp(b * x) - y) ** 2).converged
    assert_close(torch.stack([a, b]), [2.0, -1.5], 0.01)


@pytest.mark.parametrize("shape", [(), (2,)])
@pytest.mark.parametrize("expands", [False, True])
def test_a_location_model(shape, expands):
    samples = 3 + torch.randn(300, *shape, dtype=DOUBLE)
    samples[:40] = 30 + torch.randn(40, *shape)
    mean = torch.zeros(shape, dtype=DOUBLE, requires_grad=True)

    def closure():
        if expands:
            return (
                F.mse_loss(mean.expand_as(samples), samples, reduction="none").view(300, -1).sum(1)
            )
        return (samples - mean).square().view(300, -1).sum(1)

    RobustNewton([mean]).minimize(closure)
    assert_close(mean, samples[40:].mean(dim=0), 0.01)


def test_a_loss_that_is_not_defined_at_zero_outputs():
    X = 1 + torch.rand(500, 2, dtype=DOUBLE)
    y = torch.poisson(X @ torch.tensor([20.0, 30.0], dtype=DOUBLE))
    y[:50] = 500
    w = torch.ones(2, dtype=DOUBLE, requires_grad=True)
    report = RobustNewton([w]).minimize(lambda: X @ w - y * (X @ w).log())
    assert torch.equal(report.weights < 0.5, torch.arange(500) < 50)
    assert_close(w, [20.0, 30.0], 0.08)


@pytest.mark.skipif(not hasattr(torch.jit, "trace"), reason="this torch has no TorchScript")
def test_a_loss_hidden_in_torchscript_is_judged_by_its_value_with_a_warning():
    (X, y), model = regression(bad=20), linear()
    hidden = torch.jit.trace(lambda w, b: (F.linear(X, w, b)[:, 0] - y) ** 2, [*model.parameters()])
    with pytest.warns(UserWarning, match="no known family"):
        RobustNewton(model.parameters()).minimize(lambda: hidden(model.weight, model.bias))
    assert_close(vector(model), least_squares(X[20:], y[20:]), 1e-3)


@pytest.mark.parametrize("make", [linear, network])
@pytest.mark.parametrize("form", ["tuple", "list", "dict", "tensor", "chunks"])
def test_data_in_any_form_gives_the_fit_of_a_plain_closure(make, form):
    (X, y), model, twin = regression(bad=20), make(), make()
    twin.load_state_dict(model.state_dict())
    RobustNewton(twin.parameters()).minimize(lambda: squared(twin)(X, y), max_steps=4)
    closure, data = squared(model), {"list": [X, y], "dict": {"y": y, "X": X}}.get(form, (X, y))
    if form == "tensor":
        closure, data = (
            lambda rows: squared(model)(rows[:, :3], rows[:, 3]),
            torch.cat([X, y[:, None]], 1),
        )
    optimizer = RobustNewton(model.parameters(), chunk_size=37 if form == "chunks" else None)
    optimizer.minimize(closure, data=data, max_steps=4)
    assert_close(vector(model), vector(twin), 1e-7)


@pytest.mark.parametrize("shape", [torch.relu, torch.abs, torch.tanh, lambda w: w.clamp(-1, 1)])
@pytest.mark.parametrize("p", [1, 2])
def test_a_model_that_is_linear_only_near_some_parameters_is_not_factored(shape, p):
    X, y = regression(p=p, dtype=torch.float32)
    w = torch.full((p,), 0.3, requires_grad=True)
    assert not examined([w], lambda: (X @ shape(w) - y) ** 2).problem.is_linear


@pytest.mark.parametrize("make", [linear, network])
def test_rows_that_the_closure_multiplies_by_zero_are_as_good_as_absent(make):
    (X, y), model, twin = regression(n=400, bad=40), make(), make()
    twin.load_state_dict(model.state_dict())
    live = torch.arange(400) % 5 < 2
    report = RobustNewton(model.parameters()).minimize(
        lambda: squared(model)(X, y) * live, max_steps=5
    )
    expected = RobustNewton(twin.parameters()).minimize(
        squared(twin), data=(X[live], y[live]), max_steps=5
    )
    assert_close(vector(model), vector(twin), 1e-6)
    assert_close(report.weights[live], expected.weights, 1e-6)
    assert report.invalid_rows == 0 and not report.weights[~live].any()


def test_ignore_index():
    (X, y), model, twin = classification(), linear(outputs=2), linear(outputs=2)
    labels = y.long().masked_fill(torch.arange(300) >= 100, -100)
    for fitted, rows in ((model, slice(None)), (twin, slice(100))):
        RobustNewton(fitted.parameters()).minimize(
            lambda X, y, f=fitted: F.cross_entropy(f(X), y, reduction="none"),
            data=(X[rows], labels[rows]),
        )
    assert_close(vector(model), vector(twin))
