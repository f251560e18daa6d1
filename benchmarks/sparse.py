"""Fits to 50,000 sparse rows of 200,000 features, with a tenth of the targets wrong.

The oracle is scikit-learn's fit, with the same penalty, to the rows that were not spoiled. An error
is the root mean square error of the linear predictor on new rows. Prints a Markdown table, and
exits with status 1 if a fit exceeds 1.15 times the oracle's error, a minute or 1 GB.
"""

import argparse
import itertools
import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from scipy import sparse
from scipy.special import expit
from sklearn.linear_model import LogisticRegression, Ridge

from torch_robust_newton.sklearn import RobustNewtonClassifier, RobustNewtonRegressor

ENTRIES = 20
MODELS, COLUMNS = ("linear", "logistic"), ("uniform", "zipf")
# The number of rows times alpha: Ridge's alpha, or 1 / C.
RIDGES = {"weak": 0.1, "strong": 10.0}


def features(rng: np.random.Generator, rows: int, width: int, columns: str) -> sparse.csr_array:
    """Zipf's law makes a few columns common and most rare, as with words."""
    odds = 1 / np.arange(1, width + 1) if columns == "zipf" else np.ones(width)
    places = rng.choice(width, size=rows * ENTRIES, p=odds / odds.sum())
    cells = np.arange(rows).repeat(ENTRIES), places
    return sparse.csr_array((rng.normal(size=len(places)), cells), (rows, width))


def measure(model: str, columns: str, ridge: str, rows: int, width: int) -> list[float]:
    """The error of this fit and of a plain one over the oracle's, seconds, and peak GB."""
    rng, strength, bad = np.random.default_rng(0), RIDGES[ridge], rows // 10
    X, new = (features(rng, rows, width, columns) for _ in range(2))
    truth = rng.normal(size=width) * (1 / ENTRIES**0.5 if model == "linear" else 1)
    if model == "linear":
        y = X @ truth + 0.5 * rng.normal(size=rows)
        y[:bad] += 20
        ours = RobustNewtonRegressor(alpha=strength / rows)
    else:
        y = rng.random(rows) < expit(X @ truth)
        y[:bad] = ~y[:bad]
        ours = RobustNewtonClassifier(alpha=strength / rows)

    start = time.perf_counter()
    ours.fit(X, y)
    seconds, peak = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss

    def plain(first: int) -> Ridge | LogisticRegression:
        total = strength * (1 - first / rows)  # the same alpha on the mean loss
        if model == "linear":
            return Ridge(total, tol=1e-6).fit(X[first:], y[first:])
        return LogisticRegression(C=1 / total, tol=1e-7, max_iter=1000).fit(X[first:], y[first:])

    error, naive, oracle = (
        np.linalg.norm(new @ (fit.coef_.ravel() - truth) + fit.intercept_)
        for fit in (ours, plain(0), plain(bad))
    )
    return [
        error / oracle,
        naive / oracle,
        seconds,
        peak / (1e9 if sys.platform == "darwin" else 1e6),
    ]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=50_000)
    parser.add_argument("--width", type=int, default=200_000)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=MODELS)
    parser.add_argument("--columns", nargs="+", choices=COLUMNS, default=COLUMNS)
    parser.add_argument("--ridges", nargs="+", choices=RIDGES, default=list(RIDGES))
    options = parser.parse_args()

    print("| model | columns | ridge | error / oracle's | a plain fit's | seconds | peak GB |")
    print("| --- | --- | --- | --- | --- | --- | --- |")
    passed = True
    for case in itertools.product(options.models, options.columns, options.ridges):
        # A process of its own, since a peak of memory never falls.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            job = pool.submit(measure, *case, options.rows, options.width)
        ratio, naive, seconds, peak = job.result()
        cells = *case, f"{ratio:.2f}", f"{naive:.2f}", f"{seconds:.0f}", f"{peak:.2f}"
        print(f"| {' | '.join(cells)} |", flush=True)
        passed &= ratio <= 1.15 and seconds < 60 and peak < 1
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
