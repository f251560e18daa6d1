"""A loss is judged by its family if that is certain, and otherwise gets the plain fit."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from scipy import optimize
from support import DOUBLE, assert_close, examined, linear
from torch import nn

from torch_robust_newton import RobustNewton
from torch_robust_newton._problem.family import CrossEntropy, Kind, KnownLoss, Poisson, SquaredError
from torch_robust_newton.estimators import Mean


def fit(losses, start, **options):
    theta = torch.tensor(start, dtype=DOUBLE, requires_grad=True)
    report = RobustNewton([theta], **options).minimize(lambda: losses(theta))
    return theta.detach(), report


def by_scipy(losses, start, decay=0.0):
    def value_and_gradient(theta):
        theta = torch.tensor(theta, requires_grad=True)
        value = losses(theta).mean() + decay / 2 * theta.square().sum()
        return value.item(), torch.autograd.grad(value, theta)[0].numpy()

    options = {"ftol": 0, "gtol": 1e-10}
    return optimize.minimize(
        value_and_gradient, start, jac=True, method="L-BFGS-B", options=options
    ).x


@pytest.mark.parametrize(
    "loss, outputs", [(SquaredError, 1), (Poisson, 1), (CrossEntropy, 1), (CrossEntropy, 3)]
)
def test_probing_finds_the_family_that_has_a_closed_form(loss, outputs):
    values = max(outputs, 2) if loss is CrossEntropy else 5
    y = torch.arange(60.0, dtype=DOUBLE) % values
    known, model = loss(y, outputs, torch.ones_like(y)), linear(3, outputs)
    X = torch.randn(60, 3, dtype=DOUBLE)
    problem = examined(model.parameters(), lambda: known(model(X)).neg().neg()).problem
    assert not isinstance(problem.loss_fn, loss)
    found, expected = problem.family(), known.family(problem.origin, 0, problem.rows)
    assert found.kind is expected.kind and found.is_quadratic == expected.is_quadratic
    for name in ("targets", "saturated_loss", "one_sided", "null_deviance", "scales"):
        assert_close(getattr(found, name), getattr(expected, name).double(), 1e-5)


@pytest.mark.parametrize("dtype", [torch.float32, DOUBLE])
@pytest.mark.parametrize("classes", [2, 3, 8, 9])
@pytest.mark.parametrize("smoothing", [0, 0.1, None])
def test_a_network_that_is_sure_of_itself_still_has_labels(smoothing, classes, dtype):
    """Without a `smoothing`, each class is a tag of its own."""
    X = torch.randn(500, 5, dtype=dtype)
    model = nn.Sequential(nn.Linear(5, 16), nn.ReLU(), nn.Linear(16, classes)).to(dtype)
    y = torch.cat([torch.randint(classes, (100,)), model(X[100:]).argmax(dim=1)])

    def losses():
        logits = model(X)
        if smoothing is not None:
            return F.cross_entropy(logits, y, reduction="none", label_smoothing=smoothing)
        tags = F.one_hot(y, classes).to(dtype)
        return F.binary_cross_entropy_with_logits(logits, tags, reduction="none").sum(dim=1)

    for factor in (30, 3, 3, 3):
        model[2].weight.data *= factor
        point = examined(model.parameters(), losses)
        assert point.outputs.shape[1] == classes
        assert point.problem.family(point).kind is Kind.LABELS


def expectile(is_repeated):
    x = torch.rand(1000, dtype=DOUBLE)
    X, y = torch.stack([x**0, x], dim=1), 1 + 2 * x + (0.2 + x) * torch.randn(1000)

    def losses(b):
        residuals = y - X @ b
        return torch.where(y > X @ b if is_repeated else residuals > 0, 0.99, 0.01) * residuals**2

    return losses, np.zeros(2), 0.0


def item_responses():
    person, item = torch.arange(900) // 15, torch.arange(900) % 15
    y = (torch.randn(60)[person] - torch.randn(15)[item] > torch.randn(900)).double()

    def losses(p):
        logits = p[75:][item].exp() * (p[:60][person] - p[60:75][item])
        return F.binary_cross_entropy_with_logits(logits, y, reduction="none")

    return losses, np.zeros(90), 0.002


def survival_times():
    X = F.pad(torch.randn(400, 2, dtype=DOUBLE), (1, 0), value=1)
    times, limits = (X.sum(dim=1) / 2).exp() * -torch.rand(400).log(), 6 * torch.rand(400)
    return X, times.minimum(limits), (times < limits).double()


def hazards():
    X, times, events = survival_times()  # the minus makes two products that are no copies
    return lambda b: times * (-X @ b).exp() + events * (X @ b), np.zeros(3), 0.0


@pytest.mark.parametrize("make", [lambda: expectile(True), lambda: expectile(False), hazards])
def test_an_unknown_family_gets_the_plain_fit_and_a_warning(make):
    losses, start, decay = make()
    with pytest.warns(UserWarning, match="no known family"):
        theta, report = fit(losses, start, weight_decay=decay)
    assert report.converged and report.weights.min() == 1
    assert_close(theta, by_scipy(losses, start, decay), 1e-3)
    assert_close(fit(losses, start, weight_decay=decay, estimator=Mean())[0], theta, 1e-5)


def test_clean_item_responses_get_the_plain_fit():
    losses, start, decay = item_responses()
    theta, report = fit(losses, start, weight_decay=decay)
    assert report.converged and report.weights.min() == 1
    assert_close(theta, by_scipy(losses, start, decay), 1e-3)


@pytest.mark.parametrize("code, count", [(9999, 100), (1e-6, 40)])
def test_absurd_times_that_stay_in_a_censored_fit_are_warned_of(code, count):
    X, times, events = survival_times()
    times[:count] = code

    def weibull(p):
        z = (times.log() - X @ p[:3]) * p[3].exp()
        return z.exp() - events * (z + p[3])

    with pytest.warns(UserWarning, match="absurd values"):
        fit(weibull, np.zeros(4))


@pytest.mark.parametrize("positive", [torch.exp, F.softplus, torch.sigmoid, torch.square])
def test_a_curve_converges_on_the_bound_of_a_transformed_parameter(positive):
    x = torch.linspace(0, 5, 80, dtype=DOUBLE)
    y = 2 * (-x).exp() - 0.05 + 0.02 * torch.randn(80)
    b, report = fit(lambda b: (b[0] * (-b[1] * x).exp() + positive(b[2]) - y) ** 2, [1, 0.5, -1])
    assert report.converged and positive(b[2]) < 1e-8
    assert_close(b[:2], by_scipy(lambda b: (b[0] * (-b[1] * x).exp() - y) ** 2, [1, 0.5]), 1e-5)


LABELS, COUNTS = torch.arange(60) % 3, torch.arange(60.0, dtype=DOUBLE) % 5
FACTORS, NONE = torch.linspace(0, 2, 60, dtype=DOUBLE), {"reduction": "none"}
# The number of outputs, a loss of them, and its family if the table has it.
ENDINGS = {
    "square": (1, lambda z: FACTORS * (COUNTS - z[:, 0]) ** 2 / 3, SquaredError),
    "columns": (
        3,
        lambda z: F.mse_loss(z, COUNTS.outer(FACTORS[:3]), **NONE).mean(1),
        SquaredError,
    ),
    "counts": (1, lambda z: F.poisson_nll_loss(z[:, 0], COUNTS, **NONE), Poisson),
    "positives": (
        1,
        lambda z: F.binary_cross_entropy_with_logits(
            z.squeeze(), COUNTS.clamp_max(1), pos_weight=FACTORS[-1], **NONE
        ),
        CrossEntropy,
    ),
    "classes": (3, lambda z: F.cross_entropy(z, LABELS, FACTORS[5:8], **NONE), CrossEntropy),
    "log_softmax": (3, lambda z: F.nll_loss(z.log_softmax(1), LABELS, **NONE), CrossEntropy),
    "smoothed": (3, lambda z: F.cross_entropy(z, LABELS, label_smoothing=1e-3, **NONE), None),
    "tempered": (3, lambda z: F.cross_entropy(z / 2, LABELS, **NONE), None),
    "clamped far out": (1, lambda z: (z[:, 0].clamp_max(1e4) - COUNTS) ** 2, None),
    "unlike columns": (3, lambda z: ((z - 1).square() * FACTORS[5:8]).sum(dim=1), None),
    "with a constant": (1, lambda z: F.poisson_nll_loss(z[:, 0], COUNTS, full=True, **NONE), None),
}


@pytest.mark.parametrize("name", ENDINGS)
def test_a_loss_is_put_in_closed_form_only_if_that_is_the_very_loss(name):
    outputs, loss, family = ENDINGS[name]
    model, X = linear(3, outputs), torch.randn(60, 3, dtype=DOUBLE)
    point = examined(model.parameters(), lambda: loss(model(X)))
    found = point.problem.loss_fn
    assert isinstance(found, family) if family else not isinstance(found, KnownLoss)
    z, moves = model(X).detach().requires_grad_(), torch.randn(60, outputs, dtype=DOUBLE)
    (gradients,) = torch.autograd.grad(loss(z).sum(), z, create_graph=True)
    assert_close(point.losses, loss(z))
    assert_close(point.local.gradients, gradients)
    assert_close(point.local.times(moves), torch.autograd.grad(gradients, z, moves)[0])


def test_the_rows_that_a_high_expectile_is_about_are_kept_and_absurd_ones_are_not():
    x = torch.rand(2000, dtype=DOUBLE)
    X, y = torch.stack([x**0, x], dim=1), 1 + 2 * x + (0.2 + x) * torch.randn(2000)
    y[:20] = 1e4
    with pytest.warns(UserWarning, match="no known family"):
        _, report = fit(lambda b: torch.where(y > X @ b, 0.999, 0.001) * (y - X @ b) ** 2, [0, 0])
    assert torch.equal(report.weights < 0.5, y == 1e4)


@pytest.mark.parametrize("chunk_size", [None, 400])
def test_an_unused_parameter_changes_nothing_under_a_probed_loss(chunk_size):
    X = torch.randn(1000, 3)
    y, fits = 100 * X[:, 0] + 500 + 10 * torch.randn(1000), []
    for extra in ([], [torch.ones(1, requires_grad=True)]):
        model = nn.Linear(3, 1)
        RobustNewton([*model.parameters(), *extra], chunk_size=chunk_size).minimize(
            lambda X, y, model=model: F.huber_loss(model(X)[:, 0], y, reduction="none"), data=(X, y)
        )
        fits.append(model.weight.detach())
    assert torch.dist(*fits) < 0.05 and extra[0] == 1


@pytest.mark.parametrize("loss", [F.mse_loss, F.poisson_nll_loss])
def test_slopes_for_each_group_are_a_linear_model(loss):
    X, groups = torch.randn(300, 3, dtype=DOUBLE), torch.arange(300) % 5
    y = torch.poisson((1 + X[:, 0] / 2).exp())
    X[::30, 1] = -999
    slopes, levels = (torch.zeros(size, dtype=DOUBLE, requires_grad=True) for size in ((5, 3), 5))

    def losses():
        return loss((slopes[groups] * X).sum(dim=1) + levels[groups], y, reduction="none")

    assert examined([slopes, levels], losses).problem.is_linear
    assert not RobustNewton([slopes, levels]).minimize(losses).weights[::30].any()


def test_a_wide_layer_whose_outputs_a_mask_chooses_from_is_a_linear_model():
    X, y, mask = torch.randn(200, 130), torch.randn(200), F.one_hot(torch.arange(200) % 8)
    model = nn.Linear(130, 8)
    point = examined(list(model.parameters()), lambda: ((model(X) * mask).sum(dim=1) - y) ** 2)
    assert point.problem.is_linear
