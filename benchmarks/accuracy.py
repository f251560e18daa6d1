"""Each fitter's error over that of an oracle, which fits the clean rows by maximum likelihood."""

import argparse
import warnings

import numpy as np
import statsmodels.api as sm
import torch
from problems import Problem, make
from sklearn.linear_model import HuberRegressor, RANSACRegressor

CASES = [
    ("linear", "none", 0, "gaussian"),
    ("linear", "none", 0, "rare categories"),
    ("linear", "none", 0, "skewed features"),
    ("linear", "none", 0, "heavy tails"),
    ("linear", "far rows", 0.3, "gaussian"),
    ("linear", "far rows", 0.1, "skewed features"),
    ("linear", "shifted targets", 0.3, "gaussian"),
    ("linear", "shifted targets", 0.2, "rare categories"),
    ("linear", "slightly shifted targets", 0.2, "gaussian"),
    ("linear", "flipped targets", 0.2, "gaussian"),
    ("linear", "shuffled targets", 0.2, "gaussian"),
    ("linear", "zeros for missing targets", 0.3, "gaussian"),
    ("linear", "-999 for missing cells", 0.15, "gaussian"),
    ("linear", "one row repeated", 0.25, "gaussian"),
    ("linear", "a tight clump", 0.25, "gaussian"),
    ("logistic", "none", 0, "gaussian"),
    ("logistic", "none", 0, "rare class"),
    ("logistic", "far rows", 0.3, "gaussian"),
    ("logistic", "features in other units", 0.2, "gaussian"),
    ("logistic", "-999 for missing cells", 0.15, "gaussian"),
    ("logistic", "a tight clump", 0.1, "gaussian"),
    ("logistic", "flipped targets", 0.05, "strong signal"),
    ("logistic", "flipped targets", 0.1, "gaussian"),
    ("poisson", "none", 0, "gaussian"),
    ("poisson", "none", 0, "overdispersed"),
    ("poisson", "far rows", 0.3, "gaussian"),
    ("poisson", "targets in other units", 0.1, "gaussian"),
    ("poisson", "shifted targets", 0.05, "low counts"),
    ("poisson", "zeros for missing targets", 0.2, "gaussian"),
]
PEERS = ("plain fit", "HuberRegressor", "RANSACRegressor", "RLM (Tukey)")


def peer_fits(problem: Problem) -> list[np.ndarray]:
    """Neither library has a robust fit for labels or counts."""
    X, y, fits = problem.X, problem.y, [problem.maximum_likelihood()]
    if problem.family == "linear":
        for model in (
            HuberRegressor().fit(X, y),
            RANSACRegressor(random_state=0).fit(X, y).estimator_,
        ):
            fits.append(np.r_[model.coef_, model.intercept_])
        design = sm.add_constant(X, prepend=False)
        fits.append(sm.RLM(y, design, M=sm.robust.norms.TukeyBiweight()).fit().params)
    return fits


def describe(family: str, corruption: str, share: float, kind: str) -> str:
    data = family if kind == "gaussian" else f"{family}, {kind}"
    return f"{data} | {f'{share:.0%} {corruption}' if share else 'none'}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--device", default="cpu")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    print("| data | bad rows | RobustNewton | its worst seed |", " | ".join(PEERS), "|")
    print("| --- " * (4 + len(PEERS)) + "|")
    for case in CASES:
        ratios = []
        for seed in range(args.seeds):
            problem = make(*case, seed=seed)
            fits = [problem.fit(dtype=torch.float64, device=args.device)[0], *peer_fits(problem)]
            ratios.append(np.array([problem.error(fit) for fit in fits]) / problem.oracle_error())
        ours, *peers = np.median(ratios, axis=0)
        cells = [
            f"{v:.2f}" if v < 10 else f"{v:.0f}" for v in (ours, np.max(ratios, axis=0)[0], *peers)
        ]
        cells += ["–"] * (len(PEERS) - len(peers))
        print(f"| {describe(*case)} |", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
