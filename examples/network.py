"""A two-layer tanh network learns a curve, with 15% of the targets shifted."""

import argparse

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torch_robust_newton import RobustNewton
from torch_robust_newton.estimators import Mean


def sample(count: int, device: str) -> tuple[Tensor, Tensor]:
    x = 6 * torch.rand(count, 1, device=device) - 3
    return x, torch.sin(2 * x) + 0.1 * torch.randn_like(x)


def train(x: Tensor, y: Tensor, estimator: Mean | None) -> nn.Module:
    torch.manual_seed(0)  # every network starts alike
    model = nn.Sequential(nn.Linear(1, 16), nn.Tanh(), nn.Linear(16, 1)).to(x.device)
    optimizer = RobustNewton(model.parameters(), estimator=estimator, weight_decay=1e-5)
    for _ in range(60):
        optimizer.step(lambda: F.mse_loss(model(x), y, reduction="none"))
    return model


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--plot", metavar="FILE", help="save a picture of the fits")
    args = parser.parse_args()

    torch.manual_seed(1)
    (x, y), (test_x, test_y) = sample(400, args.device), sample(2000, args.device)
    y[:60] += 3
    models = {
        "plain fit": train(x, y, Mean()),
        "robust fit": train(x, y, None),
        "fit to the clean rows": train(x[60:], y[60:], Mean()),
    }
    for name, model in models.items():
        print(f"{name:22} test error {F.mse_loss(model(test_x), test_y):.4f}")
    if args.plot:
        draw(x, y, models, args.plot)


@torch.no_grad()
def draw(x: Tensor, y: Tensor, models: dict[str, nn.Module], path: str) -> None:
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(figsize=(7, 3), layout="constrained")
    axes.scatter(x.cpu(), y.cpu(), s=7, color="0.65", label="training rows")
    grid = torch.linspace(-3, 3, 300, device=x.device)[:, None]
    for (name, model), style in zip(models.items(), ("C3-", "C0-", "k:")):
        axes.plot(grid.cpu(), model(grid).cpu(), style, linewidth=2, label=name)
    axes.set(xlabel="x", ylabel="y")
    figure.legend(loc="outside upper center", ncols=4, frameon=False)
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    main()
