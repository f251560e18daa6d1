"""A linear probe learns from embeddings with 20% wrong labels, and lists the likeliest mistakes."""

import argparse

import numpy as np
from sklearn.datasets import load_digits
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import scale

from torch_robust_newton.sklearn import RobustNewtonClassifier

TRAINING, WRONG, WIDTH, ALPHA = 1200, 240, 256, 0.01


def embed(images: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A random layer stands in for a pretrained encoder."""
    return scale(np.tanh(scale(images) @ rng.normal(size=(64, WIDTH)) / 8))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    args = parser.parse_args()

    rng, digits = np.random.default_rng(0), load_digits()
    order = rng.permutation(len(digits.target))
    embeddings, truth = embed(digits.data[order], rng), digits.target[order]
    X, y = embeddings[:TRAINING], truth[:TRAINING].copy()
    y[:WRONG] = (y[:WRONG] + rng.integers(1, 10, WRONG)) % 10

    plain = LogisticRegression(C=1 / (ALPHA * TRAINING), max_iter=1000).fit(X, y)
    probe = RobustNewtonClassifier(alpha=ALPHA, device=args.device).fit(X, y)
    test = embeddings[TRAINING:], truth[TRAINING:]
    print(f"test accuracy {probe.score(*test):.1%}, and {plain.score(*test):.1%} for a plain fit")
    found = probe.outliers_[:WRONG].sum()
    print(f"set aside {probe.outliers_.sum()} rows, with {found} of {WRONG} wrong labels")

    print("the likeliest mistakes:")
    for row, expected in zip(probe.suspects_["row"][:10], probe.suspects_["expected"]):
        print(f"  row {row:4}: labelled {y[row]}, looks like {expected}, is {truth[row]}")


if __name__ == "__main__":
    main()
