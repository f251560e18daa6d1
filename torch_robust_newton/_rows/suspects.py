"""The table of suspects, in the one form in which reports, estimators and loss modules give it."""

import numpy as np

Suspects = dict[str, np.ndarray]


def ranked(
    row: np.ndarray,
    score: np.ndarray,
    weight: np.ndarray,
    reason: np.ndarray,
    column: np.ndarray,
    value: np.ndarray,
    expected: np.ndarray,
) -> Suspects:
    """These columns, with the highest `score` first."""
    table = {
        "row": row,
        "score": score,
        "weight": weight,
        "reason": reason,
        "column": column,
        "value": value,
        "expected": expected,
    }
    order = np.argsort(-score, kind="stable")
    return {name: values[order] for name, values in table.items()}


def most_suspect(tables: list[Suspects]) -> Suspects:
    """For several targets of the same rows: each row's entry for its most suspect one.

    A target that is missing counts only if all are.
    """
    if len(tables) == 1:
        return tables[0]
    by_row = [{name: part[t["row"].argsort()] for name, part in t.items()} for t in tables]
    stacked = {name: np.stack([table[name] for table in by_row]) for name in tables[0]}
    worst = np.where(stacked["reason"] == "missing", -1, stacked["score"]).argmax(axis=0)
    return ranked(**{name: part[worst, np.arange(len(worst))] for name, part in stacked.items()})
