"""The paper's claims, and its algorithms as printed, through the public API."""

import importlib
import itertools
import statistics
from functools import partial

import pytest
import torch
from support import ROOT
from torch.testing import assert_close

from torch_robust_newton import Backtracking, RobustGradientDescent, RobustNewton, RobustNewtonCG
from torch_robust_newton.estimators import (
    AgnosticMean,
    Mean,
    MedianOfMeans,
    MinskerMean,
    SpectralFilter,
    TrimmedMean,
)

OPTIMIZERS = {
    "newton": RobustNewton,
    "cg": RobustNewtonCG,
    "cg-difference": partial(RobustNewtonCG, finite_difference=1e-7),
    "descent": partial(RobustGradientDescent, lr=0.8),
}


def import_example(name):
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(ROOT / "examples")
        return importlib.import_module(name)


paper = import_example("paper_problems")


def coordinate_median(samples):
    return samples.median(dim=0).values


def median_error(problems, centre, spread, make, steps):
    return statistics.median(
        paper.trace(problem, problem.start(centre, spread), make, steps)[-1] for problem in problems
    )


def one_step(problem, start, make):
    theta = start.clone().requires_grad_()
    make([theta]).step(lambda: problem.losses(theta))
    return theta.detach()


# The paper's results


def test_newton_is_ten_times_closer_than_descent_after_20_steps():
    problems = [paper.linear_huber(0.3, seed) for seed in range(11)]
    estimator = AgnosticMean(0.3)
    newton = partial(RobustNewton, estimator=estimator, line_search=Backtracking(slack=1e-8))
    descent = partial(RobustGradientDescent, lr=0.1, estimator=estimator)
    error = median_error(problems, 0.4, 10, newton, 20)
    assert error < 0.1
    assert median_error(problems, 0.4, 10, descent, 20) >= 10 * error


@pytest.mark.parametrize("contamination", [0.01, 0.02])
def test_finite_difference_cg_arrives_in_5_steps(contamination):
    make = partial(
        RobustNewtonCG,
        estimator=AgnosticMean(contamination),
        line_search=Backtracking(slack=1e-3),
        finite_difference=1e-9,
    )
    for seed in range(3):
        problem = paper.linear_huber(contamination, seed)
        assert paper.trace(problem, problem.start(1, 2), make, 5)[-1] < 0.06


def test_plain_newton_converges_quadratically():
    problem = paper.logistic_huber(0, seed=0)
    optimum = problem.truth
    for _ in range(10):
        _, gradients, hessians = per_sample(problem, optimum)
        optimum = optimum - torch.linalg.solve(hessians.mean(dim=0), gradients.mean(dim=0))
    theta, errors = optimum + 0.1 * problem.jitter, []
    for _ in range(4):
        errors.append(float((theta - optimum).norm()))
        theta = one_step(problem, theta, partial(RobustNewton, estimator=Mean()))
    assert errors[0] > 0.1
    assert errors[-1] < 1e-6
    assert all(after < before**2 for before, after in itertools.pairwise(errors))


# Every estimator with every optimizer


@pytest.mark.parametrize("optimizer", OPTIMIZERS)
@pytest.mark.parametrize(
    ("estimator", "contamination"),
    [
        pytest.param(AgnosticMean(0.05), 0.05, id="agnostic"),
        pytest.param(AgnosticMean(0.05, truncation="printed"), 0.05, id="agnostic-printed"),
        pytest.param(SpectralFilter(0.05), 0.05, id="spectral"),
        pytest.param(TrimmedMean(0.05), 0.05, id="trimmed"),
        pytest.param(coordinate_median, 0.05, id="function"),
        # The outliers must leave most of the 17 blocks clean.
        pytest.param(MedianOfMeans(), 0.004, id="median-of-means"),
        pytest.param(Mean(), 0, id="mean"),
        pytest.param(None, 0.05, id="default"),
    ],
)
def test_every_estimator_fits_with_every_optimizer(optimizer, estimator, contamination):
    problem = paper.linear_huber(contamination, seed=0)
    make, steps = partial(OPTIMIZERS[optimizer], estimator=estimator), 5
    if optimizer == "descent":
        # A median of products of normal variables is far smaller than their mean.
        steps = 30 if estimator is coordinate_median else 10
    errors = paper.trace(problem, problem.start(0, 0.2), make, steps)
    assert errors[0] > 1
    assert errors[-1] < 0.15


def test_minsker_mean_estimates_hessians():
    problem = paper.linear_pareto(0.1, 2, seed=0)
    make = partial(RobustNewton, estimator=MedianOfMeans(), hessian_estimator=MinskerMean())
    assert paper.trace(problem, problem.start(1, 2), make, 4)[-1] < 0.1


@pytest.mark.parametrize("optimizer", ["cg", "cg-difference"])
def test_cg_refuses_minsker_mean_as_it_forms_no_hessians(optimizer):
    theta = torch.zeros(2, requires_grad=True)
    with pytest.raises(ValueError, match="MinskerMean|hessian_estimator"):
        OPTIMIZERS[optimizer]([theta], estimator=Mean(), hessian_estimator=MinskerMean())


