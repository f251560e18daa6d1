"""How often the interval of 1.96 standard errors around a default fit holds the true value.

Prints a Markdown table, and exits with status 1 if a row's coverage is outside 92% to 98%.
"""

import argparse
import sys
import warnings
from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

from torch_robust_newton import RobustNewton

# Five coefficients, then the intercept.
TRUTH = torch.tensor([1.0, -1.0, 0.5, -0.5, 0.0, 0.3], dtype=torch.float64)
LOSSES: dict[str, Callable[..., Tensor]] = {
    "linear": F.mse_loss,
    "logistic": F.binary_cross_entropy_with_logits,
}
CASES = [
    ("linear", "clean"),
    ("linear", "10% shifted targets"),
    ("linear", "10% far rows"),
    ("linear", "unequal noise"),
    ("linear", "unequal noise, 10% shifted targets"),
    ("logistic", "clean"),
    ("logistic", "10% far rows"),
]


def draw(model: str, data: str, rows: int) -> tuple[Tensor, Tensor]:
    """Gaussian features, with the first tenth of the rows spoiled if `data` says so."""
    X = torch.randn(rows, len(TRUTH) - 1, dtype=TRUTH.dtype)
    bad = slice(rows // 10 if "10%" in data else 0)
    if data == "10% far rows":
        X[bad] += 5 * TRUTH[:-1].sign()
    signal = X @ TRUTH[:-1] + TRUTH[-1]
    # Unequal noise grows with the prediction: by a factor of 5 across the middle 95% of the rows.
    spread = (signal / 4).exp() if "unequal noise" in data else torch.ones_like(signal)
    y = (
        signal + spread * torch.randn_like(signal)
        if model == "linear"
        else signal.sigmoid().bernoulli()
    )
    if data == "10% far rows":
        y[bad] = 0  # where the model expects about 15, or the other class
    else:
        y[bad] += spread[bad] * (10 + 10 * torch.rand_like(y[bad]))
    return X, y


def fit(model: str, X: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """The estimates and their standard errors, in the order of `TRUTH`."""
    coef, intercept = X.new_zeros(X.shape[1]).requires_grad_(), X.new_zeros(1).requires_grad_()

    def closure() -> Tensor:
        return LOSSES[model](X @ coef + intercept, y, reduction="none")

    optimizer = RobustNewton([coef, intercept])
    optimizer.minimize(closure)
    errors = optimizer.standard_errors(closure)
    return torch.cat([coef, intercept]).detach().cpu(), torch.cat(errors).cpu()


def simulate(model: str, data: str, rows: int, repeats: int, device: str) -> tuple[Tensor, float]:
    """Each parameter's coverage, and the standard errors over the estimates' real spread."""
    torch.manual_seed(0)
    samples = (draw(model, data, rows) for _ in range(repeats))
    fits = [fit(model, X.to(device), y.to(device)) for X, y in samples]
    estimates, errors = (torch.stack(part) for part in zip(*fits))
    coverage = ((estimates - TRUTH).abs() <= 1.96 * errors).double().mean(dim=0)
    return coverage, float((errors.mean(dim=0) / estimates.std(dim=0)).mean())


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, nargs="+", default=[100, 1000], help="per data set")
    parser.add_argument("--repeats", type=int, default=300, help="data sets per line of the table")
    parser.add_argument("--device", default="cpu")
    options = parser.parse_args()

    print("| model | data | rows | coverage | worst parameter | standard error / real spread |")
    print("| --- | --- | --- | --- | --- | --- |")
    passed = True
    for rows in options.rows:
        for model, data in CASES:
            coverage, ratio = simulate(model, data, rows, options.repeats, options.device)
            cells = f"{coverage.mean():.1%} | {coverage.min():.1%} | {ratio:.2f}"
            print(f"| {model} | {data} | {rows:,} | {cells} |", flush=True)
            passed &= 0.92 <= float(coverage.mean()) <= 0.98
    return 0 if passed else 1


if __name__ == "__main__":
    # Many fits warn, and their intervals count all the same.
    warnings.simplefilter("ignore", UserWarning)
    sys.exit(main())
