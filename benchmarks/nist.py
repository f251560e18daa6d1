"""NIST's 27 reference curves, clean and with 15% bad rows, beside SciPy's `least_squares`.

The data in nist.json are from NIST's Statistical Reference Datasets, which are in the public
domain: https://www.itl.nist.gov/div898/strd/. SciPy's robust losses need the noise's standard
deviation, so they run twice: with their default of 1, and told the certified one.
"""

import argparse
import json
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import torch
from nist_models import MODELS
from scipy.optimize import least_squares

from torch_robust_newton import RobustNewton
from torch_robust_newton.estimators import Mean

TIGHT = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15, "max_nfev": 5000}


@dataclass
class Case:
    """A fit is right if its curve is within the noise of the curve at `reference`."""

    model: Callable
    x: np.ndarray
    y: np.ndarray
    noise: float
    start: np.ndarray
    reference: np.ndarray

    def residuals(self, b: np.ndarray) -> np.ndarray:
        return self.model(b, self.x, np) - self.y

    def is_right(self, b: np.ndarray) -> bool:
        gap = np.sqrt(np.mean((self.residuals(b) - self.residuals(self.reference)) ** 2))
        return bool(gap < max(self.noise, 1e-9 * np.ptp(self.y)))

    def has_four_digits(self, b: np.ndarray) -> bool:
        return bool(np.abs(b / self.reference - 1).max() <= 1e-4)


def clean_cases() -> Iterator[Case]:
    """Each problem from NIST's far start, then from its near one."""
    problems = json.loads(Path(__file__).with_name("nist.json").read_text())["nonlinear"]
    for name, model in MODELS.items():
        known = problems[name]
        x, y = np.array(known["x"]), np.log(known["y"]) if known["log_y"] else np.array(known["y"])
        for start in np.array(known["starts"], float):
            yield Case(model, x, y, known["residual_sd"], start, np.array(known["certified"]))


def spoiled(case: Case, rng: np.random.Generator, is_gross: bool) -> Case:
    """Bad rows are off by 10 to 100 times the noise, or by 30 to 100% of the target's range."""
    bad = rng.choice(len(case.y), max(1, round(0.15 * len(case.y))), replace=False)
    low, high = np.ptp(case.y) * np.array([0.3, 1]) if is_gross else case.noise * np.r_[10, 100]
    y = case.y.copy()
    y[bad] += rng.uniform(low, high, len(bad)) * rng.choice([-1, 1], len(bad))
    oracle = least_squares(
        lambda b: np.delete(case.residuals(b), bad), case.reference, method="lm", **TIGHT
    )
    return replace(case, y=y, reference=oracle.x)


def ours(case: Case, estimator: Mean | None) -> tuple[np.ndarray, bool]:
    """The parameters, and whether the user was told of any trouble."""
    b, x, y = (torch.tensor(values) for values in (case.start, case.x, case.y))
    optimizer = RobustNewton([b.requires_grad_()], estimator=estimator)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            optimizer.minimize(lambda: (case.model(b, x, torch) - y) ** 2)
        except ValueError:
            return case.start, True
    return b.detach().numpy(), any(issubclass(w.category, UserWarning) for w in caught)


def scipys(case: Case, loss: str, is_told: bool = False) -> tuple[np.ndarray, bool]:
    robust = {"loss": loss, "x_scale": "jac", "f_scale": case.noise if is_told else 1.0}
    options = {"method": "lm"} if loss == "linear" else robust
    try:
        result = least_squares(case.residuals, case.start, **options, **TIGHT)
    except ValueError:
        return case.start, True
    return result.x, not result.success


FITTERS = {
    "`RobustNewton`": partial(ours, estimator=None),
    "`RobustNewton`, `Mean()`": partial(ours, estimator=Mean()),
    "SciPy `lm`": partial(scipys, loss="linear"),
    "SciPy `soft_l1`": partial(scipys, loss="soft_l1"),
    "SciPy `soft_l1`, told the noise": partial(scipys, loss="soft_l1", is_told=True),
    "SciPy `cauchy`": partial(scipys, loss="cauchy"),
    "SciPy `cauchy`, told the noise": partial(scipys, loss="cauchy", is_told=True),
}


def measure(fit: Callable, cases: list[Case]) -> tuple[str, int, str]:
    """The wrong fits, with the silent ones in brackets; those with four digits; the median time."""
    wrong, silent, precise, seconds = 0, 0, 0, []
    for case in cases:
        clock = time.perf_counter()
        b, warned = fit(case)
        seconds.append(time.perf_counter() - clock)
        is_wrong = not case.is_right(b)
        wrong, silent = wrong + is_wrong, silent + (is_wrong and not warned)
        precise += case.has_four_digits(b)
    return f"{wrong} ({silent})", precise, f"{1e3 * np.median(seconds):.0f} ms"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    rng = np.random.default_rng(parser.parse_args().seed)
    warnings.simplefilter("ignore")
    clean = list(clean_cases())
    dirty = [spoiled(case, rng, draw >= 2) for case in clean[1::2] for draw in range(4)]
    print(
        f"| fitter | clean, of {len(clean)}: wrong (in silence) | four digits | time "
        f"| 15% bad, of {len(dirty)}: wrong (in silence) | time |\n" + "| --- " * 6 + "|"
    )
    for name, fit in FITTERS.items():
        wrong, _, seconds = measure(fit, dirty)
        print("|", " | ".join(map(str, (name, *measure(fit, clean), wrong, seconds))), "|")


if __name__ == "__main__":
    main()
