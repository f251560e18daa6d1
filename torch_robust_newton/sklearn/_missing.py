"""Missing cells, in each of their spellings: NaN, None, pandas.NA, NaT, and a mask."""

import math
from typing import Any

import numpy as np
from scipy import sparse


def is_present(values: np.ndarray) -> np.ndarray:
    cells, unmasked = np.ma.getdata(values), ~np.ma.getmaskarray(values)
    if cells.dtype == object:
        return unmasked & ~np.vectorize(_is_missing, otypes=[bool])(cells)
    return unmasked & np.isfinite(cells) if cells.dtype.kind in "fMm" else unmasked


def complete_rows(X: Any) -> np.ndarray:
    """Which rows of an array, or of a CSR matrix, have only finite cells."""
    if not sparse.issparse(X):
        return np.isfinite(X).all(axis=1)
    complete = np.ones(X.shape[0], dtype=bool)
    complete[X.indptr.searchsorted(np.flatnonzero(~np.isfinite(X.data)), side="right") - 1] = False
    return complete


def select(y: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """`y[rows]`, in the dtype that it would have had without the missing values."""
    return np.array(y[rows].tolist()) if y.dtype == object and not rows.all() else y[rows]


def _is_missing(value: Any) -> bool:
    if value is None or value is np.ma.masked:
        return True
    try:
        return bool(value != value or value in (math.inf, -math.inf))
    except TypeError:  # pandas.NA has no truth value
        return True
