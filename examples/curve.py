"""Fits NIST's ultrasonic calibration curve, after a sixth of its readings are overwritten."""

import argparse
import json
from pathlib import Path

import torch
from torch import Tensor

from torch_robust_newton import Report, RobustNewton
from torch_robust_newton.estimators import Mean

# Chwirut1, from NIST's Statistical Reference Datasets, which are in the public domain.
DATA = Path(__file__).parents[1] / "benchmarks" / "nist.json"


def response(b: Tensor, distance: Tensor) -> Tensor:
    return torch.exp(-b[0] * distance) / (b[1] + b[2] * distance)


def fit(x: Tensor, y: Tensor, estimator: Mean | None = None) -> tuple[Tensor, Report]:
    b = x.new_tensor([0.1, 0.01, 0.02]).requires_grad_()  # a rough guess
    report = RobustNewton([b], estimator=estimator).minimize(lambda: (response(b, x) - y) ** 2)
    return b.detach(), report


def draw(x: Tensor, y: Tensor, aside: Tensor, fits: dict[str, Tensor], path: str) -> None:
    from matplotlib import pyplot

    figure, ax = pyplot.subplots(figsize=(6.5, 4), layout="constrained")
    x, y, aside, grid = x.cpu(), y.cpu(), aside.cpu(), torch.linspace(0.5, 6, 200)
    ax.scatter(x[~aside], y[~aside], s=10, color="grey", label="kept")
    ax.scatter(x[aside], y[aside], s=25, marker="x", color="tab:red", label="set aside")
    for (name, b), style in zip(fits.items(), ("C1-", "C0-", "k:")):
        ax.plot(grid, response(b.cpu(), grid), style, label=name)
    ax.set(xlabel="metal distance", ylabel="ultrasonic response")
    ax.legend(frameon=False, ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1))
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--plot", metavar="FILE", help="save a picture of the fits")
    args = parser.parse_args()

    table = json.loads(DATA.read_text())["nonlinear"]["Chwirut1"]
    x, y = (torch.tensor(table[name], dtype=torch.float64, device=args.device) for name in "xy")
    spoiled = y.clone()
    torch.manual_seed(0)
    spoiled[::6] = 120 * torch.rand(len(y[::6])).to(y)

    robust, report = fit(x, spoiled)
    fits = {
        "plain fit": fit(x, spoiled, Mean())[0],
        "robust fit": robust,
        "fit to the original readings": fit(x, y, Mean())[0],
    }
    for name, b in fits.items():
        error = (response(b, x) - y).square().mean().sqrt()
        print(f"{name}: RMS error {error:.2f} on the original readings")
    if args.plot:
        draw(x, spoiled, report.weights < 0.5, fits, args.plot)


if __name__ == "__main__":
    main()
