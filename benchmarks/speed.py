"""The time of a whole default fit beside its peers', how it scales, and its peak memory."""

import argparse
import multiprocessing
import resource
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import statsmodels.api as sm
import torch
from problems import LOSSES, make
from sklearn.linear_model import HuberRegressor, LogisticRegression

from torch_robust_newton import RobustNewton, RobustNewtonCG
from torch_robust_newton.sklearn import RobustNewtonClassifier, RobustNewtonRegressor

PEERS = {
    "RLM": lambda X, y: sm.RLM(y, sm.add_constant(X), M=sm.robust.norms.TukeyBiweight()).fit(),
    "HuberRegressor": HuberRegressor().fit,
    "newton-cholesky": LogisticRegression(C=np.inf, solver="newton-cholesky", tol=1e-8).fit,
}
ESTIMATORS = {"linear": RobustNewtonRegressor, "logistic": RobustNewtonClassifier}
RACES = [
    ("linear", 1000, 10, "RLM"),
    ("linear", 100_000, 50, "HuberRegressor"),
    ("logistic", 100_000, 50, "newton-cholesky"),
    ("logistic", 20_000, 500, "newton-cholesky"),
]
# The family, the rows and features, and how the fit is made.
LARGE = [
    ("linear", 100_000, 50, {}),
    ("linear", 1_000_000, 50, {}),
    ("logistic", 100_000, 50, {}),
    ("logistic", 1_000_000, 50, {}),
    ("logistic", 1_000_000, 50, {"chunk_size": 100_000}),
    ("logistic", 20_000, 5000, {"cg": True}),
    ("linear", 5000, 100, {"cg": True, "hidden": 1000}),
]


def median_seconds(runs: list[Callable[[], object]], rounds: int) -> np.ndarray:
    """The runs take turns, so that a busy machine slows all alike. The first round warms up."""
    seconds = np.empty((rounds + 1, len(runs)))
    for row in seconds:
        for column, run in enumerate(runs):
            start = time.perf_counter()
            run()
            row[column] = time.perf_counter() - start
    return np.median(seconds[1:], axis=0)


def race(family: str, n: int, p: int, peer: str, device: str) -> str:
    problem = make(family, "far rows", 0.1, n=n, p=p)
    fits = ESTIMATORS[family](device=device).fit, PEERS[peer]
    runs = [partial(problem.fit, device=device), *(partial(f, problem.X, problem.y) for f in fits)]
    closure, estimator, theirs = median_seconds(runs, rounds=5)
    ratios = f"{closure / theirs:.1f} | {estimator / theirs:.1f}"
    return f"| {family}, {n:,} × {p} | {peer} | {theirs:.3f} | {ratios} |"


def mini_batch_race(device: str) -> str:
    """The mean time of a step on a new batch, beside Adam's."""
    X = torch.randn(100 * 256, 20, device=device)
    y = (X.sum(dim=1) / 2).sigmoid().bernoulli()
    batches = list(zip(X.split(256), y.split(256)))

    def epoch(is_adam: bool) -> None:
        model = torch.nn.Linear(20, 1, device=device)
        optimizer = (torch.optim.Adam if is_adam else RobustNewton)(model.parameters(), lr=0.2)

        def losses(X: torch.Tensor, y: torch.Tensor) -> torch.Tensor:
            return LOSSES["logistic"](model(X)[:, 0], y)

        for batch in batches:
            if is_adam:
                optimizer.zero_grad()
                losses(*batch).mean().backward()
                optimizer.step()
            else:
                optimizer.step(partial(losses, *batch))

    runs = [partial(epoch, is_adam) for is_adam in (False, True)]
    ours, adam = median_seconds(runs, rounds=5) / len(batches)
    return f"| a logistic step, 256 × 20 | Adam | {adam:.4f} | {ours / adam:.1f} | – |"


def large_rows(
    family: str, n: int, p: int, device: str, far: bool = True
) -> tuple[torch.Tensor, torch.Tensor]:
    """A tenth are bad. Built in place, so that the peak memory is the fit's."""
    torch.manual_seed(0)
    X = torch.randn(n, p, dtype=torch.float64, device=device)
    z, bad = X.sum(dim=1) / p**0.5, slice(None, None, 10)
    y = z + 0.3 * torch.randn_like(z) if family == "linear" else (2 * z).sigmoid().bernoulli()
    if far:
        X[bad] *= 10
        y[bad] = 0 if family == "linear" else z[bad] < 0
    else:
        y[bad] += 10
    return X, y


def fit(
    family: str,
    X: torch.Tensor,
    y: torch.Tensor,
    cg: bool = False,
    hidden: int = 0,
    chunk_size: int | None = None,
) -> str:
    layers = [torch.nn.Linear(X.shape[1], hidden or 1)]
    layers += [torch.nn.Tanh(), torch.nn.Linear(hidden, 1)] if hidden else []
    model = torch.nn.Sequential(*layers).to(X)
    optimizer = (RobustNewtonCG if cg else RobustNewton)(
        model.parameters(), weight_decay=0.01 * cg, chunk_size=chunk_size
    )
    report = optimizer.minimize(
        lambda X, y: LOSSES[family](model(X)[:, 0], y), data=(X, y), max_steps=10 if hidden else 100
    )
    found = float((report.weights[::10] < 0.5).double().mean())
    size = sum(tensor.numel() for tensor in model.parameters())
    return f"{size:,} | {report.steps} | {found:.0%}"


def measure_large(family: str, n: int, p: int, options: dict, device: str) -> str:
    """Runs in a process of its own, since a peak of memory never comes down."""
    warnings.simplefilter("ignore")
    fit(family, *large_rows(family, 500, 5, device))  # loads what torch loads lazily
    footprint = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    X, y = large_rows(family, n, p, device, far="hidden" not in options)
    seconds = []
    for _ in range(1 if options.get("cg") else 3):
        start = time.perf_counter()
        outcome = fit(family, X, y, **options)
        seconds.append(time.perf_counter() - start)
    peak = 1024 * (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - footprint)
    name = f"{'tanh network' if options.get('hidden') else family}, {n:,} × {p:,}"
    name += ", CG" if options.get("cg") else ", in chunks" if options else ""
    megabytes = f"{X.nbytes / 1e6:.0f} | {peak / 1e6:.0f}"
    return f"| {name} | {outcome} | {np.median(seconds):.2f} | {megabytes} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    device = parser.parse_args().device
    warnings.simplefilter("ignore")
    # First, because a child process inherits its parent's peak of memory.
    print("| problem | parameters | steps | bad rows found | seconds | data, MB | peak, MB |")
    print("| --- " * 7 + "|")
    for case in LARGE:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            print(pool.submit(measure_large, *case, device).result(), flush=True)
    print("\n| problem | peer | its seconds | a closure | the estimator |\n" + "| --- " * 5 + "|")
    for contest in RACES:
        print(race(*contest, device), flush=True)
    print(mini_batch_race(device))


if __name__ == "__main__":
    main()
