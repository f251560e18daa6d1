"""The default's error, over that of an oracle which is told the bad rows."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from sklearn.linear_model import LogisticRegression
from support import DOUBLE, assert_close, linear, regression, squared

from benchmarks.problems import make
from torch_robust_newton import AdaptiveWeights, RobustGradientDescent, RobustNewton, RobustNewtonCG

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

CASES = [
    (("linear",), 1.03),
    (("logistic",), 1.03),
    (("poisson",), 1.03),
    (("linear", "none", 0, "rare categories"), 1.05),
    (("linear", "none", 0, "skewed features"), 1.1),
    (("linear", "none", 0, "heavy tails"), 0.8),
    (("logistic", "none", 0, "rare class"), 1.05),
    (("logistic", "none", 0, "skewed features"), 1.05),
    (("poisson", "none", 0, "overdispersed"), 1.15),
    (("poisson", "none", 0, "low counts"), 1.1),
    (("linear", "far rows", 0.3), 1.1),
    (("linear", "far rows", 0.2, "rare categories"), 1.1),
    (("linear", "shifted targets", 0.3), 1.1),
    (("linear", "shifted targets", 0.2, "rare categories"), 1.1),
    (("linear", "slightly shifted targets", 0.3), 1.3),
    (("linear", "zeros for missing targets", 0.3), 1.1),
    (("linear", "-999 for missing cells", 0.15), 1.1),
    (("linear", "one row repeated", 0.25), 1.1),
    (("linear", "a tight clump", 0.25), 1.1),
    (("logistic", "far rows", 0.3), 1.1),
    (("logistic", "far rows", 0.05, "rare class"), 1.1),
    (("logistic", "features in other units", 0.2), 1.1),
    (("poisson", "far rows", 0.3), 1.1),
    (("poisson", "shifted targets", 0.3), 1.1),
    (("poisson", "shifted targets", 0.05, "low counts"), 1.15),
    (("poisson", "shifted targets", 0.2, "low counts"), 1.15),
]


def ratio(problem, *arguments):
    return problem.error(problem.fit(*arguments)[0]) / problem.oracle_error()


@pytest.mark.parametrize("setting", [(RobustNewton, DOUBLE), (RobustNewtonCG, torch.float32)])
@pytest.mark.parametrize("case, most", CASES, ids=str)
def test_the_median_error_is_near_the_oracles(case, most, setting):
    assert np.median([ratio(make(*case, seed=seed), *setting) for seed in range(3)]) < most


def test_clean_sparse_counts_are_left_alone_at_every_seed():
    assert max(ratio(make("poisson", kind="low counts", seed=seed)) for seed in range(10)) < 1.2


def test_flipped_labels_are_found_where_the_signal_is_strong():
    # The error varies far more between seeds here than in the other cases.
    case = ("logistic", "flipped targets", 0.05, "strong signal")
    assert np.median([ratio(make(*case, seed=seed)) for seed in range(25)]) < 2


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("family", ["linear", "poisson"])
@pytest.mark.parametrize("share", [0, 0.15])
def test_twenty_rows_are_enough(family, share):
    problems = [make(family, "shifted targets", share, seed=seed, n=20, p=2) for seed in range(9)]
    assert np.median([ratio(problem) for problem in problems]) < 1.05


@pytest.mark.parametrize("family", ["linear", "logistic"])
def test_more_rows_than_the_search_samples_and_sorted_by_badness(family):
    problem = make(family, "far rows", 0.2, n=12_000, p=5)
    order = np.argsort(problem.bad)
    problem.X, problem.y, problem.bad = problem.X[order], problem.y[order], problem.bad[order]
    assert ratio(problem) < 1.05


def test_a_category_too_rare_for_the_sample_keeps_its_coefficient():
    (X, y), model = regression(n=30_000, bad=3000), linear(4)
    rare = torch.zeros(30_000, 1, dtype=DOUBLE)
    rare[[5001, 17_002, 29_003]] = 1
    RobustNewton(model.parameters()).minimize(
        squared(model), data=(torch.cat([X, rare], dim=1), y + 30 * rare[:, 0])
    )
    assert_close(model.weight[0, 3], 30.0, 0.01)


def test_the_weights_tell_which_rows_were_set_aside():
    problem = make("linear", "shifted targets", 0.2)
    weights = problem.fit()[1].weights
    assert weights.min() >= 0 and weights.max() <= 1
    assert np.array_equal(weights < 0.5, problem.bad)


@pytest.mark.parametrize("optimizer", [RobustNewton, RobustNewtonCG])
@pytest.mark.parametrize("smoothing", [0, 0.1])
def test_softmax_with_far_rows_and_a_rare_class(optimizer, smoothing):
    X, truth = torch.randn(1500, 4, dtype=DOUBLE), torch.randn(4, 4, dtype=DOUBLE)
    y = torch.multinomial((X @ truth - torch.tensor([0, 0, 0, 4])).softmax(dim=1), 1)[:, 0]
    X[:200], y[:200] = 15 * X[:200], (y[:200] + 1) % 4
    model, oracle = linear(4, 4), linear(4, 4)
    for fitted, rows in ((model, slice(None)), (oracle, slice(200, None))):
        optimizer(
            fitted.parameters(), estimator=None if fitted is model else lambda v: v.mean(0)
        ).minimize(
            lambda X, y, f=fitted: F.cross_entropy(
                f(X), y, reduction="none", label_smoothing=smoothing
            ),
            data=(X[rows], y[rows]),
        )
    assert (model(X[200:]).softmax(1) - oracle(X[200:]).softmax(1)).abs().mean() < 0.003


@pytest.mark.parametrize("extra", ["class weights", "offsets"])
def test_a_logistic_loss_with_weights_or_offsets_is_left_alone_on_clean_data(extra):
    problem = make("logistic", p=3)
    X, y, model = torch.tensor(problem.X), torch.tensor(problem.y), linear()
    if extra == "offsets":
        model = linear(2)
        options, offsets, X = {}, problem.truth[2] * X[:, 2], X[:, :2]
    else:
        options, offsets = {"pos_weight": torch.tensor(5.0)}, 0
    report = RobustNewton(model.parameters()).minimize(
        lambda: F.binary_cross_entropy_with_logits(
            model(X)[:, 0] + offsets, y, reduction="none", **options
        )
    )
    assert report.weights.min() > 0.8
    if extra == "class weights":
        reference = LogisticRegression(C=np.inf, class_weight={0: 1, 1: 5}).fit(X, y)
        assert_close(model.weight, reference.coef_, 0.01)


def test_gradient_descent_with_the_default_weights():
    problem = make("linear", "far rows", 0.2)
    assert ratio(problem, lambda tensors: RobustGradientDescent(tensors, 0.3)) < 1.1


@pytest.mark.parametrize(
    "case, doubt",
    [
        (("linear", "shifted targets", 0.5), "between two groups"),
        (("linear", "targets in other units", 0.5), "rows were set aside"),
        (("poisson", "shifted targets", 0.5), "between two groups"),
        (("logistic", "far rows", 0.48), "rows were set aside"),
    ],
)
def test_data_beyond_the_methods_range_is_reported(case, doubt):
    with pytest.warns(UserWarning, match=doubt):
        assert doubt in make(*case).fit()[1].reason


def test_adaptive_weights_alone_are_a_robust_mean():
    samples = torch.randn(500, 2, 2)
    samples[:100], samples[100] = 1e30, torch.nan
    assert_close(AdaptiveWeights()(samples), samples[101:].mean(dim=0), 0.01)
    assert AdaptiveWeights()(torch.tensor([3.0, 3.0, 3.0, 9.0])) == 3


@pytest.mark.parametrize("seed", range(12))
def test_a_tenth_of_far_rows_that_contradict_their_labels_are_no_subpopulation(seed):
    torch.manual_seed(seed)
    X, truth = torch.randn(1000, 5, dtype=torch.float64), torch.tensor([1, -1, 0.5, -0.5, 0.0])
    X[:100] += 5 * truth.sign()
    y = (X @ truth.double()).sigmoid().bernoulli()
    y[:100], b = 0, X.new_zeros(5).requires_grad_()
    with pytest.warns(UserWarning, match="could be a real group"):
        report = RobustNewton([b]).minimize(
            lambda: F.binary_cross_entropy_with_logits(X @ b, y, reduction="none")
        )
    assert (report.weights[:100] < 0.5).all() and (report.weights[100:] < 0.5).sum() <= 10
