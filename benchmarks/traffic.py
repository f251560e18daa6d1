"""The bytes that each rank hands to all_reduce in a step.

torchrun --nproc-per-node 2 --master-addr 127.0.0.1 benchmarks/traffic.py
"""

import argparse
import os
from typing import Any
from unittest import mock

import torch
import torch.distributed as dist
from problems import LOSSES, make

from torch_robust_newton import RobustNewton, RobustNewtonCG
from torch_robust_newton.estimators import Mean, MedianOfMeans

SETTINGS = {
    "default": (RobustNewton, None),
    "default, CG": (RobustNewtonCG, None),
    "MedianOfMeans": (RobustNewton, MedianOfMeans()),
    "Mean": (RobustNewton, Mean()),
}


def measure(name: str, n: int, device: str) -> list[str]:
    """A first step, the next one within `minimize`, and a `step` on other rows."""
    problem = make("linear", "far rows", 0.1, seed=dist.get_rank(), n=2 * n, p=50)
    X, y = (torch.tensor(a, device=device) for a in (problem.X, problem.y))
    model, (solver, estimator) = torch.nn.Linear(50, 1).to(X), SETTINGS[name]
    optimizer = solver(model.parameters(), estimator=estimator, process_group=dist.group.WORLD)
    cells = []

    def closure(X: torch.Tensor, y: torch.Tensor) -> torch.Tensor:
        return LOSSES["linear"](model(X)[:, 0], y)

    def noted_step(*args: Any, **kwargs: Any) -> None:
        """Not a hook, which would make `minimize` read the closure before every step."""
        solver.step(optimizer, *args, **kwargs)
        sizes = [call.args[0].nbytes for call in spy.call_args_list]
        cells.append(f"{sum(sizes) / 1000:,.0f} kB in {len(sizes)}")
        spy.reset_mock()

    optimizer.step = noted_step
    with mock.patch.object(dist, "all_reduce", wraps=dist.all_reduce) as spy:
        optimizer.minimize(closure, data=(X[:n], y[:n]), max_steps=2)
        optimizer.step(closure, data=(X[n:], y[n:]))
    return cells


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu", choices=["cpu", "cuda"])
    device = parser.parse_args().device
    if device == "cuda":
        torch.cuda.set_device(int(os.environ["LOCAL_RANK"]))
    dist.init_process_group("nccl" if device == "cuda" else "gloo")
    lines = ["| estimator | rows per rank | first step | next step | step on new rows |"]
    lines += ["| --- " * 5 + "|"]
    for name in SETTINGS:
        for n in (5000, 100_000):
            lines += [f"| {name} | {n:,} | {' | '.join(measure(name, n, device))} |"]
    if dist.get_rank() == 0:
        print("\n".join(lines))
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
