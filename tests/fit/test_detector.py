"""The detector on plain tensors, with no closure and no optimizer."""

import pytest
import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st
from support import DOUBLE, assert_close, assert_same_state, least_squares, regression

from torch_robust_newton._fit import memory
from torch_robust_newton._outliers.refits import LeastSquares
from torch_robust_newton._outliers.residuals.gap import limit_in_gap
from torch_robust_newton._outliers.sample import Sample
from torch_robust_newton._outliers.stages import detect_in
from torch_robust_newton._problem.family import Kind


def judged(X, y, weights=None):
    """The detector, and the rows that it sets aside."""
    model = LeastSquares(F.pad(X, (0, 1), value=1), y[:, None])
    found = detect_in(Sample(Kind.MEASUREMENTS, y, model, X, weights, is_squared=True))
    return found.detector, ~found.inliers.kept


@given(st.integers(0, 1000), st.sampled_from([40, 300, 1000]), st.floats(0, 0.25))
def test_shifted_targets_leave_least_squares_on_the_others(seed, n, share):
    bad = int(share * n)
    X, y = regression(n, bad=bad, seed=seed)
    detector, aside = judged(X, y)
    assert aside[:bad].all() and aside[bad:].sum() <= 1
    assert_close(detector.theta, least_squares(X[~aside], y[~aside]))


def test_far_rows_are_set_aside_as_a_group():
    X, y = regression(500)
    X[:40, 1] = -999
    detector, aside = judged(X, y)
    assert torch.equal(aside, torch.arange(500) < 40)
    plain = F.pad(X, (0, 1), value=1) @ least_squares(X, y) - y
    ours = F.pad(X, (0, 1), value=1) @ detector.theta - y
    assert_close(detector.shift, plain[40:].square().sum() / ours[40:].square().sum(), 1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_a_long_tail_whose_effect_levels_off_stays(seed):
    torch.manual_seed(seed)
    X = (1.3 * torch.randn(800, 2, dtype=DOUBLE)).exp()
    assert judged(X, X.log().sum(dim=1) + 0.3 * torch.randn(800))[1].sum() <= 4


def test_a_region_that_the_model_misses_is_no_accident():
    X = torch.rand(1000, 2, dtype=DOUBLE)
    y = X[:, 0] + 30 * (X[:, 0] > 0.9) + (0.3 * torch.randn(1000)).exp()
    assert not judged(X, y)[1].any()


def test_gross_errors_do_not_take_a_real_group_with_them():
    X = torch.rand(1000, 2, dtype=DOUBLE)
    y = X[:, 0] + 30 * (X[:, 0] > 0.9) + (0.3 * torch.randn(1000)).exp()
    y[:100] += 3000
    assert torch.equal(judged(X, y)[1], torch.arange(1000) < 100)


def test_a_far_tail_with_unusual_targets_is_not_set_aside_in_silence():
    X = torch.randn(2000, 6, dtype=DOUBLE) * (1.5 * torch.randn(2000, 1, dtype=DOUBLE)).exp()
    size = X.norm(dim=1)
    y = X.sum(dim=1) * torch.where(size < 15, 1, -0.1) + size.sqrt() * torch.randn(2000) / 3
    detector, aside = judged(X, y)
    assert aside.sum() > 100 and "real group" in detector.warning


def test_a_jittered_clump_among_rare_indicators_cannot_vouch_for_itself():
    X = (torch.rand(1500, 150) < torch.logspace(-3, -0.5, 150)).double()
    y = X @ torch.randn(150, dtype=DOUBLE) + torch.randn(1500).exp()
    X[:60], y[:60] = torch.rand(150) + 0.01 * torch.randn(60, 150), -30
    aside = judged(X, y)[1]
    assert aside[:60].all() and aside[60:].double().mean() < 0.03  # the end of the long tail


@pytest.mark.parametrize("are_precisions", [False, True])
def test_weights_predict_the_noise_only_if_the_rows_say_so(are_precisions):
    X, weights = torch.randn(1000, 2, dtype=DOUBLE), (1.5 * torch.randn(1000, dtype=DOUBLE)).exp()
    y = X.sum(dim=1) + torch.randn(1000) * (weights.rsqrt() if are_precisions else 1)
    detector, aside = judged(X, y, weights)
    assert detector.cutoff.precisions == are_precisions and not aside.any()


def test_a_detector_survives_its_plain_form():
    X, y = regression(300, bad=20)
    X[20:40] *= 100
    saved = memory.flattened(judged(X, y)[0])
    assert_same_state(memory.flattened(memory.restored(saved)), saved)
    assert saved["leverage.centre"].shape == (3,)


def test_fixed_residuals_lose_a_group_beyond_a_gap_and_keep_a_tail():
    def are_beyond(residuals):
        sizes = residuals.abs()
        return sizes > limit_in_gap(sizes[None], sizes.median()[None])

    tail = torch.distributions.StudentT(4).sample([2000])
    assert are_beyond(tail).sum() <= 10
    tail[:300] += 100
    assert torch.equal(are_beyond(tail), torch.arange(2000) < 300)
