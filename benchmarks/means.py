"""The robust means and the paper's method: their time over the fastest peer's, and their memory.

A peer is SciPy, the geom-median package if it is installed, or the textbook algorithm in a few
lines. On a CPU the textbooks of the filter and of Algorithm 1 run in NumPy, and on a GPU in torch.
The runs take turns, and each time is a median. A tenth of the rows are shifted by 5 in each column.
"""

import argparse
import importlib.util
import math
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.stats
import torch
from overhead import peak_bytes
from torch import Tensor

from torch_robust_newton import RobustNewton, RobustNewtonCG
from torch_robust_newton import estimators as ours

SHARE = 0.1
SHAPES = "1000x10", "100000x50", "10000x500", "256x100000", "32x1000000"
# A tensor, or one of NumPy's arrays.
Array = Any


def library_of(X: Array) -> Any:
    return torch if isinstance(X, Tensor) else np


def median(X: Array) -> Array:
    return X.median(dim=0).values if isinstance(X, Tensor) else np.median(X, axis=0)


def weiszfeld(X: Tensor) -> Tensor:
    centre = X.mean(0)
    for _ in range(200):
        distances = (X - centre).norm(dim=1).clamp_min(1e-12)
        last, centre = centre, (1 / distances) @ X / (1 / distances).sum()
        if (centre - last).norm() < 1e-6 * distances.median():
            break
    return centre


def geom_median(X: Tensor) -> Tensor:
    from geom_median.torch import compute_geometric_median

    return compute_geometric_median(list(X), ftol=1e-7).median


def trimmed(X: Array) -> Array:
    if not isinstance(X, Tensor):
        return scipy.stats.trim_mean(X, SHARE)
    cut = int(SHARE * len(X))
    return X.sort(dim=0).values[cut : len(X) - cut].mean(0)


def median_of_means(X: Tensor) -> Tensor:
    blocks = torch.randperm(len(X), device=X.device) % 17
    sums = X.new_zeros(17, X.shape[1]).index_add_(0, blocks, X)
    return weiszfeld(sums / blocks.bincount()[:, None])


def top_axes(centred: Array, count: int) -> Array:
    linalg = library_of(centred).linalg
    if centred.shape[1] <= len(centred):
        return linalg.eigh(centred.T @ centred)[1][:, -count:]
    axes = centred.T @ linalg.eigh(centred @ centred.T)[1][:, 1:][:, -count:]
    return axes / linalg.norm(axes, axis=0).clip(1e-30)


