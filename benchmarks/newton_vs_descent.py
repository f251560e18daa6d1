"""Seconds until robust Newton and robust gradient descent reach the same error.

The data are a linear regression in which a tenth of the rows are far outliers, and both methods
use AgnosticMean. The target is 1.5 times the error at which Newton settles. Gradient descent gets
the best step size of a grid for each data set, and the search for it is not timed.
"""

import argparse
import math
import statistics
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from torch_robust_newton import Backtracking, RobustGradientDescent, RobustNewton
from torch_robust_newton.estimators import AgnosticMean

CONTAMINATION = 0.1
ESTIMATOR = AgnosticMean(CONTAMINATION)
NEWTON = partial(RobustNewton, estimator=ESTIMATOR, line_search=Backtracking(slack=1e-8))
SETTLING_STEPS, TARGET_FACTOR = 30, 1.5
# The clean curvature is at most 1, but trimming lowers it, so sizes past 2 can still be stable.
# Large ones come first: they end soon either way, and then bound the search among the small ones.
STEP_SIZES = (6.0, 4.0, 3.0, 2.5, 2.0, 1.5, 1.25, 1.0, 0.5)
REPEATS = 3

MakeOptimizer = Callable[[list[Tensor]], RobustNewton | RobustGradientDescent]


@dataclass(frozen=True)
class Problem:
    X: Tensor
    y: Tensor
    truth: Tensor
    start: Tensor

    def begin(self) -> tuple[Tensor, Callable[[], Tensor]]:
        """Fresh parameters, and their closure."""
        theta = self.start.clone().requires_grad_()
        return theta, lambda: (self.X @ theta - self.y).square() / 2

    def error(self, theta: Tensor) -> float:
        return float((theta.detach() - self.truth).norm())


def simulate(rows: int, features: int, condition: float, seed: int, device: str) -> Problem:
    """Section 5.1.1's problem, with feature variances from 1 down to 1 / `condition`."""
    normal = partial(
        torch.randn, generator=torch.Generator().manual_seed(seed), dtype=torch.float64
    )
    spreads = torch.logspace(0, -math.log10(condition) / 2, features, dtype=torch.float64)
    # Rotated, so that rescaling the columns would not cure the conditioning.
    X = normal(rows, features) * spreads @ torch.linalg.qr(normal(features, features)).Q
    truth = torch.full_like(spreads, features**-0.5)
    y = X @ truth + 0.1**0.5 * normal(rows)
    outliers = round(CONTAMINATION * rows)
    X[:outliers] *= features
    y[:outliers] = 0
    return Problem(*(tensor.to(device) for tensor in (X, y, truth, 0.4 + 10 * normal(features))))


def settled_error(problem: Problem) -> float:
    theta, closure = problem.begin()
    NEWTON([theta]).minimize(closure, max_steps=SETTLING_STEPS)
    return problem.error(theta)


def steps_to(target: float, problem: Problem, make: MakeOptimizer, most: int) -> int | None:
    """The first step that ends within `target`, or None if there is none up to `most`."""
    theta, closure = problem.begin()
    optimizer, diverged = make([theta]), 100 * problem.error(theta)
    for step in range(1, most + 1):
        optimizer.step(closure)
        if problem.error(theta) <= target:
            return step
        if problem.error(theta) > diverged:
            break
    return None


def descent(lr: float) -> MakeOptimizer:
    return partial(RobustGradientDescent, lr=lr, estimator=ESTIMATOR)


def best_descent(target: float, problem: Problem, most: int) -> tuple[float, int] | None:
    """The step size that reaches `target` soonest, and its number of steps."""
    best = None
    for lr in STEP_SIZES:
        if steps := steps_to(target, problem, descent(lr), best[1] - 1 if best else most):
            best = lr, steps
    return best


def seconds(problem: Problem, make: MakeOptimizer, steps: int) -> float:
    # `minimize` examines the closure once. A loop over `step` would charge that to every step,
    # which counts against the method that needs more of them.
    theta, closure = problem.begin()
    began = time.perf_counter()
    make([theta]).minimize(closure, max_steps=steps)
    problem.error(theta)  # reading a result waits for the device
    return time.perf_counter() - began


def race(problem: Problem, most: int) -> list[float] | None:
    """The numbers of one row of the table, or None if gradient descent never arrives."""
    target = TARGET_FACTOR * settled_error(problem)
    newton_steps = steps_to(target, problem, NEWTON, SETTLING_STEPS)
    best = best_descent(target, problem, most)
    if newton_steps is None or best is None:
        return None
    lr, descent_steps = best
    ours = min(seconds(problem, NEWTON, newton_steps) for _ in range(REPEATS))
    theirs = min(seconds(problem, descent(lr), descent_steps) for _ in range(REPEATS))
    return [target, newton_steps, ours, lr, descent_steps, theirs, theirs / ours]


def table_row(condition: float, races: list[list[float] | None]) -> str:
    finished = [numbers for numbers in races if numbers]
    medians = [statistics.median(column) for column in zip(*finished)]
    cells = [f"{value:.3g}" if value < 100 else f"{value:.0f}" for value in medians] or ["-"] * 7
    return f"| {condition:g} | {len(finished)} of {len(races)} | {' | '.join(cells)} |"


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter
    )
    parser.add_argument("--device", default="cpu", help="a torch device with float64")
    parser.add_argument("--seeds", type=int, default=3, help="data sets per row of the table")
    parser.add_argument("--rows", type=int, default=1000, help="n")
    parser.add_argument("--features", type=int, default=10, help="p")
    parser.add_argument(
        "--conditions", type=float, nargs="+", default=[1, 10, 100], help="of the clean Hessian"
    )
    parser.add_argument("--max-steps", type=int, default=1000, help="for gradient descent")
    return parser.parse_args()


def main() -> None:
    args = parse_arguments()
    print(
        f"{args.rows:,} × {args.features} on {args.device}, {torch.get_num_threads()} thread(s). "
        "Medians over the seeds on which both methods reached the target.\n\n"
        "| condition number | seeds | target error | Newton steps | Newton seconds | descent lr "
        "| descent steps | descent seconds | descent / Newton |"
    )
    print("| --- " * 9 + "|")
    for condition in args.conditions:
        problems = (
            simulate(args.rows, args.features, condition, seed, args.device)
            for seed in range(args.seeds)
        )
        print(table_row(condition, [race(p, args.max_steps) for p in problems]), flush=True)


if __name__ == "__main__":
    # The fits are stopped early on purpose.
    warnings.simplefilter("ignore", UserWarning)
    main()
