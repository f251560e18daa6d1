"""The geometric median against closed forms, SciPy and its optimality condition."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize

from torch_robust_newton.estimators import geometric_median


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def solve(points):
    return geometric_median(torch.tensor(points, dtype=torch.float64)).numpy()


def units(offsets):
    return offsets / np.linalg.norm(offsets, axis=1, keepdims=True)


def test_matches_scipy(rng):
    points = rng.standard_t(2, (17, 4))
    result = optimize.minimize(lambda z: np.linalg.norm(points - z, axis=1).sum(), np.zeros(4))
    assert_allclose(solve(points), result.x, atol=1e-5)


@pytest.mark.parametrize("shape", [(17, 3), (17, 55), (4, 2), (18, 500), (2000, 5)])
def test_the_pulls_cancel(rng, shape):
    points = rng.normal(size=shape)
    assert np.linalg.norm(units(points - solve(points)).mean(0)) < 1e-14


@pytest.mark.parametrize("gap", [0.1, 1e-4, 1e-8, 1e-12, 0, -1e-12, -1e-4, -0.3])
def test_fermat_point_near_and_at_a_vertex(rng, gap):
    # The base is seen under 120° from this height; a lower apex is itself the median.
    height = 3**-0.5
    rotation = np.linalg.qr(rng.normal(size=(2, 2)))[0]
    points = np.array([[-1, 0], [1, 0], [0, height + gap]]) @ rotation
    assert_allclose(solve(points), [0, height + min(gap, 0)] @ rotation, rtol=0, atol=1e-14)


@pytest.mark.parametrize("d", [3, 40])
def test_a_repeated_point_is_returned_exactly(rng, d):
    points = rng.normal(size=(17, d))
    points[:8] = points[0]
    assert np.linalg.norm(units(points[8:] - points[0]).sum(0)) < 8
    assert_array_equal(solve(points), points[0])


@pytest.mark.parametrize("jitter", [0, 1e-15, 1e-9])
def test_duplicates_do_not_trap_it(rng, jitter):
    points = rng.normal(size=(6, 20))
    tripled = np.tile(points, (3, 1)) + jitter * rng.normal(size=(18, 20))
    assert_allclose(solve(tripled), solve(points), rtol=0, atol=1e-14 + 10 * jitter)


@pytest.mark.parametrize("n", [1, 2, 3, 4, 17, 18])
@pytest.mark.parametrize("d", [1, 2, 30])
def test_points_on_a_line_give_the_ordinary_median(rng, n, d):
    positions, direction, origin = rng.normal(size=n), rng.normal(size=d), rng.normal(size=d)
    expected = origin + np.median(positions) * direction
    assert_allclose(solve(origin + np.outer(positions, direction)), expected, rtol=0, atol=1e-14)


@pytest.mark.parametrize("size", [1e20, 1e300])
@pytest.mark.parametrize("d", [3, 40])
def test_a_huge_point_pulls_with_unit_force(rng, size, d):
    points, direction = rng.normal(size=(16, d)), units(rng.normal(size=(1, d)))
    median = solve(np.vstack([size * direction, points]))
    assert np.linalg.norm(units(points - median).sum(0) + direction) < 1e-13


def test_tiny_finite_differences_give_the_derivative(rng):
    points, change = rng.normal(size=(2, 17, 10))
    tiny = (solve(points + 1e-9 * change) - solve(points)) / 1e-9
    central = (solve(points + 1e-5 * change) - solve(points - 1e-5 * change)) / 2e-5
    assert_allclose(tiny, central, rtol=0, atol=1e-5)
