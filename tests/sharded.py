"""Scenarios that two gloo processes run together, and one process alone for comparison."""

import itertools
import sys
import warnings
from datetime import timedelta
from unittest import mock

import torch
import torch.distributed as dist
import torch.nn.functional as F
from support import linear, network, regression, squared, vector

from benchmarks.problems import LOSSES, make
from torch_robust_newton import (
    AdaptiveWeights,
    RobustAdamW,
    RobustGradientDescent,
    RobustNewton,
    RobustNewtonCG,
)
from torch_robust_newton.estimators import AgnosticMean, Mean, MedianOfMeans
from torch_robust_newton.nn import RobustMSELoss

LOOPBACK = "lo0" if sys.platform == "darwin" else "lo"
OPTIMIZERS = {"newton": RobustNewton, "cg": RobustNewtonCG, "descent": RobustGradientDescent}
ESTIMATORS = {"default": None, "mean": Mean(), "blocks": MedianOfMeans()}
# How many of the 600 rows the first rank has. The 120 bad ones come first.
SPLITS = {"unequal": 450, "first empty": 0, "second empty": 600, "only outliers": 120}


class WithScale(torch.nn.Linear):
    def __init__(self, features):
        super().__init__(features, 1, dtype=torch.float64)
        self.log_scale = torch.nn.Parameter(self.bias.new_zeros(()))


VARIANTS = {
    "logistic": {"family": "logistic"},
    "noise rate": {"family": "logistic", "given": AdaptiveWeights("estimate")},
    "poisson": {"family": "poisson"},
    "categories": {"kind": "rare categories"},
    "network": {"make_model": network, "steps": 3},
    "network, cg": {"make_model": network, "steps": 2, "optimizer": "cg"},
    "likelihood": {"make_model": WithScale},
    "classes, cg": {"family": "classes", "optimizer": "cg", "steps": 12},
    "batches": {"batches": 6},
    "batches of labels": {"batches": 6, "family": "logistic"},
    "chunks": {"chunk_size": 200},
    "penalty": {"penalty": 0.01},
    "l1": {"l1": 0.3},
    "l1, cg": {"l1": 0.3, "optimizer": "cg"},
    "sample weights": {"is_weighted": True, "chunk_size": 200},
    "NaN rows, plain closure": {"nan_rows": 120, "takes_rows": False},
    "NaN rows, network": {"nan_rows": 120, "make_model": network, "steps": 3},
}
# These share most of their path with another variant, so one split is enough.
ALIKE = {
    "logistic", "poisson", "network, cg", "penalty", "l1", "l1, cg", "chunks", "categories",
    "batches",
}  # fmt: skip
FITS = {
    f"{name}, {split}": options | {"split": SPLITS[split]}
    for name, options in VARIANTS.items()
    for split in (["only outliers"] if name in ALIKE else ["first empty", "only outliers"])
}
# Each optimizer, and each estimator, meets three of the splits.
for place, (optimizer, estimator) in enumerate(itertools.product(OPTIMIZERS, ESTIMATORS)):
    split = list(SPLITS)[place % len(SPLITS)]
    options = {"optimizer": optimizer, "estimator": estimator, "steps": 3, "split": SPLITS[split]}
    FITS[f"{optimizer}, {estimator}, {split}"] = options
FITS["more rows than the sample"] = {"n": 12_000, "split": 2400}


def fit(group, split, optimizer="newton", estimator="default", **options):
    get, rank = options.get, dist.get_rank() if group else 0
    family = get("family", "linear")
    source = "linear" if family == "classes" else family
    problem = make(source, "far rows", 0.2, get("kind", "gaussian"), n=get("n", 600), p=5)
    order = torch.tensor(~problem.bad).argsort(stable=True)
    X, y = torch.tensor(problem.X)[order], torch.tensor(problem.y)[order]
    X[: get("nan_rows", 0)] = torch.nan
    if get("given"):
        y[::7] = 1 - y[::7]
    given = torch.arange(len(y)) % 4
    if group:
        X, y, given = (tensor.tensor_split([split])[rank] for tensor in (X, y, given))
    torch.manual_seed(rank)  # the ranks start apart
    model = linear(5, 3) if family == "classes" else get("make_model", linear)(5)

    def closure(X=X, y=y):
        if family == "classes":
            return F.cross_entropy(model(X), (100 * y.abs()).long() % 3, reduction="none")
        if isinstance(model, WithScale):
            return ((model(X)[:, 0] - y) / model.log_scale.exp()) ** 2 / 2 + model.log_scale
        losses = LOSSES[family](model(X)[:, 0], y)
        return losses + get("penalty") * model.weight.square().sum() if get("penalty") else losses

    solver = OPTIMIZERS[optimizer](
        [*model.parameters()][::-1],  # an order that a shard of bad rows cannot guess
        0.01 if optimizer == "descent" else 1.0,
        estimator=get("given", ESTIMATORS[estimator]),
        l1=get("l1", 0.0),
        chunk_size=get("chunk_size"),
        process_group=group,
    )
    rows = {
        "data": (X, y) if get("takes_rows", True) else None,
        "sample_weight": given if get("is_weighted") else None,
    }
    for batch in range(get("batches", 0)):
        solver.step(closure, data=(X[batch :: get("batches")], y[batch :: get("batches")]))
    if get("batches"):
        return {"theta": vector(model), **vars(solver.report)}
    report = solver.minimize(closure, max_steps=get("steps", 6), **rows)
    result = {"theta": vector(model), **vars(report)}
    if estimator == "default" and "make_model" not in options:
        result["errors"] = torch.cat([e.flatten() for e in solver.standard_errors(closure, **rows)])
    return result


