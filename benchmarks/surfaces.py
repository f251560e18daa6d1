"""Small networks fitted to all their rows, beside Levenberg-Marquardt. Prints a Markdown table.

A figure is the RMS error against the true function, over that of the better of two references that
are told which rows are bad: the textbook method below, and LBFGS. Time is over that of the former.
"""

import argparse
import copy
import math
import time
import warnings

import torch
from torch import Tensor, nn
from torch.func import functional_call, grad, vmap
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from torch_robust_newton import RobustNewton

# inputs, hidden layers, rows, function
SURFACES = {
    "waves": (2, (20, 20), 2000, lambda x: torch.sin(4 * x[:, 0]) * torch.cos(3 * x[:, 1])),
    "peak": (1, (20,), 500, lambda x: torch.sinc(10 * x[:, 0])),
    "bump": (2, (16, 16), 1500, lambda x: x[:, 0] + 3 * torch.exp(-30 * (x - 0.3).square().sum(1))),
    "friedman": (
        5,
        (32,),
        1500,
        lambda x: torch.sin(math.pi * x[:, 0] * x[:, 1]) + 2 * x[:, 2] ** 2 + x[:, 3],
    ),
    "few rows": (2, (30, 30), 300, lambda x: torch.exp(x[:, 0]) * torch.sin(3 * x[:, 1])),
}
# noise, and the share of targets that are shifted by 2 to 4 of the function's standard deviations
SETTINGS = (0.001, 0.0), (0.05, 0.0), (0.05, 0.15)


def levenberg_marquardt(model: nn.Module, X: Tensor, y: Tensor) -> None:
    theta, damping = parameters_to_vector(model.parameters()).detach(), 1.0
    row_gradients = vmap(grad(lambda params, x: functional_call(model, params, (x,))[0]), (None, 0))

    def residuals(at: Tensor) -> Tensor:
        vector_to_parameters(at, model.parameters())
        with torch.no_grad():
            return model(X)[:, 0] - y

    for _ in range(60):
        r = residuals(theta)
        parts = row_gradients({name: p.detach() for name, p in model.named_parameters()}, X)
        J = torch.cat([part.flatten(1) for part in parts.values()], dim=1)
        is_wide = J.shape[1] > len(J)
        gram, right = (J @ J.T, r) if is_wide else (J.T @ J, r @ J)
        for _ in range(20):
            factor = torch.linalg.cholesky_ex(
                gram + damping * torch.eye(len(gram), dtype=X.dtype)
            ).L
            solved = torch.cholesky_solve(right[:, None], factor)[:, 0]
            trial = theta - (solved @ J if is_wide else solved)
            if residuals(trial).norm() < r.norm():
                theta, damping = trial, damping / 3
                break
            damping *= 2
    residuals(theta)


def lbfgs(model: nn.Module, X: Tensor, y: Tensor) -> None:
    optimizer = torch.optim.LBFGS(model.parameters(), max_iter=500, line_search_fn="strong_wolfe")

    def closure() -> Tensor:
        optimizer.zero_grad()
        (loss := (model(X)[:, 0] - y).square().mean()).backward()
        return loss

    optimizer.step(closure)


def ours(model: nn.Module, X: Tensor, y: Tensor) -> None:
    RobustNewton(model.parameters()).minimize(lambda: (model(X)[:, 0] - y) ** 2)


def measure(surface: tuple, noise: float, share: float, seed: int) -> tuple[float, float]:
    (inputs, hidden, rows, function), bad = surface, int(share * surface[2])
    torch.manual_seed(seed)
    X = 2 * torch.rand(rows + 3000, inputs, dtype=torch.float64) - 1
    truth = (function(X) - function(X).mean()) / function(X).std()
    X, y = X / X.std(), truth[:rows] + noise * torch.randn(rows)
    y[:bad] += 2 + 2 * torch.rand(bad)
    layers = [
        layer for a, b in zip((inputs, *hidden), hidden) for layer in (nn.Linear(a, b), nn.Tanh())
    ]
    start, errors, seconds = nn.Sequential(*layers, nn.Linear(hidden[-1], 1)).double(), [], []
    for method, first in (ours, 0), (levenberg_marquardt, bad), (lbfgs, bad):
        model, began = copy.deepcopy(start), time.perf_counter()
        method(model, X[first:rows], y[first:])
        seconds.append(time.perf_counter() - began)
        errors.append(float((model(X[rows:])[:, 0] - truth[rows:]).square().mean().sqrt()))
    return errors[0] / min(errors[1:]), seconds[0] / seconds[1]


def main(seed: int) -> None:
    measure(SURFACES["peak"], 0.05, 0, seed)  # warms up
    titles = [f"noise {noise}, {share:.0%} bad" for noise, share in SETTINGS]
    print("| error; time |", " | ".join(titles), "|\n|" + " --- |" * (1 + len(titles)))
    for name, surface in SURFACES.items():
        results = (measure(surface, *setting, seed) for setting in SETTINGS)
        cells = (f"× {error:.2f}; × {seconds:.1f}" for error, seconds in results)
        print(f"| {name} |", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    main(parser.parse_args().seed)
