"""Logistic regression on the Wisconsin breast-cancer table, with a fifth of the labels flipped.

The features are untouched. The table is Wolberg, Street and Mangasarian's, from scikit-learn.
"""

import argparse

import torch
import torch.nn.functional as F
from sklearn.datasets import load_breast_cancer
from sklearn.model_selection import train_test_split
from sklearn.preprocessing import scale

from torch_robust_newton import AdaptiveWeights, Report, RobustNewton
from torch_robust_newton.estimators import Mean

NOISE_RATE = 0.2


def fit(X: torch.Tensor, y: torch.Tensor, **options: object) -> tuple[torch.nn.Module, Report]:
    model = torch.nn.Linear(X.shape[1], 1, device=X.device)
    optimizer = RobustNewton(model.parameters(), weight_decay=0.01, **options)

    def closure() -> torch.Tensor:
        return F.binary_cross_entropy_with_logits(model(X).squeeze(-1), y, reduction="none")

    return model, optimizer.minimize(closure)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--plot", metavar="FILE", help="save a picture of the rows' weights")
    args = parser.parse_args()
    torch.manual_seed(args.seed)

    features, labels = load_breast_cancer(return_X_y=True)
    parts = train_test_split(scale(features), labels, random_state=args.seed)
    X, test_X, y, test_y = (torch.tensor(a, dtype=torch.float32, device=args.device) for a in parts)
    flipped = (torch.rand(len(y)) < NOISE_RATE).to(args.device)
    y[flipped] = 1 - y[flipped]

    fits = {
        "plain fit": fit(X, y, estimator=Mean()),
        "RobustNewton": fit(X, y),
        "  told the noise rate": fit(X, y, estimator=AdaptiveWeights(noise_rate=NOISE_RATE)),
        "oracle, on the right labels": fit(X[~flipped], y[~flipped], estimator=Mean()),
    }
    print(f"{'':28} test loss  accuracy")
    for name, (model, _) in fits.items():
        logits = model(test_X).detach().squeeze(-1)
        loss = F.binary_cross_entropy_with_logits(logits, test_y)
        print(f"{name:28} {loss:9.3f} {((logits > 0) == test_y).float().mean():9.1%}")
    report = fits["RobustNewton"][1]
    is_aside = report.weights < 0.5
    found, others = is_aside[flipped].sum(), is_aside[~flipped].sum()
    print(f"\nIt set aside {found} of the {flipped.sum()} flipped labels, and {others} more.")

    if args.plot:
        from torch_robust_newton.plots import plot_weights

        plot_weights(report).figure.savefig(args.plot)


if __name__ == "__main__":
    main()
