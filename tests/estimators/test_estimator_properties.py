"""What every estimator promises, checked on all of them."""

import dataclasses
import math
import pickle

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

from torch_robust_newton import estimators
from torch_robust_newton.estimators import (
    AgnosticMean,
    Mean,
    MedianOfMeans,
    MinskerMean,
    SpectralFilter,
    TrimmedMean,
    geometric_median,
)

ALL = {
    "lai": AgnosticMean(0.2),
    "printed": AgnosticMean(0.2, truncation="printed"),
    "blocks": MedianOfMeans(),
    "filter": SpectralFilter(0.2),
    "minsker": MinskerMean(),
    "trimmed": TrimmedMean(0.2),
    "mean": Mean(),
    "median": geometric_median,
}

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=20)
# The rows are symmetric matrices, which every estimator takes: n < d and rank deficiency abound.
problems = given(n=st.integers(1, 60), p=st.integers(1, 5), seed=st.integers(0, 1000))


def each(*, but=()):
    names = [name for name in ALL if name not in but]
    return pytest.mark.parametrize("estimator", [ALL[name] for name in names], ids=names)


def normal(*shape, seed=0):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def matrices(n=40, p=3, seed=0):
    """Symmetric matrices, a tenth of them far out."""
    samples = normal(n, p, p, seed=seed)
    samples[: n // 10] += 20
    return (samples + samples.mT) / 2


def test_public_names():
    assert sorted(estimators.__all__) == [
        "AgnosticMean",
        "Mean",
        "MedianOfMeans",
        "MinskerMean",
        "SpectralFilter",
        "TrimmedMean",
        "geometric_median",
    ]


@each()
@seeded
@problems
def test_follows_a_shift(estimator, n, p, seed):
    samples, shift = matrices(n, p, seed), 10 * matrices(1, p, seed + 1)[0]
    assert_close(estimator(samples + shift), estimator(samples) + shift, rtol=0, atol=1e-9)


@each()
@pytest.mark.parametrize("scale", [-1.0, 3.0, 1e-200, 1e200, 5e306])
def test_follows_a_rescaling(estimator, scale):
    samples = matrices()
    assert_close(estimator(samples * scale) / scale, estimator(samples), rtol=0, atol=1e-10)


@each(but=["blocks"])
@pytest.mark.parametrize("tied", [False, True])
@seeded
@problems
def test_ignores_the_order_of_rows(estimator, tied, n, p, seed):
    samples = matrices(n, p, seed)
    if tied:
        samples = torch.cat([samples, samples[: n // 2], samples[: n // 3]])
    order = normal(len(samples), seed=seed + 1).argsort()
    assert_close(estimator(samples[order]), estimator(samples), rtol=0, atol=1e-9)


@each(but=["lai", "printed", "filter", "minsker", "trimmed"])
@seeded
@problems
def test_follows_a_rotation(estimator, n, p, seed):
    samples = normal(n, p, seed=seed)
    rotation = torch.linalg.qr(normal(p, p, seed=seed + 1)).Q
    assert_close(estimator(samples @ rotation), estimator(samples) @ rotation, rtol=0, atol=1e-12)


@each()
@pytest.mark.parametrize("n", [1, 2, 7, 40])
@pytest.mark.parametrize("scale", [0.0, 0.1])
def test_constant_samples(estimator, n, scale):
    row = scale * matrices(1)[0]
    assert_close(estimator(row.expand(n, 3, 3)), row, rtol=1e-14, atol=0)


@each(but=["mean", "blocks"])
def test_a_tied_bulk_is_found_exactly(estimator):
    samples = matrices()
    samples[4:] = 1.0
    assert_close(estimator(samples), samples[-1], rtol=1e-14, atol=0)


@each()
def test_a_symmetric_lattice_gives_its_centre(estimator):
    samples = torch.arange(5.0).reshape(5, 1, 1)
    assert_close(estimator(samples), samples[2])


@each(but=["minsker"])  # It shrinks each eigenvalue by a different factor.
def test_samples_on_a_line_give_a_point_on_it(estimator):
    direction = matrices(1)[0]
    ratios = estimator(normal(30, 1, 1) * direction) / direction
    assert_close(ratios, ratios[0, 0].expand(3, 3), rtol=0, atol=1e-12)


@each()
def test_non_finite_rows_are_left_out(estimator):
    samples = matrices()
    bad = matrices(3)
    bad[:, 0, 1] = torch.tensor([math.nan, math.inf, -math.inf])
    assert torch.equal(estimator(torch.cat([samples[:9], bad, samples[9:]])), estimator(samples))


@each(but=["mean", "minsker"])
@pytest.mark.parametrize(
    ("dtype", "size"),
    [(torch.float32, 1e20), (torch.float32, 1e30), (torch.float32, 3e38), (torch.float64, 1e308)],
)
def test_huge_rows_do_not_move_it(estimator, dtype, size):
    samples = matrices(500)[50:].to(dtype)
    samples[0], samples[1], samples[2, 0, 0] = size, -size, size
    assert estimator(samples).abs().max() < 0.3


@each()
@pytest.mark.parametrize("dtype", [torch.float16, torch.float32, torch.float64])
def test_sums_do_not_overflow(estimator, dtype):
    samples = torch.full((50, 2, 2), torch.finfo(dtype).max / 2, dtype=dtype)
    assert_close(estimator(samples), samples[0])


@each(but=["mean", "blocks", "minsker", "median", "trimmed"])
@pytest.mark.parametrize("d", [1, 6])
@pytest.mark.parametrize("contamination", [0.1, 0.3, 0.45])
def test_withstands_its_stated_contamination(estimator, d, contamination):
    samples = normal(400, d)
    samples[: int(400 * contamination)] = 1e6
    estimator = dataclasses.replace(estimator, contamination=contamination)
    assert estimator(samples).abs().max() < 1.5


@each()
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32])
def test_low_precision_agrees_with_float64(estimator, dtype):
    samples = matrices().to(dtype)
    assert_close(estimator(samples), estimator(samples.double()).to(dtype))


@each(but=["minsker"])
@pytest.mark.parametrize("shape", [(), (1,), (4,), (2, 3, 2), (0,)])
def test_any_row_shape(estimator, shape):
    samples = normal(20, *shape)
    flat = estimator(samples.reshape(20, math.prod(shape)))
    assert torch.equal(estimator(samples), flat.reshape(shape))


@each()
@pytest.mark.parametrize("n", [1, 5, 40])
def test_has_no_side_effects(estimator, n):
    samples, stream = matrices(n).requires_grad_(), torch.get_rng_state()
    first = estimator(samples)
    assert not first.requires_grad
    assert torch.equal(first, estimator(samples))
    first.zero_()
    assert torch.equal(samples, matrices(n))
    assert torch.equal(stream, torch.get_rng_state())


@each()
def test_ignores_the_default_device(estimator):
    samples = matrices()
    with torch.device("meta"):
        estimate = estimator(samples)
    assert torch.equal(estimate, estimator(samples))


@each()
def test_ignores_autocast(estimator):
    samples = matrices().float()
    with torch.autocast("cpu"):
        estimate = estimator(samples)
    assert torch.equal(estimate, estimator(samples))


@each(but=["median"])
def test_is_a_frozen_value(estimator):
    assert pickle.loads(pickle.dumps(estimator)) == estimator
    assert eval(repr(estimator)) == estimator
    with pytest.raises(dataclasses.FrozenInstanceError):
        estimator.delta = 0.5


@each()
@pytest.mark.parametrize(
    ("samples", "error", "message"),
    [
        ([1.0, 2.0], TypeError, "as_tensor"),
        (torch.ones(3, 2, 2, dtype=torch.int64), TypeError, "floating-point"),
        (torch.ones(3, 2, 2, dtype=torch.complex64), TypeError, "real"),
        (torch.ones(3, 2, 2).to_sparse(), TypeError, "to_dense"),
        (torch.tensor(1.0), ValueError, "reduction"),
        (torch.ones(0, 2, 2), ValueError, "empty"),
        (torch.full((3, 2, 2), math.nan), ValueError, "NaN"),
    ],
)
def test_bad_samples(estimator, samples, error, message):
    with pytest.raises(error, match=message):
        estimator(samples)


@each(but=["mean", "median"])
@pytest.mark.parametrize("value", [-1, 1.5, math.nan, "0.1", None, True])
def test_bad_options(estimator, value):
    for field in dataclasses.fields(estimator):
        with pytest.raises(ValueError, match=field.name):
            dataclasses.replace(estimator, **{field.name: value})
