"""Softmax regression on simulated embeddings with a fifth of the labels wrong, at several sizes.

The oracle is scikit-learn's fit, with the same penalty, to the rows whose label is right. Prints a
Markdown table, and exits with status 1 if a fit misjudges a tenth of its rows.
"""

import argparse
import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import torch
from sklearn.linear_model import LogisticRegression
from threadpoolctl import threadpool_limits

from torch_robust_newton.sklearn import RobustNewtonClassifier

# Rows, features, classes, and the spread of the classes' centres over that of the noise. A thousand
# classes must lie further apart, or even the oracle learns next to nothing from ten rows of each.
# With "auto", our fit chooses its own penalty.
SIZES = {
    "base": (5000, 256, 10, 0.35),
    "rows": (50_000, 256, 10, 0.35),
    "auto": (10_000, 100, 10, 0.35, "auto"),
    "auto-rows": (100_000, 100, 10, 0.35, "auto"),
    "classes": (5000, 256, 100, 0.35),
    "largest": (10_000, 2048, 1000, 0.7),
}
ALPHA, WRONG, TEST_ROWS = 1e-2, 0.2, 5000


def embeddings(rows: int, width: int, classes: int, spread: float) -> tuple[np.ndarray, np.ndarray]:
    """Overlapping classes, in directions whose variance falls off as in real embeddings."""
    rng = np.random.default_rng(0)
    labels = rng.integers(classes, size=rows)
    centres = rng.normal(size=(classes, width)) * spread
    X = (centres[labels] + rng.normal(size=(rows, width))) / np.arange(1, width + 1) ** 0.5
    X = X @ np.linalg.qr(rng.normal(size=(width, width))).Q
    return X / X.std(axis=0), labels


def peak_gigabytes() -> float:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e9 if sys.platform == "darwin" else 1e6)


def measure(
    rows: int, width: int, classes: int, spread: float, alpha: float | str = ALPHA, *, device: str
) -> dict[str, float]:
    torch.set_num_threads(1)
    threadpool_limits(1)
    X, truth = embeddings(rows + TEST_ROWS, width, classes, spread)
    test, X, y, bad = (X[rows:], truth[rows:]), X[:rows], truth[:rows].copy(), int(WRONG * rows)
    y[:bad] = (y[:bad] + np.random.default_rng(1).integers(1, classes, bad)) % classes
    RobustNewtonClassifier(alpha=1, device=device).fit(X[:50, :2], np.arange(50) % 3)  # warms up

    before, start = peak_gigabytes(), time.perf_counter()
    ours = RobustNewtonClassifier(alpha=alpha, device=device).fit(X, y)
    middle, peak = time.perf_counter(), peak_gigabytes()
    plain = LogisticRegression(C=1 / (ALPHA * rows), max_iter=1000).fit(X, y)
    end = time.perf_counter()
    oracle = LogisticRegression(C=1 / (ALPHA * (rows - bad)), max_iter=1000).fit(X[bad:], y[bad:])
    return {
        "accuracy, %": 100 * ours.score(*test),
        "lbfgs's": 100 * plain.score(*test),
        "the oracle's": 100 * oracle.score(*test),
        "rows misjudged, %": 100 * np.mean(ours.outliers_ != (np.arange(rows) < bad)),
        "seconds": middle - start,
        "lbfgs's seconds": end - middle,
        "added GB": peak - before,
    }


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", nargs="+", choices=SIZES, default=list(SIZES))
    parser.add_argument("--device", default="cpu")
    args = parser.parse_args()
    passed = True
    for name in args.sizes:
        # A process of its own, since a peak of memory never falls.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            found = pool.submit(measure, *SIZES[name], device=args.device).result()
        if name == args.sizes[0]:
            print("| rows × features × classes |", " | ".join(found), "|")
            print("| --- " * (1 + len(found)) + "|")
        size = " × ".join(f"{count:,}" for count in SIZES[name][:3])
        size += ", auto" * ("auto" in SIZES[name])
        print(f"| {size} |", " | ".join(f"{v:.1f}" for v in found.values()), "|", flush=True)
        passed &= found["rows misjudged, %"] <= 10
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
