"""Turns DataFrames and other tables into arrays and tensors, with NaN for each missing cell."""

import math
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from .._tools.matrices import assemble

_ENCODE = (
    "Encode categories first: make_pipeline(make_column_transformer((OneHotEncoder(drop='first'), "
    "{names}), remainder='passthrough'), model)."
)


def with_nan(table: Any) -> Any:
    """`table` with NaN in its missing cells, and with times as numbers. It is not changed."""
    _check_numbers(table)
    if hasattr(table, "with_columns"):  # one of polars, where a null becomes NaN only among floats
        times = (table[name] for name, dtype in _dtypes(table) if dtype.is_temporal())
        return table.with_columns(column.to_physical().cast(float) for column in times)
    if hasattr(table, "isetitem"):  # a pandas DataFrame, whose column names must survive
        table = table.copy(deep=False)
        for place, dtype in enumerate(table.dtypes):
            if dtype.kind in "OMm":
                column = table.iloc[:, place]
                column = column.dt.tz_convert(None) if getattr(dtype, "tz", None) else column
                table.isetitem(place, with_nan(column.to_numpy()))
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
    if hasattr(table, "with_columns"):
        return [str(dtype) for dtype in table.dtypes if dtype.is_temporal()]
    is_frame = hasattr(table, "isetitem")
    dtypes = table.dtypes if is_frame else [table.dtype] if isinstance(table, np.ndarray) else []
    return [str(dtype) for dtype in dtypes if dtype.kind in "Mm"]


def check_time_units(table: Any, fitted: list[str] | None) -> None:
    if fitted and (units := time_units(table)) and units != fitted:
        raise ValueError(
            f"The times in X are {units}, but were {fitted} in fit. Convert them with astype."
        )


def category_warnings(table: Any) -> list[Warning]:
    """For the categories that look like numbers, and would be taken for amounts."""
    names = [name for name, dtype in _dtypes(table) if str(dtype).lower().startswith("categor")]
    message = f"{_listed(names)} holds categories, which were taken for numbers. {_ENCODE}"
    return [UserWarning(message.replace("{names}", repr(names)))] if names else []


def _check_numbers(table: Any) -> None:
    names = [name for name, dtype in _dtypes(table) if not _holds_numbers(table, name, dtype)]
    if names:
        message = f"{_listed(names)} holds text, and not numbers. {_ENCODE}"
        raise ValueError(message.replace("{names}", repr(names)))


def _holds_numbers(table: Any, name: Any, dtype: Any) -> bool:
    if not str(dtype).lower().startswith(("object", "str", "categor", "enum", "large_string")):
        return True
    cells = np.asarray(table[name].to_numpy(), dtype=object)
    try:
        np.array([cell for cell in cells.flat if isinstance(cell, str)], dtype=float)
    except ValueError:
        return False
    return True


def _dtypes(table: Any) -> list[tuple[Any, Any]]:
    is_frame = hasattr(table, "isetitem") or hasattr(table, "with_columns")
    return list(zip(table.columns, table.dtypes)) if is_frame else []


def _listed(names: list[Any]) -> str:
    return f"Column {names[0]}" if len(names) == 1 else f"Each of the columns {names}"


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


def to_array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().double().numpy()


def to_tensor(array: Any, like: Tensor) -> Tensor:
    if not sparse.issparse(array):
        return torch.as_tensor(array, dtype=like.dtype, device=like.device)
    array.sum_duplicates()  # in place, but a table's sparse rows are a copy
    lengths, columns = (
        torch.as_tensor(part, dtype=torch.int64, device=like.device)
        for part in (np.diff(array.indptr), array.indices)
    )
    return assemble(lengths, columns, to_tensor(array.data, like), array.shape[1])


def dense(cells: Any) -> np.ndarray:
    return cells.toarray() if sparse.issparse(cells) else cells
