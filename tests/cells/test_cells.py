"""Codes are found in their column, whatever the order, the chunks or the number of rows."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import (
    DOUBLE,
    assert_close,
    least_squares,
    linear,
    logistic,
    regression,
    squared,
    vector,
)

from torch_robust_newton import RobustAdamW, RobustNewton
from torch_robust_newton.estimators import Mean, TrimmedMean


def fit(X, y, chunk_size=None, **options):
    model = linear(X.shape[1])
    optimizer = RobustNewton(model.parameters(), chunk_size=chunk_size)
    return model, optimizer.minimize(squared(model), data=(X, y), **options)


def survey(rows, seed=0):
    """A weak model, in which no target gives a code away."""
    rng = np.random.default_rng(seed)
    X = np.c_[rng.poisson(3, rows), rng.normal(50, 10, rows), rng.integers(1, 6, rows)]
    return torch.tensor(X), torch.tensor(X @ [0.1, 0.01, 0.1] + rng.normal(size=rows))


@given(st.integers(0, 99), st.sampled_from([300, 12_000]), st.integers(0, 2), st.floats(0, 0.1))
def test_a_code_is_found_in_three_rows_or_in_many(seed, rows, column, share):
    (X, y), count = survey(rows, seed), 3 + int(share * rows)
    X[:count, column] = code = 999 * (-1) ** seed
    table = fit(X, y)[1].suspects()
    cells = table["reason"] == "cell"
    assert sorted(table["row"][cells]) == list(range(count)) and cells[:count].all()
    assert set(table["column"][cells]) == {column} and set(table["value"][cells]) == {code}


def test_a_code_is_found_where_the_sample_is_too_large_to_copy(monkeypatch):
    monkeypatch.setattr("torch_robust_newton._outliers.sampling._MAX_CELLS", 100)
    X, y = survey(300)
    X[:3, 1] = 999
    table = fit(X, y, chunk_size=100)[1].suspects()
    assert sorted(table["row"][table["reason"] == "cell"]) == [0, 1, 2]


@pytest.mark.parametrize("name", ["long tail", "two modes", "rare category", "mostly zeros"])
def test_an_awkward_clean_column_is_kept(name):
    X, y = survey(3000)
    is_rare = torch.rand(3000) < 0.04
    X[:, 0] = {
        "long tail": (2 * torch.randn(3000)).exp(),
        "two modes": torch.randn(3000) + 100 * is_rare,
        "rare category": 1000 * is_rare,
        "mostly zeros": torch.randn(3000).exp() * is_rare,
    }[name]
    assert fit(X, y + X[:, 0] / 20)[1].weights.mean() > 0.998


def test_any_order_and_any_chunks_give_the_same_rows_and_fit():
    X, y = survey(12_000)
    y += torch.randn(12_000).mul(1.5).exp()  # a tail, in which the cutoff depends on the sample
    X[:5, 1], y[5:300] = 9999, 5000
    (model, report), order = fit(X, y), torch.randperm(12_000)
    for twin, other in (fit(X[order], y[order]), fit(X[order], y[order], chunk_size=5000)):
        assert torch.equal(other.weights, report.weights[order])
        assert_close(vector(twin), vector(model))
    assert report.weights[:300].max() == 0


def test_a_table_of_few_distinct_rows_is_sampled_evenly():
    X = torch.randint(3, (30_000, 2)).to(DOUBLE)
    y = X.sum(dim=1) + torch.randint(-1, 2, (30_000,))
    y[:3000] = 99
    assert_close(vector(fit(X, y)[0]), least_squares(X[3000:], y[3000:]))


def test_the_suspects_of_a_closure_give_each_reason():
    X, y = regression(500)
    X[0, 0], X[1, 2], y[2] = torch.nan, -999, y[2] + 30
    model, report = fit(X, y)
    table = report.suspects()
    assert list(table["row"][:3]) == [0, 1, 2] and (np.diff(table["score"]) <= 0).all()
    assert list(table["reason"][:4]) == ["missing", "cell", "target", ""]
    assert table["expected"][2] == pytest.approx(model(X[2]).item())
    with pytest.raises(ValueError, match="default estimator"):
        RobustNewton(model.parameters(), estimator=Mean()).minimize(
            squared(model), data=(X, y)
        ).suspects()


def test_trusted_rows_count_in_the_fit_unless_they_are_incomplete():
    X, y = regression(300, bad=20)
    X[20, 0], X[21, 0] = 999, torch.nan
    trusted = torch.isin(torch.arange(300), torch.tensor([0, 20, 21]))
    model, report = fit(X, y, trusted=trusted)
    kept = (torch.arange(300) > 21).index_fill(0, torch.tensor([0, 20]), True)
    assert torch.equal(report.weights > 0.5, kept)
    assert_close(vector(model), least_squares(X[kept], y[kept]))

    optimizer, model = RobustAdamW(model.parameters()), model
    optimizer.step(
        squared(model), data=(X[22:], y[22:] + 1e4 * (torch.arange(278) < 2)), trusted=trusted[:278]
    )
    assert optimizer.report.weights[:2].tolist() == [1, 0]
    assert optimizer.report.suspects()["row"][0] == 1


def test_trusted_must_be_a_mask_that_the_estimator_can_honour():
    (X, y), model = regression(), linear()
    for trusted in ([0, 1], np.arange(200), np.ones(199, bool)):
        with pytest.raises(ValueError, match="True or False for each of the 200 rows"):
            fit(X, y, trusted=trusted)
    optimizer = RobustNewton(model.parameters(), estimator=TrimmedMean(0.1))
    with pytest.raises(ValueError, match="cannot take a sample_weight or trusted"):
        optimizer.step(squared(model), data=(X, y), trusted=y > 0)


def test_leverage_points_are_set_aside_with_few_rows_per_parameter():
    X, is_bad = torch.randn(1200, 300, dtype=DOUBLE), torch.arange(1200) % 10 == 0
    logits = 2 * X.sum(dim=1) / 300**0.5
    y = logits.sigmoid().bernoulli().where(~is_bad, logits < 0)
    X[is_bad] *= 10
    model = linear(300)
    optimizer = RobustNewton(model.parameters(), weight_decay=0.01)
    assert torch.equal(optimizer.minimize(logistic(model), data=(X, y)).weights < 0.5, is_bad)


def test_the_default_dtype_does_not_matter():
    X = torch.stack([3000 * torch.rand(2000), torch.randint(1, 6, (2000,)).float()], dim=1)
    y, model = X[:, 0] + torch.randn(2000), torch.nn.Linear(2, 1)
    X[:50, 1] = 999
    try:
        torch.set_default_dtype(torch.float64)
        report = RobustNewton(model.parameters()).minimize(lambda: (model(X)[:, 0] - y) ** 2)
    finally:
        torch.set_default_dtype(torch.float32)
    assert (report.weights < 0.5).equal(torch.arange(2000) < 50)
