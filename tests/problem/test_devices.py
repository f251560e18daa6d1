"""What can be shown of GPU readiness, with or without a GPU."""

import copy
from functools import partial

import pytest
import torch
import zoo
from support import (
    assert_close,
    classification,
    examined,
    linear,
    logistic,
    needs_cuda,
    network,
    regression,
    squared,
    vector,
)
from watchers import Largest, Reads

from torch_robust_newton import RobustGradientDescent, RobustNewton, RobustNewtonCG
from torch_robust_newton._tools.numerics import probe
from torch_robust_newton._tools.process import twice_differentiable
from torch_robust_newton.estimators import AgnosticMean, Mean, MedianOfMeans, SpectralFilter

DEVICES = ["cpu", pytest.param("cuda", marks=needs_cuda)]
SETTINGS = {
    "regression": (linear, squared, lambda: regression(6000, bad=900), RobustNewton, {}),
    "labels": (linear, logistic, classification, RobustNewtonCG, {"weight_decay": 0.01}),
    "network": (network, squared, regression, RobustNewton, {"chunk_size": 120}),
    "agnostic": (network, squared, regression, RobustNewton, {"estimator": AgnosticMean(0.1)}),
    "blocks": (linear, squared, regression, RobustNewtonCG, {"estimator": MedianOfMeans()}),
    "descent": (linear, squared, regression, RobustGradientDescent, {"lr": 0.1}),
}


@pytest.mark.parametrize("name", SETTINGS)
def test_no_tensor_is_made_on_the_default_device_or_moved_to_the_host(name):
    make, loss, rows, optimizer, options = SETTINGS[name]
    model, data = make(), rows()
    data[0][3] = torch.nan
    twin = copy.deepcopy(model)
    optimizer(twin.parameters(), **options).minimize(loss(twin), data=data, max_steps=2)
    with torch.device("meta"), Reads():
        optimizer(model.parameters(), **options).minimize(loss(model), data=data, max_steps=2)
    assert torch.equal(vector(model), vector(twin))


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("make", [linear, network])
def test_data_may_stay_on_the_cpu(device, make):
    model, data = make().to(device), regression(bad=20)
    report = RobustNewton(model.parameters(), chunk_size=64).minimize(
        squared(model), data=data, max_steps=30
    )
    assert report.weights.device.type == device
    assert torch.equal(report.weights.cpu() < 0.5, torch.arange(200) < 20)


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("optimizer", [RobustNewton, RobustNewtonCG])
def test_a_fit_on_each_device(device, optimizer):
    model, (X, y) = linear().to(device), (t.to(device) for t in regression(bad=20))
    optimizer(model.parameters()).minimize(lambda: squared(model)(X, y))
    assert_close(vector(model).cpu(), [1.0, 2.0, 3.0, 0.5], 0.02)


@pytest.fixture
def deterministic():
    torch.use_deterministic_algorithms(True)
    yield
    torch.use_deterministic_algorithms(False)


def assert_steps_as_on_the_cpu(device, model, loss, data, make, setting=lambda: None):
    twin = copy.deepcopy(model).to(device)
    make(model.parameters()).step(loss(model), data=data)
    setting()
    make(twin.parameters()).step(loss(twin), data=[tensor.to(device) for tensor in data])
    for found, expected in zip(twin.parameters(), model.parameters()):
        assert_close(found.cpu(), expected, 1e-5)


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("estimator", [Mean(), MedianOfMeans(), AgnosticMean(0.1)])
def test_deterministic_mode_gives_the_same_step(estimator, device, request):
    make = partial(RobustNewton, estimator=estimator)
    setting = partial(request.getfixturevalue, "deterministic")
    assert_steps_as_on_the_cpu(device, linear(), squared, regression(bad=20), make, setting)


@needs_cuda
@pytest.mark.parametrize("name", sorted(set(zoo.MODELS) - {"dropout", "compiled"}))
def test_every_model_has_the_cpus_hessian_on_cuda(name):
    (model, X), hessians = zoo.build(name), []
    for device in map(torch.device, ("cpu", "cuda")):
        model, data = model.to(device), (X.to(device), torch.ones(len(X), device=device).double())
        with twice_differentiable(device):
            point = examined(model.parameters(), squared(model), data)
            hessians.append(point.hessian(data[1]).cpu())
    assert_close(*hessians)


@needs_cuda
@pytest.mark.parametrize("optimizer", [RobustNewton, RobustNewtonCG])
def test_sparse_features_on_cuda(optimizer):
    (X, y), make = regression(), partial(optimizer, estimator=Mean())
    assert_steps_as_on_the_cpu("cuda", linear(), squared, (X.relu().to_sparse(), y), make)


@pytest.mark.parametrize("n, p", [(200, 3), (8000, 30)])
@pytest.mark.parametrize("estimator, first, later", [(None, 100, 15), (Mean(), 20, 12)])
def test_the_scalar_reads_of_a_step_are_bounded(estimator, first, later, n, p):
    model, data, reads, counts = linear(p), regression(n, p, bad=n // 10), Reads(), [0]
    optimizer = RobustNewton(model.parameters(), estimator=estimator, weight_decay=0.01)
    step = optimizer.step  # a hook would have the closure read anew for each step
    optimizer.step = lambda *args, **kwargs: (step(*args, **kwargs), counts.append(reads.count))
    with reads:
        optimizer.minimize(squared(model), data=data)
    assert counts[1] <= first
    assert 0 < max(after - before for before, after in zip(counts[1:], counts[2:])) <= later


def test_cg_holds_neither_a_hessian_nor_per_sample_gradients_of_a_network():
    model = torch.nn.Sequential(torch.nn.Linear(3, 400), torch.nn.Tanh(), torch.nn.Linear(400, 1))
    probe(torch.ones(1))  # its numbers are drawn once, and kept
    with Largest() as largest:
        RobustNewtonCG(model.parameters()).step(
            squared(model), data=regression(dtype=torch.float32)
        )
    assert largest.cells <= 200 * 400  # the activations


def test_cg_never_copies_wide_features():
    model, data = linear(1500), classification(2000, 1500)
    with Largest() as largest:
        RobustNewtonCG(model.parameters(), weight_decay=0.1).step(logistic(model), data=data)
    assert largest.cells < 1500**2 / 4


@pytest.mark.parametrize("make", [linear, network])
def test_chunk_size_bounds_the_rows_that_the_closure_sees(make):
    model, seen = make(), []

    def closure(X, y):
        seen.append(len(X))
        return squared(model)(X, y)

    RobustNewton(model.parameters(), chunk_size=64).step(closure, data=regression())
    assert max(seen) <= 64


@pytest.mark.parametrize(
    "estimator, most",
    [(AgnosticMean(0.1), 170), (MedianOfMeans(), 120), (SpectralFilter(0.1), 600)],
)
def test_the_reads_of_a_fit_with_a_robust_mean_are_bounded(estimator, most):
    model, data = linear(10), regression(1000, 10, bad=5)
    with Reads() as reads:
        RobustNewton(model.parameters(), estimator=estimator).minimize(squared(model), data=data)
    assert 0 < reads.count <= most
