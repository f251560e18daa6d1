"""Missing targets, in whichever dtype they come."""

import math
from typing import Any

import numpy as np


def is_present(y: np.ndarray) -> np.ndarray:
    if y.dtype == object:
        return np.array([not _is_missing(value) for value in y], dtype=bool)
    return np.isfinite(y) if y.dtype.kind == "f" else np.ones(len(y), dtype=bool)


def _is_missing(value: Any) -> bool:
    try:
        return bool(value is None or value != value or value in (math.inf, -math.inf))
    except TypeError:  # pandas.NA has no truth value
        return True


def select(y: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """`y[rows]`, in the dtype that it would have had without the missing values."""
    return np.array(y[rows].tolist()) if y.dtype == object and not rows.all() else y[rows]
