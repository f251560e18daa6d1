"""Draw the six figures of Ioannou, Pydi and Loh (sections 5 and 6.2), and print their numbers.

Each curve is the median of ‖θ − θ*‖ over the seeds, and its band spans the middle half of them.
"""

import argparse
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import matplotlib.figure
import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from paper_problems import (
    MakeOptimizer,
    Problem,
    linear_huber,
    linear_pareto,
    logistic_huber,
    trace,
)
from torch import Tensor

from torch_robust_newton import Backtracking, RobustGradientDescent, RobustNewton, RobustNewtonCG
from torch_robust_newton.estimators import AgnosticMean, Mean, MedianOfMeans

NEWTON, CG, DESCENT = "robust Newton", "robust Newton-CG", "robust gradient descent"
OLS, PLAIN, PLUG_IN = "OLS", "plain Newton", "robust plug-in"
STYLES = {
    NEWTON: ("#0072B2", "-"),
    CG: ("#0072B2", "-"),
    DESCENT: ("#D55E00", "-."),
    OLS: ("#555555", "--"),
    PLAIN: ("#555555", "--"),
    PLUG_IN: ("#009E73", ":"),
}

# For each method, its errors: a row per seed and a column per step.
Curves = dict[str, np.ndarray]


def least_squares(problem: Problem, level: float) -> Tensor:
    return torch.linalg.lstsq(problem.X, problem.y[:, None]).solution[:, 0]


def plug_in(problem: Problem, contamination: float) -> Tensor:
    """Section 4.2: the normal equations, with robust means of x xᵀ and of x y."""
    X, mean = problem.X, AgnosticMean(contamination)
    return torch.linalg.solve(mean(X[:, :, None] * X[:, None, :]), mean(X * problem.y[:, None]))


@dataclass(frozen=True, kw_only=True)
class Experiment:
    """One figure, with a panel for each level: a contamination ε, or a noise scale σ."""

    name: str
    title: str
    problem: Callable[[float, int], Problem]
    levels: tuple[float, ...]
    is_heavy_tailed: bool = False
    # Every coordinate starts at `centre`, plus normal noise of size `spread`.
    centre: float = 0.0
    spread: float = 0.0
    slack: float
    descent_lr: float
    # Selects Algorithm 6 in place of Algorithm 3.
    finite_difference: float | None = None
    closed_forms: dict[str, Callable[[Problem, float], Tensor]] = field(default_factory=dict)
    steps: int = 20

    def label(self, level: float) -> str:
        return f"{'σ' if self.is_heavy_tailed else 'ε'} = {level:g}"


EXPERIMENTS = [
    Experiment(
        name="newton_linear_huber",
        title="Linear regression with outliers",
        problem=linear_huber,
        levels=(0.1, 0.2, 0.3),
        centre=0.4,
        spread=10,
        slack=1e-8,
        descent_lr=0.1,
        closed_forms={OLS: least_squares, PLUG_IN: plug_in},
        steps=40,
    ),
    # The paper gives neither the contaminations nor the start of its logistic figures.
    Experiment(
        name="newton_logistic_huber",
        title="Logistic regression with random labels",
        problem=logistic_huber,
        levels=(0.01, 0.1, 0.2),
        slack=1e-8,
        descent_lr=3,
    ),
    Experiment(
        name="newton_linear_pareto",
        title="Linear regression with Pareto noise, β = 1",
        problem=lambda scale, seed: linear_pareto(scale, 1, seed),
        levels=(0.5, 1, 1.5),
        is_heavy_tailed=True,
        centre=10,
        slack=1000,
        descent_lr=0.1,
        closed_forms={OLS: least_squares},
        steps=40,
    ),
    Experiment(
        name="cg_linear_huber",
        title="Conjugate gradients: linear regression with outliers",
        problem=linear_huber,
        levels=(0.01, 0.02),
        centre=1,
        spread=2,
        slack=1e-3,
        descent_lr=0.02,
        finite_difference=1e-9,
        closed_forms={OLS: least_squares},
    ),
    Experiment(
        name="cg_linear_pareto",
        title="Conjugate gradients: linear regression with Pareto noise, β = 0.7",
        problem=lambda scale, seed: linear_pareto(scale, 0.7, seed),
        levels=(0.25, 0.5),
        is_heavy_tailed=True,
        centre=1.5,
        spread=2,
        slack=1e-5,
        descent_lr=0.2,
        finite_difference=1e-10,
        closed_forms={OLS: least_squares},
    ),
    # Nor does it give this figure's finite difference, which is that of the other Huber problem.
    Experiment(
        name="cg_logistic_huber",
        title="Conjugate gradients: logistic regression with random labels",
        problem=logistic_huber,
        levels=(0.01, 0.1, 0.2),
        slack=1e-8,
        descent_lr=3,
        finite_difference=1e-9,
    ),
]


