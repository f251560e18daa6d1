"""Regression problems with a known truth, spoiled in ways that real tables are."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import statsmodels.api as sm
import torch
import torch.nn.functional as F
from scipy.special import expit

from torch_robust_newton import Report, RobustNewton

NOISE = 0.3
LOSSES = {
    "linear": lambda z, y: F.mse_loss(z, y, reduction="none"),
    "logistic": lambda z, y: F.binary_cross_entropy_with_logits(z, y, reduction="none"),
    "poisson": lambda z, y: F.poisson_nll_loss(z, y, reduction="none"),
}
FAMILIES = {
    "linear": sm.families.Gaussian,
    "logistic": sm.families.Binomial,
    "poisson": sm.families.Poisson,
}


@dataclass
class Problem:
    family: str
    X: np.ndarray
    y: np.ndarray
    truth: np.ndarray  # the slopes, then the intercept
    bad: np.ndarray
    clean_X: np.ndarray

    def error(self, theta: np.ndarray) -> float:
        """The RMS error of the linear predictor on clean features, which has no units."""
        gap = sm.add_constant(self.clean_X, prepend=False) @ (theta - self.truth)
        return float(np.sqrt(np.mean(gap**2)))

    def maximum_likelihood(self, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        design = sm.add_constant(self.X[rows], prepend=False)
        return sm.GLM(self.y[rows], design, FAMILIES[self.family]()).fit(tol=1e-12).params

    def oracle_error(self) -> float:
        return self.error(self.maximum_likelihood(~self.bad))

    def fit(
        self,
        optimizer: Callable = RobustNewton,
        dtype: torch.dtype = torch.float64,
        device: str = "cpu",
        **options: object,
    ) -> tuple[np.ndarray, Report]:
        """Fit as a user would, with an nn.Linear and a closure."""
        X, y = (torch.as_tensor(a, dtype=dtype, device=device) for a in (self.X, self.y))
        model = torch.nn.Linear(X.shape[1], 1, dtype=dtype, device=device)
        loss = LOSSES[self.family]
        report = optimizer(model.parameters(), **options).minimize(lambda: loss(model(X)[:, 0], y))
        return torch.cat([model.weight[0], model.bias]).detach().cpu().double().numpy(), report


def make(
    family: str,
    corruption: str = "none",
    share: float = 0.0,
    kind: str = "gaussian",
    seed: int = 0,
    n: int = 1000,
    p: int = 10,
) -> Problem:
    """Clean data of some `kind`, with a `share` of the rows spoiled by a `corruption`."""
    rng = np.random.default_rng(seed)
    X, slopes, intercept = _features(rng, family, kind, n, p)
    y = _targets(rng, family, kind, X @ slopes + intercept)
    bad = rng.permutation(n) < round(share * n)
    problem = Problem(family, X.copy(), y, np.r_[slopes, intercept], bad, X)
    if bad.any():
        problem.X[bad], y[bad] = _spoil(rng, corruption, family, X[bad], y[bad], slopes)
    return problem


def _features(
    rng: np.random.Generator, family: str, kind: str, n: int, p: int
) -> tuple[np.ndarray, np.ndarray, float]:
    X, intercept = rng.normal(size=(n, p)), float(family == "poisson")
    slopes = np.full(p, {"linear": 1, "logistic": 2, "poisson": 0.5}[family] / p**0.5)
    match kind:
        case "skewed features":
            X, slopes = np.exp(X), slopes / 2 * (-1) ** np.arange(p)
        case "rare categories":
            X[:, -3:], slopes[-3:] = rng.random((n, 3)) < 0.02, 5 if family == "linear" else 1
        case "rare class":
            slopes, intercept = slopes / 2, -4.3
        case "strong signal":
            slopes = 3 * slopes
        case "low counts" | "rare counts":
            intercept = -2.0 if kind == "low counts" else -4.0
        case "gaussian" | "heavy tails" | "skewed noise" | "overdispersed":
            pass
        case _:
            raise ValueError(f"unknown kind {kind!r}")
    return X, slopes, intercept


def _targets(rng: np.random.Generator, family: str, kind: str, z: np.ndarray) -> np.ndarray:
    n = len(z)
    if kind == "skewed noise":
        return z + NOISE * (rng.lognormal(size=n) - np.exp(0.5))
    if family == "linear":
        return z + NOISE * (rng.standard_t(2, n) if kind == "heavy tails" else rng.normal(size=n))
    if family == "logistic":
        return (rng.random(n) < expit(z)).astype(float)
    frailty = rng.gamma(2, 0.5, n) if kind == "overdispersed" else 1
    return rng.poisson(np.exp(z) * frailty).astype(float)


def _spoil(
    rng: np.random.Generator,
    corruption: str,
    family: str,
    X: np.ndarray,
    y: np.ndarray,
    slopes: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    k, p = X.shape
    match corruption:
        case "far rows":  # the paper's outliers
            X = 10 * rng.normal(size=(k, p))
            y = X @ slopes < 0 if family == "logistic" else 0 * y
        case "shifted targets":
            y = y + (10 * NOISE if family == "linear" else 50)
        case "slightly shifted targets":
            y = y + 5 * NOISE
        case "flipped targets":
            y = 1 - y if family == "logistic" else -y
        case "shuffled targets":
            y = rng.permutation(y)
        case "zeros for missing targets":
            y = 0 * y
        case "targets in other units":
            y = 100 * y
        case "features in other units":
            X = 10 * X
        case "-999 for missing cells":
            X[np.arange(k), rng.integers(0, 2, k)] = -999
        case "one row repeated":
            X, y = X[:1], y[:1] + 4
        case "a tight clump" if family == "logistic":
            X, y = 2.5 * slopes + 0.1 * rng.normal(size=(k, p)), 0 * y
        case "a tight clump":
            side = rng.normal(size=p)
            side -= slopes * (side @ slopes) / (slopes @ slopes)
            X = 4 * side / np.linalg.norm(side) + 0.2 * rng.normal(size=(k, p))
            y = 3 + 0.1 * rng.normal(size=k)
        case _:
            raise ValueError(f"unknown corruption {corruption!r}")
    return X, y
