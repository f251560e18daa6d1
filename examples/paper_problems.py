"""The simulated data of Ioannou, Pydi and Loh, sections 5 and 6.2, and the errors of fits to it."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from torch_robust_newton import RobustGradientDescent, RobustNewton, RobustNewtonCG

ROWS, FEATURES = 1000, 10
# The paper's finite differences, 1e-9 and 1e-10, vanish in float32.
DTYPE = torch.float64

MakeOptimizer = Callable[[list[Tensor]], RobustNewton | RobustNewtonCG | RobustGradientDescent]


@dataclass(frozen=True)
class Problem:
    """A regression without an intercept. `jitter` is a standard normal vector for random starts."""

    X: Tensor
    y: Tensor
    truth: Tensor
    jitter: Tensor
    is_logistic: bool = False

    def losses(self, theta: Tensor) -> Tensor:
        outputs = self.X @ theta
        if self.is_logistic:
            return F.binary_cross_entropy_with_logits(outputs, self.y, reduction="none")
        return (outputs - self.y).square() / 2

    def error(self, theta: Tensor) -> float:
        return float((theta.detach() - self.truth).norm())

    def start(self, centre: float, spread: float) -> Tensor:
        return centre + spread * self.jitter

    def to(self, device: str) -> "Problem":
        tensors = (self.X, self.y, self.truth, self.jitter)
        return Problem(*(tensor.to(device) for tensor in tensors), self.is_logistic)


def linear_huber(contamination: float, seed: int) -> Problem:
    """Noise of variance 0.1. An outlier has features p times as large, and a response of zero."""
    generator, X, truth, jitter = _draw(seed)
    y = X @ truth + 0.1**0.5 * torch.randn(ROWS, generator=generator, dtype=DTYPE)
    outliers = round(contamination * ROWS)
    X[:outliers] *= FEATURES
    y[:outliers] = 0
    return Problem(X, y, truth, jitter)


def logistic_huber(contamination: float, seed: int) -> Problem:
    """A share of the labels are coin tosses, so about half of that share change."""
    generator, X, truth, jitter = _draw(seed)
    chances = torch.sigmoid(X @ truth)
    chances[: round(contamination * ROWS)] = 0.5
    return Problem(X, torch.bernoulli(chances, generator=generator), truth, jitter, True)


def linear_pareto(scale: float, tail: float, seed: int) -> Problem:
    """Pareto noise. With a tail index of at most 1 it has no mean, so a random sign centres it."""
    generator, X, truth, jitter = _draw(seed)
    sizes, signs = torch.rand(2, ROWS, generator=generator, dtype=DTYPE)
    noise = scale * (1 - sizes) ** (-1 / tail) * (signs - 0.5).sign()
    return Problem(X, X @ truth + noise, truth, jitter)


def trace(problem: Problem, start: Tensor, make: MakeOptimizer, steps: int) -> list[float]:
    """The error ‖θ − θ*‖ at the start and after each step."""
    theta = start.clone().requires_grad_()
    optimizer, errors = make([theta]), [problem.error(theta)]
    optimizer.register_step_post_hook(lambda *_: errors.append(problem.error(theta)))
    optimizer.minimize(lambda: problem.losses(theta), max_steps=steps)
    # `minimize` stops once steps no longer move θ, so the last error stands for the rest.
    return errors + errors[-1:] * (steps + 1 - len(errors))


def _draw(seed: int) -> tuple[torch.Generator, Tensor, Tensor, Tensor]:
    # Always on the CPU, so that a seed gives the same data for every device.
    generator = torch.Generator().manual_seed(seed)
    X = torch.randn(ROWS, FEATURES, generator=generator, dtype=DTYPE)
    jitter = torch.randn(FEATURES, generator=generator, dtype=DTYPE)
    return generator, X, torch.full_like(jitter, FEATURES**-0.5), jitter
