"""Missing cells, in each of their spellings: NaN, None, pandas.NA, NaT, and a mask."""

import math
from typing import Any

import numpy as np
from scipy import sparse


def with_nan(table: Any) -> Any:
    """`table` with NaN in its missing cells, and with times as numbers. It is not changed."""
    if hasattr(table, "isetitem"):  # a pandas DataFrame, whose column names must survive
        table = table.copy(deep=False)
        for place, dtype in enumerate(table.dtypes):
            if dtype.kind in "OMm":
                table.isetitem(place, with_nan(table.iloc[:, place].to_numpy()))
        return table
    if isinstance(table, list | tuple):
        has_masks = any(np.ma.isMaskedArray(row) for row in table)
        table = np.ma.array(table) if has_masks else np.array(table)
    if not isinstance(table, np.ndarray):
        return table
    if table.dtype.kind not in "OMm" and not np.ma.is_masked(table):
        return table
    present, cells = is_present(table), np.ma.getdata(table)
    return np.where(present, cells.astype(float) if cells.dtype.kind in "Mm" else cells, np.nan)


def time_units(table: Any) -> list[str]:
    """The dtypes of the columns of times, whose numbers mean nothing without them."""
    is_frame = hasattr(table, "isetitem")
    dtypes = table.dtypes if is_frame else [table.dtype] if isinstance(table, np.ndarray) else []
    return [str(dtype) for dtype in dtypes if dtype.kind in "Mm"]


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