# Algorithms 3 to 5, written out


def per_sample(problem, theta):
    """Losses, gradients and Hessians from their formulas, with no autograd."""
    X, outputs = problem.X, problem.X @ theta
    fitted = outputs.sigmoid() if problem.is_logistic else outputs
    curvatures = fitted * (1 - fitted) if problem.is_logistic else torch.ones_like(outputs)
    gradients = (fitted - problem.y)[:, None] * X
    return problem.losses(theta), gradients, torch.einsum("n,ni,nj->nij", curvatures, X, X)


def flattened(estimator, hessians):
    return estimator(hessians.flatten(1)).reshape(hessians.shape[1:])


def packed(estimator, hessians):
    """Our form of Algorithm 5: each off-diagonal pair appears once, at its joint length."""
    upper = torch.ones_like(hessians[0]).triu().bool()
    lengths = torch.full_like(hessians[0], 2**0.5).fill_diagonal_(1)
    mean = torch.zeros_like(lengths).masked_scatter(
        upper, estimator((hessians * lengths)[:, upper])
    )
    return (mean + mean.triu(1).T) / lengths


def literal_step(problem, theta, estimator, estimate_hessian, search):
    losses, gradients, hessians = per_sample(problem, theta)
    gradient, hessian = estimator(gradients), estimate_hessian(hessians)
    assert torch.linalg.eigvalsh(hessian).min() > 0, "a repair would depart from the paper"
    direction, length = -torch.linalg.solve(hessian, gradient), 1.0
    while estimator(problem.losses(theta + length * direction)) > (
        estimator(losses)
        + search.sufficient_decrease * length * gradient @ direction
        + search.slack
    ):
        length *= search.shrink
    return theta + length * direction, length


