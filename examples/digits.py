"""A small convolutional network learns digits with 30% wrong labels, and finds those labels."""

import argparse

import torch
import torch.nn.functional as F
from sklearn.datasets import load_digits
from torch import Tensor, nn

from torch_robust_newton import RobustNewtonCG

TRAINING, WRONG = 1000, 300


def network() -> nn.Module:
    return nn.Sequential(
        nn.Conv2d(1, 12, kernel_size=4, stride=2),
        nn.BatchNorm2d(12),
        nn.ReLU(),
        nn.Flatten(),
        nn.Linear(12 * 3 * 3, 10),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--plot", metavar="FILE", help="save a picture of the images set aside")
    args = parser.parse_args()

    torch.manual_seed(0)
    digits = load_digits()
    order = torch.randperm(len(digits.target))
    images = torch.tensor(digits.images / 16).float()[order, None].to(args.device)
    labels = torch.tensor(digits.target)[order].to(args.device)
    X, truth = images[:TRAINING], labels[:TRAINING]
    y = truth.clone()
    y[:WRONG] = (y[:WRONG] + torch.randint(1, 10, (WRONG,)).to(args.device)) % 10

    model = network().to(args.device)
    optimizer = RobustNewtonCG(model.parameters(), weight_decay=1e-4)
    report = optimizer.minimize(lambda: F.cross_entropy(model(X), y, reduction="none"))
    # BatchNorm's running statistics lag behind a fit of so few steps.
    torch.optim.swa_utils.update_bn([X], model)
    predicted = model.eval()(images).argmax(dim=1)

    aside = (report.weights < 0.5).nonzero()[:, 0]
    accuracy = (predicted == labels)[TRAINING:].float().mean()
    print(f"test accuracy {accuracy:.1%} after {report.steps} steps")
    print(
        f"set aside {len(aside)} images, with {(y != truth)[aside].sum()} of {WRONG} wrong labels"
    )
    if args.plot:
        shown = aside[torch.randperm(len(aside))[:48]]
        draw(X[shown].cpu(), y[shown].tolist(), predicted[shown].tolist(), args.plot)


def draw(images: Tensor, given: list[int], predicted: list[int], path: str) -> None:
    import matplotlib.pyplot as plt

    figure, grid = plt.subplots(4, 12, figsize=(8, 3.8), layout="constrained")
    for axes in grid.flat:
        axes.set_axis_off()
    for axes, image, label, guess in zip(grid.flat, images, given, predicted):
        axes.imshow(image[0], cmap="gray_r")
        axes.set_title(f"{label} → {guess}", fontsize=9)
    figure.suptitle("A sample of the images set aside: given label → prediction")
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    main()
