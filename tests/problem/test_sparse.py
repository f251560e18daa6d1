"""Sparse features take the factored route, give the dense fit, and are never made dense."""

import pytest
import torch
import torch.nn.functional as F
from support import DOUBLE, assert_close, examined, least_squares, linear, network, squared, vector
from watchers import Largest

from torch_robust_newton import RobustNewton, RobustNewtonCG
from torch_robust_newton.estimators import Mean

pytestmark = pytest.mark.filterwarnings("ignore:Sparse", "ignore:Stopped at max_steps")
layouts = pytest.mark.parametrize("layout", [torch.sparse_coo, torch.sparse_csr])

SPELLINGS = {
    "module": lambda X, model: model(X)[:, 0],
    "matmul": lambda X, model: X @ model.weight[0] + model.bias,
    "sparse.mm": lambda X, model: (torch.sparse.mm(X, model.weight.T) + model.bias)[:, 0],
}


def table(n=120, p=8):
    X = torch.randn(n, p, dtype=DOUBLE) * (torch.rand(n, p) < 0.3)
    return X, X.sum(dim=1) + 0.5 + 0.1 * torch.randn(n, dtype=DOUBLE)


@layouts
@pytest.mark.parametrize("name", SPELLINGS)
@pytest.mark.parametrize("how", ["captured", "data", "chunks"])
@pytest.mark.parametrize("optimizer", [RobustNewton, RobustNewtonCG])
def test_the_fit_is_the_ridge_of_the_rows_without_bad_cells(optimizer, how, name, layout):
    (X, y), model = table(), linear(8)
    X[0, 1], X[1, 2], y[2] = torch.nan, 1e30, torch.inf
    S, size = X.to_sparse(layout=layout), 50 if how == "chunks" else None

    def closure(S=S, y=y):
        assert S.layout == layout
        return (SPELLINGS[name](S, model) - y) ** 2

    data = None if how == "captured" else (S, y)
    assert examined(model.parameters(), closure, data, size).problem.design.is_sparse
    fit = optimizer(model.parameters(), estimator=Mean(), weight_decay=0.01, chunk_size=size)
    assert fit.minimize(closure, data=data).invalid_rows == 3
    assert_close(vector(model), least_squares(X[3:], y[3:], 0.01), 1e-7)


@pytest.mark.parametrize("has_bias", [False, True])
@pytest.mark.parametrize("is_sparse", [False, True])
def test_every_product_of_a_design(is_sparse, has_bias):
    X, model = table()[0], torch.nn.Linear(8, 3, bias=has_bias, dtype=DOUBLE)
    S, A = X.to_sparse() if is_sparse else X, F.pad(X, (0, int(has_bias)), value=1)
    design = examined(model.parameters(), lambda: model(S).square().sum(dim=1)).problem.design
    W, C = torch.rand(120, 3, dtype=DOUBLE), torch.randn(3, A.shape[1], dtype=DOUBLE)
    assert design.is_sparse == is_sparse
    assert_close(design.forward(C), A @ C.T)
    assert_close(design.backward(W), W.T @ A)
    assert_close(design.grams(W), torch.einsum("nq,ni,nj->qij", W, A, A))
    assert_close(design.squares(W[:, 0]), W[:, 0] @ A.square())
    assert_close(design.sample(torch.arange(0, 120, 7)).dense(), A[::7])


@layouts
def test_wide_features_are_never_made_dense(layout):
    n, p = 2000, 20_000
    cells = torch.stack([torch.arange(n).repeat(5), torch.randint(p, (5 * n,))])
    S = torch.sparse_coo_tensor(cells, torch.randn(5 * n, dtype=DOUBLE), (n, p))
    S, y, model = S.to_sparse(layout=layout), torch.randn(n, dtype=DOUBLE), linear(p)
    optimizer = RobustNewtonCG(model.parameters(), estimator=Mean(), weight_decay=0.01)
    with Largest() as largest:
        optimizer.minimize(lambda: squared(model)(S, y))
    (
        squared(model)(S, y).mean() + sum(t.square().sum() for t in model.parameters()) / 200
    ).backward()
    assert largest.cells < n * p / 50 and model.weight.grad.abs().max() < 1e-9


def test_a_network_on_sparse_features_steps_as_on_dense_ones():
    (X, y), model, twin = table(), network(8), network(8)
    twin.load_state_dict(model.state_dict())
    for net, features in ((model, X.to_sparse()), (twin, X)):
        RobustNewtonCG(net.parameters(), estimator=Mean()).step(squared(net), data=(features, y))
    assert_close(vector(model), vector(twin), 1e-6)


def test_chunks_of_a_coo_matrix_come_from_one_conversion_of_it(monkeypatch):
    X, y, model = torch.randn(200, 3, dtype=DOUBLE), torch.randn(200, dtype=DOUBLE), linear()
    heights, convert = [], torch.Tensor.to_sparse_csr

    def counted(matrix):
        heights.append(len(matrix) * matrix.is_sparse)
        return convert(matrix)

    monkeypatch.setattr(torch.Tensor, "to_sparse_csr", counted)
    optimizer = RobustNewton(model.parameters(), estimator=Mean(), chunk_size=10)
    optimizer.step(squared(model), data=(X.to_sparse(), y))
    assert heights.count(200) <= 2  # one more finds its bad cells
    assert_close(vector(model), least_squares(X, y))