def optimizers(experiment: Experiment, level: float) -> dict[str, MakeOptimizer]:
    estimator = MedianOfMeans() if experiment.is_heavy_tailed else AgnosticMean(level)
    search = Backtracking(sufficient_decrease=0.01, shrink=0.5, slack=experiment.slack)
    options = {"estimator": estimator, "line_search": search}
    found: dict[str, MakeOptimizer] = {}
    if experiment.finite_difference is None:
        found[NEWTON] = partial(RobustNewton, **options)
    else:
        found[CG] = partial(
            RobustNewtonCG, **options, finite_difference=experiment.finite_difference
        )
    found[DESCENT] = partial(RobustGradientDescent, lr=experiment.descent_lr, estimator=estimator)
    if not experiment.closed_forms:  # a logistic fit has none, so its plain fit iterates too
        found[PLAIN] = partial(RobustNewton, estimator=Mean())
    return found


def measure(experiment: Experiment, level: float, seeds: int, steps: int, device: str) -> Curves:
    problems = [experiment.problem(level, seed).to(device) for seed in range(seeds)]
    starts = [problem.start(experiment.centre, experiment.spread) for problem in problems]
    curves = {
        name: [trace(problem, start, make, steps) for problem, start in zip(problems, starts)]
        for name, make in optimizers(experiment, level).items()
    }
    for name, solve in experiment.closed_forms.items():
        curves[name] = [
            [problem.error(solve(problem, level))] * (steps + 1) for problem in problems
        ]
    return {name: np.array(errors) for name, errors in curves.items()}


def draw(experiment: Experiment, panels: dict[float, Curves], path: Path) -> None:
    figure = matplotlib.figure.Figure(figsize=(8.4, 3.2), layout="constrained")
    row = figure.subplots(1, len(panels), sharey=True)
    for axes, (level, curves) in zip(row, panels.items()):
        draw_panel(axes, curves)
        axes.set_title(experiment.label(level), fontsize="medium")
    row[0].set_ylabel("error ‖θ − θ*‖")
    figure.suptitle(experiment.title)
    lines, names = row[0].get_legend_handles_labels()
    figure.legend(lines, names, loc="outside lower center", ncols=len(names), frameon=False)
    figure.savefig(path, dpi=90)


def draw_panel(axes: Axes, curves: Curves) -> None:
    for name, errors in curves.items():
        colour, dashes = STYLES[name]
        low, median, high = np.quantile(errors, [0.25, 0.5, 0.75], axis=0)
        axes.plot(median, color=colour, linestyle=dashes, label=name)
        axes.fill_between(range(len(median)), low, high, color=colour, alpha=0.15, linewidth=0)
    axes.set(xlabel="step", yscale="log", xmargin=0)
    axes.xaxis.set_major_locator(MaxNLocator(4, integer=True))
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)


def print_table(experiment: Experiment, panels: dict[float, Curves], steps: int) -> None:
    shown = sorted({min(step, steps) for step in (1, 5, 20, steps)})
    print(f"\n{experiment.title}: median error after {' / '.join(map(str, shown))} steps\n")
    print("| method |", " | ".join(map(experiment.label, panels)), "|")
    print("| --- " * (len(panels) + 1) + "|")
    for name in panels[experiment.levels[0]]:
        columns = [0] if name in experiment.closed_forms else shown
        medians = [np.median(curves[name][:, columns], axis=0) for curves in panels.values()]
        cells = [" / ".join(f"{error:.3g}" for error in errors) for errors in medians]
        print(f"| {name} |", " | ".join(cells), "|", flush=True)


def positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError("must be at least 1")
    return int(text)


def main(argv: list[str] | None = None) -> None:
    warnings.filterwarnings("ignore", "AgnosticMean drops")  # the paper uses it on labels too
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=positive, default=7, help="data sets per curve (7)")
    parser.add_argument("--steps", type=positive, help="steps per curve (20 or 40, by figure)")
    parser.add_argument("--out", type=Path, default="figures", metavar="DIR", help="(figures)")
    parser.add_argument("--device", default="cpu", help="a torch device with float64 (cpu)")
    args = parser.parse_args(argv)
    args.out.mkdir(parents=True, exist_ok=True)
    for experiment in EXPERIMENTS:
        steps = args.steps or experiment.steps
        panels = {
            level: measure(experiment, level, args.seeds, steps, args.device)
            for level in experiment.levels
        }
        draw(experiment, panels, args.out / f"{experiment.name}.png")
        print_table(experiment, panels, steps)
    print(f"\nSaved {len(EXPERIMENTS)} figures in {args.out}")


if __name__ == "__main__":
    torch.set_num_threads(1)  # the matrices are too small to gain from more
    main()
