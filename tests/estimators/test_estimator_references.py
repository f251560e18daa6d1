"""Each estimator against an independent reference, or against a known mean."""

import math

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import linalg, stats

from torch_robust_newton.estimators import (
    AgnosticMean,
    Mean,
    MedianOfMeans,
    MinskerMean,
    SpectralFilter,
    TrimmedMean,
    geometric_median,
)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def run(estimator, samples):
    return estimator(torch.from_numpy(samples)).numpy()


def test_mean(rng):
    samples = rng.normal(size=(30, 4))
    assert_allclose(run(Mean(), samples), samples.mean(0))


@pytest.mark.parametrize("n", [1, 2, 9, 10, 100])
@pytest.mark.parametrize("share", [0, 0.1, 0.29, 0.49])
def test_trimmed_mean_matches_scipy(rng, n, share):
    samples = rng.standard_cauchy((n, 4))
    assert_allclose(run(TrimmedMean(share), samples), stats.trim_mean(samples, share))


def test_trimmed_mean_cuts_its_whole_share_from_one_side(rng):
    samples = rng.normal(size=(400, 6))
    samples[:180] = 1e6
    assert_allclose(run(TrimmedMean(0.45), samples), np.sort(samples[180:], axis=0)[180:].mean(0))


def truncate(samples, epsilon, delta, printed):
    n, p = samples.shape
    margin = 0.1 * math.sqrt(p / n * math.log(n / (p * delta))) if printed else 0
    count = max(math.ceil((1 - epsilon - margin) * (1 - epsilon) * n), n // 2 + 1)
    if p == 1:
        ordered = np.sort(samples, axis=0)
        return min((ordered[i : i + count] for i in range(n - count + 1)), key=np.ptp)
    centre = np.median(samples, axis=0)
    if printed:
        centre = [algorithm_1(samples[:, [i]], epsilon, delta / p, True)[0] for i in range(p)]
    return np.array(sorted(samples, key=lambda row: np.linalg.norm(row - centre))[:count])


def algorithm_1(samples, epsilon, delta, printed):
    kept = truncate(samples, epsilon, delta, printed)
    p = samples.shape[1]
    if p == 1:
        return kept.mean(0)
    covariance = np.cov(kept.T)
    top = min(math.ceil(p / 2), np.linalg.matrix_rank(covariance))
    w, v = np.split(np.linalg.eigh(covariance)[1], [p - top], axis=1)
    inner = algorithm_1((kept if printed else samples) @ v, epsilon, delta, printed)
    return v @ inner + w @ (kept @ w).mean(0)


@pytest.mark.parametrize("truncation", ["lai", "printed"])
@pytest.mark.parametrize("shape", [(203, 1), (203, 2), (202, 7), (303, 16), (31, 40), (21, 90)])
def test_agnostic_mean_matches_the_loop(rng, truncation, shape):
    samples = rng.standard_t(3, shape)
    samples[: len(samples) // 10] += 5
    expected = algorithm_1(samples, 0.1, 0.05, truncation == "printed")
    estimator = AgnosticMean(0.1, truncation=truncation, delta=0.05)
    assert_allclose(run(estimator, samples), expected, atol=1e-10)


@pytest.mark.parametrize("estimator", [AgnosticMean(0), SpectralFilter(0)])
def test_no_contamination_gives_the_mean(rng, estimator):
    samples = rng.standard_cauchy((50, 5))
    assert_allclose(run(estimator, samples), samples.mean(0))


@pytest.mark.parametrize(("n", "delta", "count"), [(100, 0.01, 17), (5, 0.01, 5), (9, 0.9, 1)])
def test_blocks_are_near_equal_and_use_every_row(rng, n, delta, count):
    estimator = MedianOfMeans(delta)
    labels = estimator._blocks(n, torch.device("cpu")).labels.numpy()
    sizes = np.bincount(labels)
    assert (estimator._block_count(n), len(sizes), sizes.sum()) == (count, count, n)
    assert np.ptp(sizes) <= 1
    samples = rng.normal(size=(n, 3))
    means = np.array([samples[labels == block].mean(0) for block in range(count)])
    assert_allclose(run(estimator, samples), run(geometric_median, means), atol=1e-14)


def test_blocks_depend_on_the_seed(rng):
    samples = rng.normal(size=200)
    assert run(MedianOfMeans(seed=1), samples) != run(MedianOfMeans(), samples)


def test_sorted_data_does_no_harm_to_blocks(rng):
    # Consecutive blocks would give the median, 0.69.
    assert abs(run(MedianOfMeans(), np.sort(rng.exponential(size=5000))) - 1) < 0.05


def test_filter_removes_a_cluster_that_is_mild_in_every_coordinate(rng):
    samples = rng.normal(size=(10_000, 100))
    samples[:1000] = 1
    assert np.linalg.norm(run(SpectralFilter(0.1), samples)) < 0.3


def test_filter_removes_clusters_in_several_directions(rng):
    samples = rng.normal(size=(3000, 30))
    samples[:300] += 20 * np.eye(30)[np.arange(300) % 3]
    assert np.linalg.norm(run(SpectralFilter(0.1), samples) - samples[300:].mean(0)) < 0.05


@pytest.mark.parametrize("law", ["normal", "uniform", "exponential"])
def test_filter_leaves_clean_data_of_any_covariance(rng, law):
    samples = getattr(rng, law)(size=(2000, 8)) * np.logspace(0, 2, 8)
    error = np.linalg.norm(run(SpectralFilter(0.1), samples) - samples.mean(0))
    assert error < np.linalg.norm(stats.sem(samples))


def outer_products(rows):
    return rows[:, :, None] * rows[:, None, :]


def test_minsker_mean_matches_matrix_functions(rng):
    def clip(deviations):
        norms = np.linalg.norm(deviations, axis=(1, 2), keepdims=True)
        return deviations * np.minimum(1, 3 * np.quantile(norms, 0.75, method="lower") / norms)

    def psi(x):
        return np.sign(x) * np.log(1 + abs(x) + x**2 / 2)

    samples = outer_products(rng.standard_t(3, (40, 3)))
    centre = np.median(samples, axis=0)
    pilot = centre + clip(samples - centre).mean(0)
    variance = np.linalg.norm(np.mean([y @ y for y in clip(samples - pilot)], axis=0), 2)
    theta = math.sqrt(2 * math.log(6 / 0.01) / (40 * variance))
    terms = [linalg.funm(theta * (y - pilot), psi) for y in samples]
    assert_allclose(run(MinskerMean(), samples), pilot + np.mean(terms, axis=0) / theta)


def test_minsker_mean_has_lighter_tails_than_the_mean(rng):
    trials = [outer_products(rng.standard_t(3, (300, 3))) for _ in range(40)]

    def worst(estimator):
        return max(np.linalg.norm(run(estimator, y) - 3 * np.eye(3), 2) for y in trials)

    assert worst(MinskerMean()) < worst(Mean()) / 2


@pytest.mark.parametrize("size", [1e20, 1e30])
def test_minsker_mean_tames_a_huge_row(rng, size):
    samples = outer_products(rng.normal(size=(2000, 3))).astype(np.float32)
    samples[0] = size
    assert np.linalg.norm(run(MinskerMean(), samples) - np.eye(3), 2) < 2


@pytest.mark.parametrize("shape", [(5,), (5, 4), (5, 2, 3), (5, 2, 2, 2)])
def test_minsker_mean_refuses_other_shapes(shape):
    with pytest.raises(ValueError, match="hessian_estimator="):
        MinskerMean()(torch.ones(shape))


def test_minsker_mean_refuses_asymmetry(rng):
    with pytest.raises(ValueError, match="not symmetric"):
        run(MinskerMean(), rng.normal(size=(5, 3, 3)))
