"""What each of the default's mechanisms is worth: the census with that one switched off.

Every fifth table is fitted untouched, and spoiled in one of the four ways. Simulations follow.
"""

import argparse
from contextlib import nullcontext
from unittest import mock

import census
import numpy as np
from problems import make

SEARCH = "_outliers.residuals.forward_search"
OFF = {
    "nothing": None,
    "the cell screen": ("_outliers.gaps._MIN_EVIDENCE", {"new": np.inf}),
    "leverage points": ("_outliers.leverage.SIGNIFICANT_NATS", {"new": np.inf}),
    "subpopulations": ("_outliers.leverage._MIN_ALIGNMENT", {"new": 2.0}),
    "the test of randomness": ("_outliers.distances._MIN_AUC", {"new": 2.0}),
    "Gaussian trimming": ("_outliers.residuals.stage._by_gaussian_errors", {"return_value": None}),
    "the test of predictability": (f"{SEARCH}._are_unpredictable", {"return_value": True}),
    "the gap": (f"{SEARCH}._is_balanced", {"return_value": True}),
    "the varying scale": (f"{SEARCH}.MIN_ROWS", {"new": 1e12}),
    "label noise": ("_outliers.detect.with_noise", {"new": lambda found, *_: found}),
    "codes amid the targets": (
        "_outliers.residuals.stage._without_missing_code",
        {"return_value": None},
    ),
}
SIMULATIONS = {
    "far rows": ("logistic", "far rows", 0.2),
    "flipped targets": ("linear", "flipped targets", 0.2),
    "flipped labels": ("logistic", "flipped targets", 0.05, "strong signal"),
    "zeros": ("linear", "zeros for missing targets", 0.3),
    "clean skewed noise": ("linear", "none", 0, "skewed noise"),
}


def switched_off(name: str) -> object:
    change = OFF[name]
    if change is None:
        return nullcontext()
    return mock.patch(f"torch_robust_newton.{change[0]}", **change[1])


def on_table(name: str, table: census.Table, kind: str) -> float:
    with switched_off(name):
        return census.measure(table, kind, has_peers=False)[0]


def on_simulation(name: str, case: tuple, seed: int) -> float:
    problem = make(*case, seed=seed)
    with switched_off(name):
        return problem.error(problem.fit()[0]) / problem.oracle_error()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(OFF))
    tables = census.catalogue("seen")[::5]
    print("| without | untouched, over 1.1 | spoiled, over 1.25 |", " | ".join(SIMULATIONS), "|")
    print("| --- " * (3 + len(SIMULATIONS)) + "|")
    for name in parser.parse_args().names:
        kinds = [("untouched", census.KINDS[1 + place % 4]) for place in range(len(tables))]
        jobs = [(name, table, kind) for table, pair in zip(tables, kinds) for kind in pair]
        clean, spoiled = census.for_each(on_table, jobs).reshape(-1, 2).T
        jobs = [(name, case, seed) for case in SIMULATIONS.values() for seed in range(9)]
        medians = np.median(census.for_each(on_simulation, jobs).reshape(-1, 9), axis=1)
        cells = f"{np.mean(clean > 1.1):.1%}", f"{np.mean(spoiled > 1.25):.1%}"
        print(f"| {name} |", " | ".join([*cells, *(f"{m:.1f}" for m in medians)]), "|", flush=True)


if __name__ == "__main__":
    main()
