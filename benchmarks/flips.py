"""Logistic regression with flipped labels: the share of a plain fit's harm that is left.

The harm is the test loss above that of an oracle, which fits the rows with right labels. The signal
is the standard deviation of the true logits. Each figure is a median over three seeds.
"""

import argparse
from itertools import product

import numpy as np
from matplotlib.figure import Figure
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

from torch_robust_newton.sklearn import RobustNewtonClassifier

ROWS, SIGNALS, RATES = (2000, 20_000), (2, 4, 8, 30), (0.05, 0.1, 0.2, 0.3)
FITS = "the default", "told the rate", 'noise_rate="estimate"'


def harm_left(rows: int, signal: float, rate: float, seed: int, device: str) -> np.ndarray:
    rng = np.random.default_rng(seed)
    truth, X, test_X = (rng.normal(size=shape) for shape in (10, (rows, 10), (20_000, 10)))
    truth *= signal / np.linalg.norm(truth)
    right, flipped = rng.random(rows) < expit(X @ truth), rng.random(rows) < rate
    y, chances = right ^ flipped, expit(test_X @ truth)

    def loss(model: LogisticRegression | RobustNewtonClassifier) -> float:
        logits = model.decision_function(test_X)
        return np.mean(np.logaddexp(0, logits) - chances * logits)

    oracle = loss(LogisticRegression(C=100).fit(X[~flipped], y[~flipped]))
    plain = loss(LogisticRegression(C=100).fit(X, y))
    ours = [
        loss(RobustNewtonClassifier(alpha=0.01 / rows, noise_rate=given, device=device).fit(X, y))
        for given in ("auto", rate, "estimate")
    ]
    return (np.array(ours) - oracle) / (plain - oracle)


def draw(left: np.ndarray, path: str) -> None:
    figure = Figure(figsize=(8, 3), layout="constrained")
    panels = figure.subplots(1, len(ROWS), sharey=True)
    for ax, rows, by_signal in zip(panels, ROWS, left):
        ax.axhline(1, color="grey", linestyle=":", label="a plain fit")
        for name, values in zip(FITS, by_signal.transpose(2, 0, 1)):
            ax.plot(np.median(values, axis=1), marker="o", label=name)
            ax.fill_between(range(len(SIGNALS)), values.min(axis=1), values.max(axis=1), alpha=0.2)
        ax.set(title=f"{rows:,} rows", xlabel="signal: from overlapping to separable classes")
        ax.set_xticks(range(len(SIGNALS)), map(str, SIGNALS))
    panels[0].set(ylabel="share of the harm that is left", ylim=(-0.1, 1.2))
    panels[-1].legend(loc="center left")
    figure.savefig(path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--plot", metavar="FILE")
    args = parser.parse_args()
    cases = product(ROWS, SIGNALS, RATES, range(3))
    found = np.reshape([harm_left(*case, args.device) for case in cases], (-1, 3, len(FITS)))
    left = np.median(found, axis=1).reshape(len(ROWS), len(SIGNALS), len(RATES), -1)
    print("| rows | signal |", " | ".join(FITS), "|")
    print("| --- " * (2 + len(FITS)) + "|")
    for (rows, signal), by_rate in zip(product(ROWS, SIGNALS), np.concatenate(left)):
        cells = (f"{np.median(each):.2f} ({each.max():.2f})" for each in by_rate.T)
        print(f"| {rows:,} | {signal} |", " | ".join(cells), "|")
    if args.plot:
        draw(left, args.plot)


if __name__ == "__main__":
    main()
