"""Logistic regression on the breast-cancer data, with a tenth of the training rows corrupted."""

import argparse

import torch
import torch.nn.functional as F
from sklearn.datasets import load_breast_cancer
from sklearn.model_selection import train_test_split
from sklearn.preprocessing import scale

from torch_robust_newton import Report, RobustNewton
from torch_robust_newton.estimators import Mean


def fit(X: torch.Tensor, y: torch.Tensor, estimator: Mean | None) -> tuple[torch.nn.Module, Report]:
    model = torch.nn.Linear(X.shape[1], 1, device=X.device)
    optimizer = RobustNewton(model.parameters(), estimator=estimator, weight_decay=1e-3)

    def closure() -> torch.Tensor:
        return F.binary_cross_entropy_with_logits(model(X).squeeze(-1), y, reduction="none")

    return model, optimizer.minimize(closure)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--plot", metavar="FILE", help="save a picture of the rows' weights")
    args = parser.parse_args()

    features, labels = load_breast_cancer(return_X_y=True)
    parts = train_test_split(scale(features), labels, random_state=0)
    X, test_X, y, test_y = (torch.tensor(a, dtype=torch.float32, device=args.device) for a in parts)
    # Rows recorded in the wrong units, and with the wrong label.
    bad = torch.arange(len(y), device=args.device) % 10 == 0
    X[bad], y[bad] = 10 * X[bad], 1 - y[bad]

    fits = {
        "plain fit": fit(X, y, Mean()),
        "robust fit": fit(X, y, None),
        "fit to the clean rows": fit(X[~bad], y[~bad], Mean()),
    }
    for name, (model, _) in fits.items():
        accuracy = ((model(test_X).squeeze(-1) > 0) == test_y).float().mean()
        print(f"{name:22} test accuracy {accuracy:.1%}")
    report = fits["robust fit"][1]
    found = report.weights < 0.5
    print(f"found {found[bad].sum()} of {bad.sum()} corrupted rows, and {found[~bad].sum()} others")

    if args.plot:
        from torch_robust_newton.plots import plot_weights

        plot_weights(report).figure.savefig(args.plot)


if __name__ == "__main__":
    main()
