"""Small networks on data with wrong targets, on the full batch and in mini-batches, beside Adam.

It prints the tables of docs/networks.md. Times are on one thread, or on `--device`.
"""

import argparse
import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import torch
import torch.nn.functional as F
from sklearn.datasets import load_digits, make_friedman1
from torch import Tensor, nn

from torch_robust_newton import RobustAdamW, RobustNewtonCG

DECAY, BATCH = 1e-4, 128
Loss = Callable[[Tensor, Tensor], Tensor]


@dataclass
class Task:
    """The first `bad` training rows have wrong targets."""

    name: str
    X: Tensor
    y: Tensor
    bad: int
    outputs: int
    loss: Loss
    robust_loss: Loss
    test_error: Callable[[nn.Module], str]  # on the CPU


def digits(share: float, to_next: bool = False) -> Task:
    torch.manual_seed(0)
    X, y = map(torch.tensor, load_digits(return_X_y=True))
    order, bad = torch.randperm(len(y)), int(1300 * share)
    X, y = X[order].float() / 16, y[order]
    y[:bad] = (y[:bad] + (1 if to_next else torch.randint(1, 10, (bad,)))) % 10
    entropy = partial(F.cross_entropy, reduction="none")
    return Task(
        f"digits, {share:.0%} {'flipped to the next' if to_next else 'wrong'}",
        X[:1300],
        y[:1300],
        bad,
        10,
        entropy,
        lambda z, y: -torch.expm1(-0.7 * entropy(z, y)) / 0.7,  # Zhang and Sabuncu's
        lambda model: f"{(model(X[1300:]).argmax(dim=1) != y[1300:]).float().mean():.1%}",
    )


def friedman(share: float) -> Task:
    torch.manual_seed(0)
    arrays = make_friedman1(3000, noise=1.0, random_state=0)
    X, y = (torch.tensor((a - a.mean(axis=0)) / a.std(axis=0)).float() for a in arrays)
    bad = int(1300 * share)
    y[:bad] += 3 + 2 * torch.rand(bad)
    return Task(
        f"Friedman, {share:.0%} shifted",
        X[:1300],
        y[:1300],
        bad,
        1,
        lambda z, y: (z[:, 0] - y) ** 2,
        lambda z, y: F.huber_loss(z[:, 0], y, reduction="none", delta=0.3),
        lambda model: f"{F.mse_loss(model(X[1300:])[:, 0], y[1300:]):.3f}",
    )


def adam(model: nn.Module, task: Task, is_robust: bool = False, is_told: bool = False) -> None:
    optimizer = torch.optim.Adam(model.parameters(), 3e-3, weight_decay=DECAY)
    loss, first = task.robust_loss if is_robust else task.loss, task.bad if is_told else 0
    for _ in range(150):
        for rows in (first + torch.randperm(len(task.y) - first)).split(BATCH):
            optimizer.zero_grad()
            loss(model(task.X[rows]), task.y[rows]).mean().backward()
            optimizer.step()


def full_batch(model: nn.Module, task: Task) -> Tensor | None:
    optimizer = RobustNewtonCG(model.parameters(), weight_decay=DECAY)
    return optimizer.minimize(lambda: task.loss(model(task.X), task.y)).weights


def mini_batches(model: nn.Module, task: Task, make: Callable, epochs: int) -> Tensor:
    optimizer, weights = make(model.parameters(), weight_decay=DECAY), task.X.new_ones(len(task.y))
    steps = epochs * math.ceil(len(task.y) / BATCH)
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1.0, 0.0, steps)
    for _ in range(epochs):
        for rows in torch.randperm(len(task.y)).split(BATCH):
            optimizer.step(lambda X, y: task.loss(model(X), y), data=(task.X[rows], task.y[rows]))
            schedule.step()
            weights[rows] = optimizer.report.weights
    return weights


METHODS: dict[str, Callable[[nn.Module, Task], Tensor | None]] = {
    "full batch": full_batch,
    "mini-batch CG": partial(mini_batches, make=RobustNewtonCG, epochs=15),
    "RobustAdamW": partial(mini_batches, make=partial(RobustAdamW, lr=6e-3), epochs=150),
    "Adam": adam,
    "Adam, robust loss": partial(adam, is_robust=True),
    "Adam, good rows": partial(adam, is_told=True),
}


def measure(train: Callable[[nn.Module, Task], Tensor | None], task: Task) -> dict[str, str]:
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(task.X.shape[1], 64), nn.ReLU(), nn.Linear(64, task.outputs))
    clock = time.perf_counter()
    weights = train(model.to(task.X.device), task)
    model.cpu()  # waits for the device
    figures = {
        "seconds": f"{time.perf_counter() - clock:.1f}",
        "test error": task.test_error(model),
    }
    if weights is not None:
        is_misjudged = (weights.cpu() < 0.5) != (torch.arange(len(weights)) < task.bad)
        figures["rows misjudged"] = f"{is_misjudged.float().mean():.1%}"
    return figures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    device = parser.parse_args().device
    torch.set_num_threads(1)
    tasks = [*map(digits, (0, 0.2, 0.4)), digits(0.3, to_next=True), *map(friedman, (0, 0.15))]
    tasks = [replace(task, X=task.X.to(device), y=task.y.to(device)) for task in tasks]
    measure(adam, tasks[-1])  # the first optimizer pays for torch's lazy imports
    found = [{name: measure(train, task) for name, train in METHODS.items()} for task in tasks]
    for figure in ("test error", "rows misjudged", "seconds"):
        names = [name for name in METHODS if figure in found[0][name]]
        lines = [[figure, *names], ["---"] * (1 + len(names))]
        for task, row in zip(tasks, found):
            lines.append([task.name, *(row[name][figure] for name in names)])
        print(*(f"| {' | '.join(line)} |" for line in lines), sep="\n", end="\n\n")


if __name__ == "__main__":
    main()
