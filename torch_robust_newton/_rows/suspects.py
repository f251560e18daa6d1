"""The table of suspects, in the one form in which reports, estimators and loss modules give it."""

import numpy as np

Suspects = dict[str, np.ndarray]
# From the least suspect to the most. Each adds its position to a row's score.
REASONS = "", "target", "features", "cell", "missing"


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


def in_row_order(table: Suspects) -> Suspects:
    order = table["row"].argsort()
    return {name: part[order] for name, part in table.items()}


def unjudged(expected: np.ndarray) -> Suspects:
    """For rows that all lack a cell."""
    count, grade = len(expected), len(REASONS) - 1
    parts = float(grade), 0.0, REASONS[grade], None, np.nan
    score, weight, reason, column, value = (np.full(count, part) for part in parts)
    return ranked(np.arange(count), score, weight, reason.astype("U8"), column, value, expected)


def most_suspect(tables: list[Suspects]) -> Suspects:
    """For several targets of the same rows: each row's entry for its most suspect one.

    A target that is missing counts only if all are.
    """
    if len(tables) == 1:
        return tables[0]
    by_row = [in_row_order(table) for table in tables]
    stacked = {name: np.stack([table[name] for table in by_row]) for name in tables[0]}
    worst = np.where(stacked["reason"] == "missing", -1, stacked["score"]).argmax(axis=0)
    return ranked(**{name: part[worst, np.arange(len(worst))] for name, part in stacked.items()})