def failures(group):
    """For each call at which the second rank's closure fails: the error, and whether θ stayed."""
    X, outcomes = torch.randn(50, 3, dtype=torch.float64), []
    model = linear()
    before = vector(model)
    for failing_call in range(1000):
        optimizer = RobustNewton(model.parameters(), process_group=group)
        calls = iter(range(1000))

        def closure(calls=calls, failing_call=failing_call):
            if next(calls) == failing_call and dist.get_rank() == 1:
                raise OSError("from the closure")
            # A value leaves the tape, so that the closure is called all through the step.
            return (model(X)[:, 0] - X[:, 0].sin()) ** 2 + 0 * model.bias.item()

        try:
            optimizer.step(closure)
        except (OSError, RuntimeError) as error:
            outcomes.append((str(error), torch.equal(vector(model), before)))
        else:
            return outcomes
    raise AssertionError("the step never succeeded")


def refusals(group):
    model, X, messages = linear(), torch.randn(10, 3, dtype=torch.float64), []
    wrapped = torch.nn.parallel.DistributedDataParallel(model)

    def step(closure, **options):
        RobustNewton(model.parameters(), process_group=group, **options).step(closure)

    def step_frozen_on_one_rank():
        model.requires_grad_(dist.get_rank() == 0)
        step(lambda: model(X) ** 2)

    for attempt in (
        lambda: step(lambda: wrapped(X) ** 2),
        lambda: step(lambda: model(X) ** 2, estimator=AgnosticMean(0.1)),
        lambda: step(lambda: model(X[:0]) ** 2),
        lambda: step(lambda: model(X) ** 2, lr=1 + dist.get_rank()),
        step_frozen_on_one_rank,
    ):
        try:
            attempt()
        except (TypeError, ValueError, RuntimeError) as error:
            messages.append(str(error))
    return messages


def data_parallel(has_module):
    """A wrapped model. Only the second rank has bad rows, and once a NaN."""
    (X, y), rank = regression(n=400, bad=40), dist.get_rank()
    X, y = X.chunk(2)[1 - rank], y.chunk(2)[1 - rank]
    model = torch.nn.parallel.DistributedDataParallel(linear())
    kind, criterion = torch.optim.AdamW if has_module else RobustAdamW, RobustMSELoss()
    optimizer = kind(model.parameters(), 0.2, weight_decay=0)
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1.0, 0.0, 150)
    for step in range(150):
        if has_module:
            optimizer.zero_grad()
            criterion(model(X)[:, 0], y).backward()
            optimizer.step()
        else:
            inputs = X * torch.nan if step == 3 and rank else X
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                optimizer.step(lambda inputs=inputs: squared(model)(inputs, y))
        schedule.step()
    return vector(model)


def traffic(group, estimator, n):
    """The bytes that a second step on new rows sends."""
    model, sent = linear(), []
    optimizer = RobustNewton(
        model.parameters(), estimator=ESTIMATORS[estimator], process_group=group
    )
    for shift in (0.0, 0.2):  # so that the second step has somewhere to go
        X = torch.randn(n, 3, dtype=torch.float64)
        y = X.sum(dim=1) + shift + torch.randn(n)
        with mock.patch.object(dist, "all_reduce", wraps=dist.all_reduce) as spy:
            optimizer.step(lambda X=X, y=y: (model(X)[:, 0] - y) ** 2)
        sent = [call.args[0].nbytes for call in spy.call_args_list]
    return sum(sent)


if __name__ == "__main__":
    rank, folder = int(sys.argv[1]), sys.argv[2]
    torch.set_num_threads(1)
    dist.init_process_group(
        "gloo", f"file://{folder}/store", timedelta(seconds=60), world_size=2, rank=rank
    )
    world = dist.group.WORLD
    results = {name: fit(world, **options) for name, options in FITS.items()}
    results["failures"], results["refusals"] = failures(world), refusals(world)
    results["data parallel"] = [data_parallel(has_module) for has_module in (False, True)]
    results["traffic"] = {e: [traffic(world, e, n) for n in (5000, 50_000)] for e in ESTIMATORS}
    torch.save(results, f"{folder}/{rank}.pt")
    dist.destroy_process_group()
