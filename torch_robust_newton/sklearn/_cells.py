"""What a fit has seen in each column, and so what becomes of the cells of new rows."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._outliers.gaps import CellLimits
from .._outliers.standards import MAX_HELD_CELLS
from .._outliers.suspects import Suspects
from ._frames import dense

# The summary names this many of a column's bad values, or else those that recur this often.
_MAX_NAMED_VALUES = 3
_MIN_REPEATS = 4
# A stand-in that moves an output by under this share of its range is not worth a warning.
_SLIGHT = 0.25

# Coefficients (outputs, columns), and intercepts.
Formula = tuple[np.ndarray, np.ndarray]


class Seen(NamedTuple):
    """Of the rows that a fit has kept. Pairs are for the lower and the upper side.

    Attributes:
        limits: For each column. A cell beyond one is like those for which rows were set aside.
        stand_ins: What it counts as: the `mean` after a bad cell, and the edge after a long tail.
        reach: The range of each of the model's outputs.
        ceiling: The largest output that is predicted.
    """

    mean: np.ndarray
    limits: np.ndarray
    stand_ins: np.ndarray
    reach: np.ndarray
    ceiling: float = np.inf

    @classmethod
    def of(cls, X: Any, suspects: Suspects, cells: CellLimits | None, formula: Formula) -> "Seen":
        """The `suspects` are those of the rows of `X`, in their order."""
        kept = suspects["weight"] >= min(0.5, suspects["weight"].max())
        outputs = (X @ formula[0].T + formula[1])[kept]
        reach = np.stack([outputs.min(axis=0), outputs.max(axis=0)])
        seen = cls.of_format_4([], X.shape[1])._replace(mean=kept / kept.sum() @ X, reach=reach)
        blamed = np.where(suspects["reason"] == "features", suspects["column"], -1).astype(int)
        blamed[~kept] = np.maximum(blamed[~kept], seen.predicted(X[~kept], formula)[1])
        screened = (
            seen.limits.copy() if cells is None else np.stack([cells.low.cpu(), cells.high.cpu()])
        )
        columns = np.union1d(blamed[blamed >= 0], np.isfinite(screened).nonzero()[1])
        table = X[:, columns]
        good, bad, blamed = table[kept], dense(table[~kept]), blamed[~kept]
        edges = dense(good.min(axis=0)).ravel(), dense(good.max(axis=0)).ravel()
        for column, cells_aside, *ends in zip(columns, bad.T, *edges):
            values = cells_aside[blamed == column]
            for side, sign in enumerate((-1, 1)):
                edge, limit = sign * ends[side], sign * screened[side, column]
                far = sign * values[sign * values > edge]
                is_code = limit < np.inf or not len(far)
                # A trusted row may lie beyond the screen's limit.
                limit = max(limit, edge) if is_code else (edge + np.median(far)) / 2
                seen.limits[side, column] = sign * limit
                seen.stand_ins[side, column] = seen.mean[column] if is_code else sign * edge
        return seen

    def for_counts(self, missed: np.ndarray) -> "Seen":
        """Held at twice the largest mean, if the `missed` outputs show it to fail out of reach."""
        (least,), (most,) = self.reach
        fails = ((missed < least) | (missed > most)).any()
        return self._replace(ceiling=float(most + np.log(2))) if fails else self

    @classmethod
    def of_format_4(cls, ranges: list[tuple], width: int) -> "Seen":
        """Earlier pickles hold only the columns for which rows were set aside."""
        unbounded = np.array([[-np.inf], [np.inf]])
        seen = cls(np.zeros(width), unbounded.repeat(width, 1), np.zeros((2, width)), unbounded)
        for column, low, lowest, least, mean, most, highest, high in ranges:
            is_code = np.isfinite([low, high])
            seen.limits[:, column] = np.where(is_code, [low, high], [lowest, highest])
            seen.stand_ins[:, column] = np.where(is_code, mean, [least, most])
        return seen

    def predicted(self, X: Any, formula: Formula) -> tuple[np.ndarray, np.ndarray]:
        """The outputs (n, k), and for each row the column that is at fault, or else -1.

        An output is wild if it lies farther beyond the kept rows' than their whole range.
        """
        (coef, intercept), (least, most) = formula, self.reach
        outputs, at_fault = X @ coef.T + intercept, np.full(X.shape[0], -1)
        is_wild = ((outputs < 2 * least - most) | (outputs > 2 * most - least)) & (most > least)
        is_wild, outputs = is_wild | (outputs > self.ceiling), outputs.clip(max=self.ceiling)
        wild, effects = np.flatnonzero(is_wild.any(axis=1)), np.abs(coef).max(axis=0)
        for rows in np.array_split(wild, 1 + len(wild) * X.shape[1] // MAX_HELD_CELLS):
            at_fault[rows] = (np.abs(dense(X[rows]) - self.mean) * effects).argmax(axis=1)
        columns = np.flatnonzero(np.isfinite(self.limits).any(axis=0))
        cells, (low, high) = dense(X[:, columns]), self.limits[:, columns]
        is_bad = (cells < low) | (cells > high)
        if len(rows := np.flatnonzero(is_bad.any(axis=1))):
            features, stand_ins = (
                dense(X[rows]),
                np.where(cells[rows] < low, *self.stand_ins[:, columns]),
            )
            features[:, columns] = np.where(is_bad[rows], stand_ins, cells[rows])
            # A stand-in can be absurd too, beside columns that add up to a constant.
            mended = (features @ coef.T + intercept).clip(least, most)
            is_slight = (np.abs(mended - outputs[rows]) < _SLIGHT * (most - least)).all(axis=1)
            at_fault[rows] = np.where(
                is_slight & np.isfinite(most).all(), -1, columns[is_bad[rows].argmax(axis=1)]
            )
            outputs[rows] = mended
        return outputs, at_fault


def codes_in(
    X: Any, kept: np.ndarray, names: Sequence[str], seen: Seen, suspect: CellLimits | None
) -> Iterator[str]:
    """Sentences on the cells that the screen found, or for which rows were set aside."""
    low, high = seen.limits
    if suspect is not None:
        low = np.maximum(low, suspect.low.cpu().numpy())
        high = np.minimum(high, suspect.high.cpu().numpy())
    columns = np.flatnonzero(np.isfinite(low) | np.isfinite(high))
    for column, cells in zip(columns.tolist(), np.ascontiguousarray(dense(X[:, columns]).T)):
        yield from described(names[column], cells, kept, low[column], high[column])


def described(
    name: str, cells: np.ndarray, kept: np.ndarray, low: float, high: float
) -> Iterator[str]:
    """A sentence for each side of a column that has cells beyond `low` or `high`."""
    rest = cells[kept & (cells >= low) & (cells <= high)]
    for is_out, word, edge in (
        (cells < low, "smallest", np.min),
        (cells > high, "largest", np.max),
    ):
        if len(rest) and (count := is_out.sum()):
            where = f"in {count:,} row{'s' if count > 1 else ''}"
            fate = " Such rows were kept, as they fit." if kept[is_out].mean() > 0.5 else ""
            nearest = f"the next {word} is {edge(rest):.8g}"
            yield f"{name} is {_values(cells[is_out])} {where}; {nearest}.{fate}"


def _values(cells: np.ndarray) -> str:
    values, counts = np.unique(cells, return_counts=True)
    if len(values) <= _MAX_NAMED_VALUES:
        return " or ".join(f"{value:.8g}" for value in values)
    commonest = np.argsort(-counts, kind="stable")[:_MAX_NAMED_VALUES]
    codes = [f"{values[place]:.8g}" for place in commonest if counts[place] >= _MIN_REPEATS]
    return " or ".join([*codes, f"{values[0]:.8g} to {values[-1]:.8g}"])


def target_limits(y: np.ndarray, kept: np.ndarray) -> tuple[float, float]:
    """Just inside the values beyond all kept ones that recur, and so look like codes."""
    values, counts = np.unique(y[~kept], return_counts=True)
    codes = values[(counts >= _MIN_REPEATS) & (counts * _MAX_NAMED_VALUES > counts.max(initial=0))]
    least, most = y[kept].min(initial=np.inf), y[kept].max(initial=-np.inf)
    low, high = codes[codes < least].max(initial=-np.inf), codes[codes > most].min(initial=np.inf)
    return np.nextafter(low, np.inf), np.nextafter(high, -np.inf)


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
