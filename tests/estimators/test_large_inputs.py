"""What the estimators promise holds on the routes of large inputs, and on any device."""

import pytest
import torch
from scipy import stats
from support import needs_cuda
from test_estimator_references import algorithm_1
from torch.testing import assert_close
from watchers import Largest

from torch_robust_newton.estimators import (
    AgnosticMean,
    MedianOfMeans,
    MinskerMean,
    SpectralFilter,
    TrimmedMean,
    geometric_median,
)

ESTIMATORS = {
    "agnostic": AgnosticMean(0.1),
    "blocks": MedianOfMeans(),
    "filter": SpectralFilter(0.1),
    "trimmed": TrimmedMean(0.1),
    "median": geometric_median,
}
# Each has several blocks. The filter samples the first, and sketches the last.
SHAPES = {"tall": (30_000, 12), "broad": (2100, 140), "wide": (20, 15_000)}
DTYPES = torch.float32, torch.float64

shapes = pytest.mark.parametrize("shape", SHAPES.values(), ids=SHAPES)


def each(*, but=()):
    names = [name for name in ESTIMATORS if name not in but]
    return pytest.mark.parametrize("estimator", [ESTIMATORS[name] for name in names], ids=names)


def spoiled(shape, dtype=torch.float64):
    """Heavy tails, and a twentieth of the rows in a cluster."""
    rows = torch.randn(shape, dtype=dtype) / (0.3 + torch.rand(shape[0], 1, dtype=dtype))
    rows[: shape[0] // 20] += 4
    return rows


def pull(rows, centre):
    """The mean of the unit vectors to the rows, which vanishes at their geometric median."""
    offsets = rows.double() - centre.double()
    offsets /= offsets.abs().amax(dim=1, keepdim=True)
    return float((offsets / offsets.norm(dim=1, keepdim=True)).mean(dim=0).norm())


@each(but=["blocks"])
@shapes
def test_ignores_the_order_of_rows(estimator, shape):
    rows = spoiled(shape)
    assert_close(estimator(rows[torch.randperm(len(rows))]), estimator(rows), rtol=0, atol=1e-8)


@each()
@shapes
@pytest.mark.parametrize("scale", [-3.0, 1e-200, 1e200])
def test_follows_a_shift_and_a_rescaling(estimator, shape, scale):
    rows, shift = spoiled(shape), 10 * torch.randn(shape[1], dtype=torch.float64)
    found = estimator((rows + shift) * scale) / scale - shift
    assert_close(found, estimator(rows), rtol=0, atol=1e-8)


@each()
@shapes
def test_a_fill_value_counts_as_any_far_row_does_and_a_nan_not_at_all(estimator, shape):
    rows = torch.randn(shape)
    rows[0] = -1e6
    expected = estimator(rows)
    rows[0] = -3e38
    found = estimator(torch.cat([rows, torch.full_like(rows[:1], torch.nan)]))
    noise = (shape[1] / shape[0]) ** 0.5
    assert torch.dist(found, expected) < noise / 2


@each(but=["agnostic"])  # Its shortest interval can jump with the last digit.
def test_long_sums_keep_the_digits_of_float32(estimator):
    rows = 1000 + torch.randn(500_000, 3)
    assert_close(estimator(rows), estimator(rows.double()).float(), rtol=0, atol=1e-3)


@each()
@shapes
def test_no_tensor_is_larger_than_the_input(estimator, shape):
    rows = spoiled(shape, torch.float32)
    with Largest() as largest:
        estimator(rows)
    assert largest.cells <= rows.numel()


@each()
def test_the_count_of_threads_is_put_back(estimator):
    torch.set_num_threads(2)
    try:
        estimator(torch.randn(50, 3))
        with pytest.raises(ValueError, match="NaN"):
            estimator(torch.full((50, 3), torch.nan))
        assert torch.get_num_threads() == 2
    finally:
        torch.set_num_threads(1)


@needs_cuda
@each()
@pytest.mark.parametrize("shape", [(200, 5), *SHAPES.values()], ids=str)
def test_cuda_gives_the_result_of_the_cpu(estimator, shape):
    rows = spoiled(shape)
    found = estimator(rows.cuda())
    assert found.is_cuda
    assert_close(found.cpu(), estimator(rows), rtol=0, atol=1e-8)


@each()
@shapes
def test_the_route_of_other_devices_gives_the_same_result(estimator, shape, monkeypatch):
    rows = spoiled(shape)
    expected = estimator(rows)
    monkeypatch.setattr(torch.Tensor, "is_cpu", False)
    monkeypatch.setattr(torch.Tensor, "numpy", None)
    found = estimator(rows)
    monkeypatch.undo()
    assert_close(found, expected, rtol=0, atol=1e-8)


@shapes
def test_trimmed_mean_matches_scipy(shape):
    rows = spoiled(shape)
    assert_close(TrimmedMean(0.1)(rows).numpy(), stats.trim_mean(rows.numpy(), 0.1))


@pytest.mark.parametrize("shape", [SHAPES["tall"], SHAPES["broad"], (150, 400)], ids=str)
def test_agnostic_mean_matches_the_loop(shape):
    rows = spoiled(shape)
    expected = algorithm_1(rows.numpy(), 0.1, 0.01, False)
    assert_close(AgnosticMean(0.1)(rows).numpy(), expected, rtol=0, atol=1e-9)


def test_minsker_mean_adds_up_its_blocks():
    """Each matrix comes as its mirror image too, so the influences cancel."""
    halves, centre = spoiled((1500, 100)).view(-1, 10, 10), torch.eye(10, dtype=torch.float64)
    halves = halves + halves.mT
    assert_close(MinskerMean()(centre + torch.cat([halves, -halves])), centre)


@pytest.mark.parametrize("shape", [(100_000, 20), (6000, 300), (100, 20_000)], ids=str)
def test_filter_finds_a_cluster_on_a_weak_axis_and_leaves_clean_rows(shape):
    (n, d), bad = shape, shape[0] // 10
    rows = torch.randn(shape) * torch.linspace(0.1, 1, d)
    assert_close(SpectralFilter(0.1)(rows), rows.mean(dim=0))
    rows[:bad, 0] += 8 * max(1, (d / n) ** 0.5)
    harm = torch.dist(rows.mean(dim=0), rows[bad:].mean(dim=0))
    assert torch.dist(SpectralFilter(0.1)(rows), rows[bad:].mean(dim=0)) < 0.1 * harm


@shapes
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("case", ["plain", "one long axis", "huge row", "near copies"])
def test_the_pulls_cancel_to_the_precision_of_the_input(shape, dtype, case):
    rows = spoiled(shape, dtype)
    if case == "one long axis":
        rows[:, 0] *= 10 * shape[1] ** 0.5
    if case == "huge row":
        rows[0] *= torch.finfo(dtype).max / 100
    if case == "near copies":
        rows[: shape[0] // 4] = 3 * rows[-1] + 1e-4 * rows[: shape[0] // 4]
    assert pull(rows, geometric_median(rows)) < 200 * torch.finfo(dtype).eps


@shapes
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("share", [0.4, 0.7])
def test_a_point_that_many_rows_share_is_returned_exactly(shape, dtype, share):
    rows = torch.randn(shape, dtype=dtype)
    rows[: int(share * len(rows))] = 0.1 * rows[0]
    assert torch.equal(geometric_median(rows), rows[0])


@shapes
@pytest.mark.parametrize("scale", [1, 1e25])
def test_points_on_a_line_give_the_ordinary_median(shape, scale):
    positions = torch.randn(shape[0], dtype=torch.float64)
    direction, origin = torch.randn(2, shape[1], dtype=torch.float64)
    found = geometric_median(scale * (origin + positions.outer(direction))) / scale
    assert_close(found, origin + positions.quantile(0.5) * direction, rtol=0, atol=1e-12)