@pytest.mark.parametrize("is_logistic", [False, True], ids=["linear", "logistic"])
@pytest.mark.parametrize(
    ("estimator", "hessian_estimator", "literal_hessian"),
    [
        pytest.param(Mean(), None, flattened, id="mean"),
        pytest.param(MedianOfMeans(), None, flattened, id="median-of-means"),
        pytest.param(TrimmedMean(0.1), None, flattened, id="trimmed"),
        pytest.param(SpectralFilter(0.1), None, flattened, id="spectral"),
        # It halves the dimension at each level, so 55 and 100 coordinates give different means.
        pytest.param(AgnosticMean(0.1), None, packed, id="agnostic"),
        pytest.param(AgnosticMean(0.1), partial(flattened, AgnosticMean(0.1)), None, id="unpacked"),
        pytest.param(MedianOfMeans(), MinskerMean(), None, id="minsker"),
    ],
)
def test_a_newton_step_is_algorithm_3(is_logistic, estimator, hessian_estimator, literal_hessian):
    problem = (paper.logistic_huber if is_logistic else paper.linear_huber)(0.05, 0)
    start, search = problem.start(-1, 1), Backtracking(0.4, 0.7, 1e-3)
    estimate_hessian = hessian_estimator or partial(literal_hessian, estimator)
    expected, length = literal_step(problem, start, estimator, estimate_hessian, search)
    assert length < 1 or not is_logistic, "the logistic start should need the line search"
    make = partial(
        RobustNewton, estimator=estimator, hessian_estimator=hessian_estimator, line_search=search
    )
    assert_close(one_step(problem, start, make), expected, rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("estimator", [AgnosticMean(0.1), MedianOfMeans()], ids=repr)
def test_a_descent_step_is_algorithm_4(estimator):
    problem = paper.linear_huber(0.1, seed=0)
    start = problem.start(0, 1)
    make = partial(RobustGradientDescent, lr=0.1, estimator=estimator)
    expected = start - 0.1 * estimator(per_sample(problem, start)[1])
    assert_close(one_step(problem, start, make), expected, rtol=1e-10, atol=1e-10)


@pytest.mark.parametrize("is_logistic", [False, True], ids=["linear", "logistic"])
def test_a_hessian_is_estimated_again_only_if_it_changes(is_logistic):
    problem = (paper.logistic_huber if is_logistic else paper.linear_huber)(0.05, 0)
    calls, trimmed = [], TrimmedMean(0.05)
    options = {"estimator": trimmed, "hessian_estimator": lambda h: calls.append(h) or trimmed(h)}
    theta = problem.start(0, 0.2).requires_grad_()
    report = RobustNewton([theta], **options).minimize(lambda: problem.losses(theta), max_steps=3)
    assert report.steps == 3 and len(calls) == (3 if is_logistic else 1)
    expected = problem.start(0, 0.2)
    for _ in range(3):
        expected = one_step(problem, expected, partial(RobustNewton, **options))
    assert_close(theta.detach(), expected, rtol=1e-12, atol=1e-12)


# Where the printed algorithms would fail


@pytest.mark.parametrize("optimizer", ["newton", "cg", "cg-difference"])
@pytest.mark.parametrize("estimator", [Mean(), AgnosticMean(0.1)], ids=repr)
def test_negative_curvature_leads_downhill(optimizer, estimator):
    # Each coordinate has a maximum at 0, to which an unguarded step leads, and minima near ±1.
    generator = torch.Generator().manual_seed(0)
    wells = 1 + 0.01 * torch.randn(50, 2, generator=generator, dtype=torch.float64)
    theta = torch.tensor([0.1, -0.2], dtype=torch.float64, requires_grad=True)

    def closure():
        return (theta.square() - wells).square().sum(dim=1)

    solver, before = OPTIMIZERS[optimizer]([theta], estimator=estimator), closure().mean()
    solver.step(closure)
    assert closure().mean() < before
    solver.minimize(closure, max_steps=12)
    assert_close(theta.detach(), theta.new_tensor([1, -1]), rtol=0, atol=0.01)


def test_an_asymmetric_finite_difference_still_leads_downhill():
    # Here the robust gradient's Jacobian is so far from symmetric that unguarded CG ends uphill.
    problem = paper.linear_huber(0.05, seed=5)
    theta = problem.start(0, 0.2).requires_grad_()
    solver = OPTIMIZERS["cg-difference"]([theta], estimator=AgnosticMean(0.05))
    report = solver.minimize(lambda: problem.losses(theta), max_steps=6)
    assert problem.error(theta) < 0.1, report.reason


@pytest.mark.parametrize(
    ("optimizer", "estimator", "rows", "features", "message"),
    [
        ("newton", AgnosticMean(0.1), 1000, 300, "1,000 Hessians.*RobustNewtonCG"),
        ("newton", coordinate_median, 1000, 300, "1,000 Hessians.*RobustNewtonCG"),
        ("newton", MedianOfMeans(), 100, 2000, "17 Hessians.*RobustNewtonCG"),
        ("newton", Mean(), 10, 10_001, "too large.*RobustNewtonCG"),
        ("cg", AgnosticMean(0.1), 20_000, 10_001, "gradients.*default estimator"),
        ("descent", AgnosticMean(0.1), 20_000, 10_001, "gradients.*default estimator"),
    ],
)
def test_too_large_a_problem_is_refused(optimizer, estimator, rows, features, message):
    theta, y = torch.zeros(features, requires_grad=True), torch.linspace(0, 1, rows)
    solver = OPTIMIZERS[optimizer]([theta], estimator=estimator)
    with pytest.raises(ValueError, match=message):
        solver.step(lambda: (theta.sum() - y).square())
    assert not theta.any()


def test_median_of_means_fits_where_per_sample_hessians_are_refused():
    X = torch.randn(6000, 100, generator=torch.Generator().manual_seed(0))
    theta, y = torch.zeros(100, requires_grad=True), X.sum(dim=1)

    def closure():
        return (X @ theta - y).square()

    with pytest.raises(ValueError, match="Hessians"):
        RobustNewton([theta], estimator=AgnosticMean(0.1)).step(closure)
    RobustNewton([theta], estimator=MedianOfMeans()).step(closure)
    assert (theta - 1).abs().max() < 0.1


def test_a_difference_lost_in_float32_is_a_clear_error():
    X = torch.randn(50, 3, generator=torch.Generator().manual_seed(0))
    theta = torch.ones(3, requires_grad=True)
    solver = RobustNewtonCG([theta], estimator=AgnosticMean(0.1), finite_difference=1e-9)
    with pytest.raises(ValueError, match="finite_difference=1e-09.*float32.*Use about"):
        solver.step(lambda: (X @ theta).square())
    assert theta.eq(1).all()


def test_the_example_draws_the_figures_of_the_manual(tmp_path, monkeypatch, capsys):
    pytest.importorskip("matplotlib")
    monkeypatch.chdir(tmp_path)
    import_example("reproduce_paper").main(["--seeds", "1", "--steps", "1"])
    drawn = {path.name for path in (tmp_path / "figures").iterdir()}
    shown = {path.name for path in (ROOT / "docs/images/paper").iterdir()}
    assert len(drawn) == 6
    assert drawn == shown
    assert "robust plug-in" in capsys.readouterr().out


@pytest.mark.parametrize("seed", [7, 12, 18])
def test_the_search_does_not_creep_uphill_where_loss_and_gradient_disagree(seed):
    torch.manual_seed(seed)
    X, truth = torch.randn(1000, 3), torch.tensor([1.0, -2.0, 0.5])
    y = X @ truth + 0.1 * torch.randn(1000)
    X[:200], y[:200] = 10 * X[:200], 0
    model = torch.nn.Linear(3, 1)
    optimizer = RobustNewton(model.parameters(), estimator=AgnosticMean(0.2))
    report = optimizer.minimize(lambda: (model(X)[:, 0] - y) ** 2, max_steps=30)
    assert report.converged
    assert_close(model.weight[0], truth, atol=0.03, rtol=0)
