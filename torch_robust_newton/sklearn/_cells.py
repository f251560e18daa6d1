"""The columns for which a fit set rows aside, and what becomes of such cells in new rows."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._cells.gaps import CellLimits
from .._rows.suspects import Suspects

# The summary names this many of a column's bad values.
_MAX_NAMED_VALUES = 3
# A new good row may exceed the kept range by about the span of so many of its outermost cells.
_TAIL_CELLS = 20


class Range(NamedTuple):
    """What the kept rows hold in one `column`. A side on which none was set aside is infinite.

    A cell beyond a `limit` counts as missing, and becomes the `mean`. Another one beyond `lowest`
    or `highest`, which allow for the tail to go on a little, becomes the `least` or the `most`.
    """

    column: int
    low_limit: float
    lowest: float
    least: float
    mean: float
    most: float
    highest: float
    high_limit: float

    @property
    def has_limit(self) -> bool:
        return self.low_limit > -np.inf or self.high_limit < np.inf


def kept_ranges(X: Any, suspects: Suspects, limits: CellLimits | None) -> list[Range]:
    """`suspects` are those of the rows of `X`."""
    kept = np.sort(suspects["row"][suspects["reason"] == ""])
    has_cell, ranges = np.isin(suspects["reason"], ["cell", "features"]), []
    aside = suspects["row"][has_cell]
    columns = set(suspects["column"][has_cell])
    if limits is not None and has_cell.any():  # a row names only the first of its bad cells
        columns.update((limits.low.isfinite() | limits.high.isfinite()).nonzero()[:, 0].tolist())
    for column in sorted(columns) if len(kept) else ():
        cells = dense(X[:, [column]])[:, 0]
        good, bad = cells[kept], cells[aside]
        low, high = (limits.low[column], limits.high[column]) if limits else (-np.inf, np.inf)
        below = [-value for value in _upper_side(-good, -bad, -float(low))]
        above = _upper_side(good, bad, float(high))
        ranges.append(Range(int(column), *[*below[::-1], float(good.mean()), *above]))
    return ranges


def _upper_side(good: np.ndarray, bad: np.ndarray, limit: float) -> list[float]:
    """`most`, `highest` and `high_limit`."""
    most = float(good.max())
    if bad.max() <= most:
        return [np.inf] * 3
    limit = limit if most < limit else np.inf  # a trusted row may lie beyond it
    inner = max(len(good) - _TAIL_CELLS, 0)
    return [most, min(2 * most - float(np.partition(good, inner)[inner]), limit), limit]


def mended(X: Any, ranges: Sequence[Range]) -> tuple[np.ndarray, np.ndarray, list[int]]:
    """The rows with a cell out of range, their features within range, and the columns at fault."""
    columns = [each.column for each in ranges]
    fields = np.reshape(ranges, (-1, len(Range._fields))).T
    _, low, lowest, least, mean, most, highest, high = fields
    cells = dense(X[:, columns])
    is_out = ((cells < lowest) | (cells > highest)) & np.isfinite(cells)
    rows = np.flatnonzero(is_out.any(axis=1))
    features, cells = dense(X[rows]), cells[rows]
    within = np.where((cells < low) | (cells > high), mean, cells.clip(least, most))
    features[:, columns] = np.where(is_out[rows], within, cells)
    return rows, features, [column for column, has in zip(columns, is_out.any(axis=0)) if has]


def describe_cells(
    X: Any, ranges: Sequence[Range], rows: np.ndarray, names: Sequence[str]
) -> list[str]:
    """A sentence for each side of a column on which these `rows` of `X` have bad cells."""
    sentences = []
    for each in ranges:
        cells = dense(X[:, [each.column]])[rows, 0]
        sides = [
            (cells[cells < each.low_limit], "smallest", each.least),
            (cells[cells > each.high_limit], "largest", each.most),
        ]
        for bad, word, edge in sides:
            if len(bad):
                where = f"in {len(bad):,} row{'s' if len(bad) > 1 else ''}"
                name = names[each.column]
                sentences.append(
                    f"{name} is {_values(bad)} {where}; the next {word} is {edge:.8g}."
                )
    return sentences


def _values(cells: np.ndarray) -> str:
    texts = [f"{value:.8g}" for value in np.unique(cells)]
    return " or ".join(texts) if len(texts) <= _MAX_NAMED_VALUES else f"{texts[0]} to {texts[-1]}"


def spreads_of(X: Any) -> np.ndarray:
    """Each column's root mean square around its median, without ties, so an indicator's is 1."""
    if not sparse.issparse(X):
        offsets = X - np.quantile(X, 0.5, axis=0, method="lower")
        squares, counts = np.square(offsets).sum(axis=0), (offsets != 0).sum(axis=0)
        return np.sqrt(np.where(counts > 0, squares / counts.clip(1), 1))
    X = sparse.csc_array(X)
    squares, counts = X.multiply(X).sum(axis=0), (X != 0).sum(axis=0)
    spreads = np.sqrt(np.where(counts > 0, squares / counts.clip(1), 1))
    full = np.flatnonzero(2 * counts >= X.shape[0])  # the others have a median of zero
    spreads[full] = spreads_of(X[:, full].toarray())
    return spreads


def dense(cells: Any) -> np.ndarray:
    return cells.toarray() if sparse.issparse(cells) else cells
