"""The rows that a fit or a score is made from."""

import hashlib
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import torch
from scipy import sparse
from sklearn.utils import check_consistent_length, column_or_1d

from .._outliers.suspects import REASONS, Suspects
from .._tools.checks import checked_mask, checked_weights
from .._tools.matrices import valid_rows
from .._tools.ranks import Ranks, Rows
from ._frames import complete_rows, dense, is_present, select, to_tensor, with_nan

_HOST = torch.zeros((), dtype=torch.float64, device="cpu")


@dataclass(frozen=True)
class Table:
    """Complete rows. `X` is an array or a CSR matrix, and `weights` are positive if given.

    Attributes:
        rows: Which of the user's rows these are.
        missing: How many others lack a cell.
    """

    X: Any
    y: np.ndarray
    weights: np.ndarray | None
    trusted: np.ndarray | None
    rows: np.ndarray
    missing: int


def read_target(y: Any, X: Any, has_columns: bool) -> tuple[np.ndarray, np.ndarray]:
    """`y` as a vector, or as a matrix if it `has_columns`. For each column, the complete rows."""
    if sparse.issparse(y):
        raise TypeError("y must be dense, unlike X. Pass y.toarray().")
    if isinstance(y, list | tuple) and any(_is_no_number(label) for label in y):
        y = np.array(y, dtype=object)  # or NumPy would turn a NaN into the label "nan"
    masks = np.ma.getmask(y) if np.ma.isMaskedArray(y) else False
    shape = np.asarray(y).shape
    is_matrix = has_columns and len(shape) == 2 and shape[1] > 1
    y = np.asarray(y) if is_matrix else column_or_1d(y, warn=True)
    check_consistent_length(X, y)
    present = is_present(y) & ~np.broadcast_to(masks, shape).reshape(y.shape)
    return y, complete_rows(X)[:, None] & present.reshape(len(y), -1)


def check_enough_complete(complete: np.ndarray, needed: int = 1) -> None:
    """So many rows are `needed`, unless that is over a quarter of all."""
    if (count := complete.sum(axis=0).min()) < min(needed, len(complete) / 4):
        rows = f"All but {count} of the {len(complete):,} rows have" if count else "Every row has"
        raise ValueError(
            f"{rows} a NaN or infinite cell in X or y. Look for a column of missing values and "
            "drop it, or impute the cells, as with a SimpleImputer in a Pipeline."
        )


def read_weights(sample_weight: Any, count: int) -> np.ndarray | None:
    if isinstance(sample_weight, Real):
        sample_weight = np.full(count, sample_weight)
    weights, total = checked_weights(with_nan(sample_weight), count, _HOST)
    return None if weights is None else weights.numpy() * total


def read_trusted(trusted: Any, count: int) -> np.ndarray | None:
    mask = checked_mask(trusted, count, _HOST.device)
    return None if mask is None else mask.numpy()


def table_of(X: Any, y: np.ndarray, complete: np.ndarray, weights: Any, trusted: Any) -> Table:
    rows = complete.copy() if weights is None else complete & (weights > 0)
    if not rows.any():
        raise ValueError(
            "No row has all of its cells and a weight above zero. Give some rows both, or if their "
            "cells are enormous, rescale the data."
        )
    is_whole = rows.all() and not sparse.issparse(X) and X.flags.writeable and X.flags.c_contiguous
    weights, trusted = (None if part is None else part[rows] for part in (weights, trusted))
    cells = X if is_whole else X[rows]
    return Table(cells, select(y, rows), weights, trusted, rows, int((~complete).sum()))


def without_enormous_cells(table: Table) -> Table:
    """Less the rows with a fill value such as 1e30. `y` must be numbers."""
    everyone = Rows(len(table.y), Ranks(None, _HOST.device))
    has_cells, has_target = (
        valid_rows(to_tensor(part, _HOST), everyone) for part in (table.X, table.y)
    )
    part = table_of(
        table.X, table.y, (has_cells & has_target).numpy(), table.weights, table.trusted
    )
    rows = table.rows.copy()
    rows[table.rows] = part.rows
    return replace(part, rows=rows, missing=table.missing + part.missing)


def most_suspect(tables: list[Suspects]) -> Suspects:
    """For several targets of the same rows: each row's entry for its most suspect one.

    A target that is missing counts only if all are.
    """
    if len(tables) == 1:
        return tables[0]
    stacked = {name: np.stack([table[name] for table in tables]) for name in tables[0]}
    worst = np.where(stacked["reason"] == "missing", -1, stacked["score"]).argmax(axis=0)
    return {name: part[worst, np.arange(len(worst))] for name, part in stacked.items()}


def blame_cells(table: Suspects, X: Any, at_fault: np.ndarray) -> None:
    """Have a row name the cell that puts its prediction in doubt, if it is `at_fault`."""
    for row in np.flatnonzero((at_fault >= 0) & ~np.isin(table["reason"], ["cell", "features"])):
        table["reason"][row], table["weight"][row] = "cell", 0
        table["column"][row], table["value"][row] = int(at_fault[row]), X[row, at_fault[row]]
        table["score"][row] = REASONS.index("cell") + table["score"][row] % 1


def name_missing_cells(table: Suspects, X: Any) -> None:
    """Have an incomplete row name its first."""
    for row in np.flatnonzero(table["reason"] == "missing"):
        cells = dense(X[[row]])[0]
        for column in np.flatnonzero(~np.isfinite(cells))[:1].tolist():
            table["column"][row], table["value"][row] = column, cells[column]


def _is_no_number(label: Any) -> bool:
    return isinstance(label, str) or label is np.ma.masked


def row_keys(X: Any, y: np.ndarray | None = None) -> np.ndarray:
    """A number for each row, by which an equal one is known again."""
    y = y.astype(float) if y is not None and y.dtype.kind in "biuf" else y
    labels = [""] * X.shape[0] if y is None else y.tolist()
    texts = (dense(X[[row]]).tobytes() + repr(label).encode() for row, label in enumerate(labels))
    return np.array([hashlib.sha256(text).digest()[:8] for text in texts], dtype="S8")
