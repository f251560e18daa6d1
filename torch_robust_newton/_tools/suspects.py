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