def agnostic(X: Array) -> Array:
    """Lai, Rao and Vempala's."""
    keep = math.ceil((1 - SHARE) ** 2 * len(X))
    if X.shape[1] == 1:
        x = X.sort(dim=0).values if isinstance(X, Tensor) else np.sort(X, axis=0)
        start = (x[keep - 1 :] - x[: len(x) - keep + 1]).argmin()
        return x[start : start + keep].mean(0)
    kept = X[library_of(X).linalg.norm(X - median(X), axis=1).argsort()[:keep]]
    mean = kept.mean(0)
    axes = top_axes(kept - mean, (X.shape[1] + 1) // 2)
    return mean + axes @ agnostic((X - mean) @ axes)


def spectral(X: Array) -> Array:
    """Diakonikolas et al.'s filter, with the variance taken from the MAD."""
    for _ in range(30):
        centred = X - X.mean(0)
        along = centred @ top_axes(centred, 1)[:, 0]
        away = abs(along - median(along))
        sigma = median(away) / 0.6745
        if along.var() < 2 * sigma**2 or away.max() < 3 * sigma:
            break
        X = X[away < 3 * sigma]
    return X.mean(0)


def textbook_newton(X: Array, y: Array, theta: Array) -> Array:
    """Six steps of Algorithm 3 for a squared error, which about reach its final error."""
    first, second = np.triu_indices(len(theta))

    def loss(at: Array) -> Array:
        return agnostic((X @ at - y)[:, None] ** 2 / 2)[0]

    for _ in range(6):
        hessian = 0 * theta[:, None] * theta
        hessian[first, second] = hessian[second, first] = agnostic(X[:, first] * X[:, second])
        gradient = agnostic(X * (X @ theta - y)[:, None])
        step, length = -library_of(X).linalg.solve(hessian, gradient), 1.0
        value, slope = loss(theta), gradient @ step
        while length > 1e-3 and loss(theta + length * step) > value + 0.01 * length * slope:
            length /= 2
        theta = theta + length * step
    return theta


def native(X: Tensor) -> Array:
    return X.numpy() if X.is_cpu else X


def seconds(runs: list[Callable[[], object]], device: str) -> np.ndarray:
    """Rounds go on for about a second, after one that warms up."""
    rounds: list[list[float]] = []
    while len(rounds) < 4 or (np.sum(rounds[1:]) < 1 and len(rounds) < 200):
        rounds.append([])
        for run in runs:
            start = time.perf_counter()
            run()
            torch.get_device_module(device).synchronize()
            rounds[-1].append(time.perf_counter() - start)
    return np.median(rounds[1:], axis=0)


def contests(X: Tensor) -> dict[str, tuple[Callable, list[Callable[[], object]]]]:
    """Each estimator, and its peers' runs."""
    medians = [weiszfeld]
    if X.shape[1] > len(X) and importlib.util.find_spec("geom_median"):  # it loops over the rows
        medians.append(geom_median)
    return {
        "geometric_median": (ours.geometric_median, [partial(peer, X) for peer in medians]),
        "TrimmedMean": (ours.TrimmedMean(SHARE), [partial(trimmed, native(X))]),
        "MedianOfMeans": (ours.MedianOfMeans(), [partial(median_of_means, X)]),
        "SpectralFilter": (ours.SpectralFilter(SHARE), [partial(spectral, native(X))]),
        "AgnosticMean": (ours.AgnosticMean(SHARE), [partial(agnostic, native(X))]),
    }


def kernels(shape: str, dtype: torch.dtype, device: str) -> dict[str, str]:
    n, d = map(int, shape.split("x"))
    X = torch.randn(n, d, dtype=dtype, generator=torch.Generator().manual_seed(0))
    X *= torch.linspace(0.5, 1.5, d)
    X[: int(SHARE * n)] += 5
    X, cells = X.to(device), {}
    for name, (estimator, peers) in contests(X).items():
        own, *others = seconds([partial(estimator, X), *peers], device)
        # This counts torch's allocations. NumPy's are a block at a time.
        memory = peak_bytes(partial(estimator, X), device) / X.nbytes
        cells[name] = f"{1000 * own:.3g}; × {own / min(others):.2f}; {memory:.1f}"
    return cells


def method(n: int, p: int, device: str) -> str:
    """The paper's linear regression: a tenth of the rows are p times as large, with target 0."""
    torch.manual_seed(0)
    X, truth = torch.randn(n, p, dtype=torch.float64), torch.full((p,), p**-0.5).double()
    y, start = X @ truth + 0.1**0.5 * torch.randn(n), 0.4 + torch.randn_like(truth)
    X[: n // 10] *= p
    y[: n // 10] = 0
    X, y, start = X.to(device), y.to(device), start.to(device)

    def fit(kind: type) -> Tensor:
        theta = start.clone().requires_grad_()
        kind([theta], estimator=ours.AgnosticMean(SHARE)).minimize(lambda: (X @ theta - y) ** 2 / 2)
        return theta.detach()

    textbook = partial(textbook_newton, *map(native, (X, y, start)))
    runs = [textbook, partial(fit, RobustNewton), partial(fit, RobustNewtonCG)]
    errors = [float(torch.dist(torch.as_tensor(run()).cpu(), truth)) for run in runs]
    cells = [f"{1000 * t:.0f}; {error:.3f}" for t, error in zip(seconds(runs, device), errors)]
    return f"| {n:,} × {p} | {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--dtype", default="float32", choices=["float32", "float64"])
    parser.add_argument("--shapes", nargs="+", default=SHAPES, metavar="ROWSxCOLUMNS")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    for place, shape in enumerate(options.shapes):
        cells = kernels(shape, getattr(torch, options.dtype), options.device)
        if not place:
            print("| ms; over the peer; memory |", " | ".join(cells), "|")
            print("| --- " * (len(cells) + 1) + "|")
        label = " × ".join(f"{int(size):,}" for size in shape.split("x"))
        print(f"| {label} |", " | ".join(cells.values()), "|", flush=True)
    print("\n| ms; error | the textbook | Algorithm 3 | Algorithm 6 |\n" + "| --- " * 4 + "|")
    for n, p in (1000, 10), (10_000, 30):
        print(method(n, p, options.device), flush=True)


if __name__ == "__main__":
    main()
