"""The rows that a fit or a score is made from."""

import hashlib
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import torch
from scipy import sparse
from sklearn.utils import check_consistent_length, column_or_1d

from .._rows.suspects import REASONS, Suspects, in_row_order, ranked
from .._tools.ranks import Ranks
from .._tools.sample_weight import checked_mask, checked_weights
from ._cells import dense
from ._frames import with_nan
from ._missing import complete_rows, is_present, select


@dataclass(frozen=True)
class Table:
    """Complete rows. `X` is an array or a CSR matrix, and `weights` are positive if given.

    Attributes:
        rows: Which of the user's rows these are.
        missing: How many others lack a cell.
        class_weights: The factor for each label that `weights` include.
    """

    X: Any
    y: np.ndarray
    weights: np.ndarray | None
    trusted: np.ndarray | None
    rows: np.ndarray
    missing: int
    class_weights: np.ndarray | None = None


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


def check_some_complete(complete: np.ndarray) -> None:
    if not complete.any(axis=0).all():
        raise ValueError(
            "Every row has a NaN or infinite cell in X or y. Look for a column of missing "
            "values, and drop or impute it."
        )


def read_weights(sample_weight: Any, count: int) -> np.ndarray | None:
    like = torch.zeros((), dtype=torch.float64, device="cpu")
    if isinstance(sample_weight, Real):
        sample_weight = np.full(count, sample_weight)
    weights, total = checked_weights(with_nan(sample_weight), count, like, Ranks(None, like.device))
    return None if weights is None else weights.numpy() * total


def read_trusted(trusted: Any, count: int) -> np.ndarray | None:
    mask = checked_mask(trusted, count, torch.device("cpu"))
    return None if mask is None else mask.numpy()


def table_of(X: Any, y: np.ndarray, complete: np.ndarray, weights: Any, trusted: Any) -> Table:
    rows = complete if weights is None else complete & (weights > 0)
    if not rows.any():
        raise ValueError(
            "No row has all of its cells and a weight above zero. Give some rows both."
        )
    weights, trusted = (None if part is None else part[rows] for part in (weights, trusted))
    return Table(X[rows], select(y, rows), weights, trusted, rows, int((~complete).sum()))


def with_far_cells(table: Suspects, X: Any, at_fault: np.ndarray) -> Suspects:
    """The suspects of `X`, in which a row names the cell that puts its prediction in doubt."""
    table = in_row_order(table)
    for row in np.flatnonzero((at_fault >= 0) & ~np.isin(table["reason"], ["cell", "features"])):
        table["reason"][row], table["weight"][row] = "cell", 0
        table["column"][row], table["value"][row] = int(at_fault[row]), X[row, at_fault[row]]
        table["score"][row] = REASONS.index("cell") + table["score"][row] % 1
    return ranked(**table)


def with_missing_cells(table: Suspects, X: Any) -> Suspects:
    """The suspects of `X`, in which an incomplete row names its first missing cell."""
    places = np.flatnonzero(~complete_rows(X)[table["row"]])
    for place in places:
        cells = dense(X[[table["row"][place]]])[0]
        column = int(np.isfinite(cells).argmin())
        table["column"][place], table["value"][place] = column, cells[column]
    return table


def _is_no_number(label: Any) -> bool:
    return isinstance(label, str) or label is np.ma.masked


def row_keys(X: Any, y: np.ndarray | None = None) -> np.ndarray:
    """A number for each row, by which an equal one is known again."""
    y = y.astype(float) if y is not None and y.dtype.kind in "biuf" else y
    labels = [""] * X.shape[0] if y is None else y.tolist()
    texts = (dense(X[[row]]).tobytes() + repr(label).encode() for row, label in enumerate(labels))
    return np.array([hashlib.sha256(text).digest()[:8] for text in texts], dtype="S8")
