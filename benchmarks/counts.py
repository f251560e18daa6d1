"""What a small fit would cost a GPU: the operations that it launches, and the reads by the host.

Both are counted on the CPU. A view launches nothing. A read is any call after which the host must
wait for the device, such as `item`, `tolist`, `bool` or `nonzero`.
"""

import warnings
from collections.abc import Callable
from typing import Any

import torch
from problems import LOSSES, make
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from torch_robust_newton import RobustNewton
from torch_robust_newton.estimators import AgnosticMean, Mean, MedianOfMeans, SpectralFilter

ESTIMATORS = {
    "default": None,
    "Mean": Mean(),
    "AgnosticMean": AgnosticMean(0.1),
    "MedianOfMeans": MedianOfMeans(),
    "SpectralFilter": SpectralFilter(0.1),
}
READS = {"item", "tolist", "__bool__", "__float__", "__int__", "__index__", "equal", "nonzero"}
READS |= {"unique", "bincount", "cpu", "linalg_eigh", "linalg_svd", "linalg_solve"}
READS |= {"masked_select", "linalg_eigvalsh"}
BATCHES, BATCH_ROWS = 100, 256


class Operations(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.count += not func.is_view
        return func(*args, **(kwargs or {}))


class Reads(TorchFunctionMode):
    count = 0

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        by_mask = name == "__getitem__" and getattr(args[1], "dtype", None) == torch.bool
        self.count += name in READS or by_mask
        return func(*args, **(kwargs or {}))


def counted(run: Callable[[], object], steps: int = 1) -> str:
    cells = []
    for counter in Operations(), Reads():
        with counter:
            run()
        cells.append(f"{counter.count / steps:,.0f}")
    return " / ".join(cells)


def fit(family: str, estimator: object) -> Callable[[], object]:
    problem = make(family, "far rows", 0.1, n=1000, p=10)
    X, y = torch.tensor(problem.X), torch.tensor(problem.y)

    def run() -> None:
        torch.manual_seed(0)
        model = torch.nn.Linear(10, 1).double()
        optimizer = RobustNewton(model.parameters(), estimator=estimator)
        optimizer.minimize(lambda: LOSSES[family](model(X)[:, 0], y))

    return run


def epoch(estimator: object) -> Callable[[], object]:
    torch.manual_seed(0)
    X = torch.randn(BATCHES, BATCH_ROWS, 20)
    batches = list(zip(X, (X.sum(dim=2) / 2).sigmoid().bernoulli()))

    def run() -> None:
        torch.manual_seed(0)
        model = torch.nn.Linear(20, 1)
        optimizer = RobustNewton(model.parameters(), estimator=estimator)
        for batch in batches:
            optimizer.step(lambda X, y: LOSSES["logistic"](model(X)[:, 0], y), data=batch)

    return run


def main() -> None:
    warnings.simplefilter("ignore")
    print("| operations / reads | a linear fit | a logistic fit | a step on a new batch |")
    print("| --- " * 4 + "|")
    for name, estimator in ESTIMATORS.items():
        fits = [counted(fit(family, estimator)) for family in ("linear", "logistic")]
        print(f"| {name} |", " | ".join([*fits, counted(epoch(estimator), BATCHES)]), "|")


if __name__ == "__main__":
    main()
