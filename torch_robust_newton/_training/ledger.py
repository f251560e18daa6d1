"""What a loss module has seen of each row of the data set, from which it ranks the suspects.

A row's score is its mean loss over all its visits. A network learns a wrong label last, so this
ranks as well as cross-validation does: Pleiss et al., "Identifying mislabeled data using the area
under the margin ranking", 2020.
"""

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from .._online import History
from .._outliers.suspects import Suspects, ranked
from .host import HostCopy
from .targets import Terms

# The columns of an entry. The first two add up over a row's visits, and the weight is the latest.
# The others are those of the visit with the most confident prediction, for its worst target.
_VISITS, _SCORE, _WEIGHT, _CONFIDENCE, _COLUMN, _VALUE, _EXPECTED = range(7)
# Visits are merged once there are this many, and as many as rows are known.
_MIN_MERGED_VISITS = 4096


class Ledger:
    """One of the `entries` for each of the sorted `rows`. All of it is on the host."""

    def __init__(self) -> None:
        self._rows, self._entries = np.zeros(0, np.int64), np.zeros((0, _EXPECTED + 1))
        self._visits: list[tuple[HostCopy, HostCopy]] = []
        self._count = 0

    def add(self, index: Tensor, terms: Terms, history: History) -> None:
        if self._count >= max(_MIN_MERGED_VISITS, len(self._rows)):
            self._merge(len(self._visits) // 2 + 1)  # the latest may still be under way
        if not terms.is_present.is_meta:
            self._visits.append((HostCopy(index), HostCopy(_visits(len(index), terms, history))))
            self._count += len(index)

    def saved(self) -> dict[str, Tensor]:
        """Without the targets of the rows that are kept, or the predictions that give them away."""
        self._merge()
        entries, is_kept = self._entries.copy(), self._entries[:, _WEIGHT] >= 0.5
        entries[is_kept, _CONFIDENCE], entries[is_kept, _VALUE:] = -1, np.nan
        return {"rows": torch.from_numpy(self._rows), "entries": torch.from_numpy(entries)}

    def load(self, rows: Tensor, entries: Tensor) -> None:
        self._rows, self._entries = rows.cpu().numpy(), entries.cpu().numpy()

    def suspects(self, has_labels: bool) -> Suspects:
        self._merge()
        visits, scores, weights, _, columns, values, expected = self._entries.T
        is_aside, has_column = (weights < 0.5) & (visits > 0), columns >= 0
        return ranked(
            row=self._rows,
            score=scores / visits.clip(1),
            weight=weights,
            reason=np.select([visits == 0, is_aside], ["missing", "target"], ""),
            column=np.where(has_column, columns.astype(int).astype(object), np.array(None)),
            value=np.where(has_column, values, np.nan),
            expected=np.nan_to_num(expected, nan=-1).astype(int) if has_labels else expected,
        )

    def _merge(self, calls: int | None = None) -> None:
        new = [[copy.read().numpy() for copy in pair] for pair in self._visits[:calls]]
        rows, entries = map(np.concatenate, zip((self._rows, self._entries), *new))
        self._visits, self._count = self._visits[len(new) :], 0
        self._rows, groups, counts = np.unique(rows, return_inverse=True, return_counts=True)
        # Both sorts are stable, so each group ends with its latest entry among equals.
        ends = counts.cumsum() - 1
        self._entries = entries[np.lexsort((entries[:, _CONFIDENCE], groups))[ends]]
        self._entries[:, _WEIGHT] = entries[groups.argsort(kind="stable")[ends], _WEIGHT]
        for column in (_VISITS, _SCORE):
            self._entries[:, column] = np.bincount(groups, entries[:, column])


def checked_index(index: Tensor | ArrayLike, losses: Tensor) -> Tensor:
    """A copy of `index`. The `losses` must have a row for each of its numbers."""
    given = index if isinstance(index, Tensor) else torch.from_numpy(np.array(index))
    rows = len(losses) if losses.ndim else 1
    is_whole = not (given.is_floating_point() or given.is_complex() or given.dtype == torch.bool)
    # Tokens may have been flattened, so that each row has several losses.
    is_divisor = given.ndim <= 1 and given.numel() > 0 and rows % given.numel() == 0
    if not (is_whole and is_divisor):
        raise ValueError(
            f"index must hold each of the {rows} rows' position in the data set, as integers, but "
            f"has shape {tuple(given.shape)} and dtype {given.dtype}."
        )
    return given.reshape(-1).to(torch.int64, copy=True)


def _visits(rows: int, terms: Terms, history: History) -> Tensor:
    """An entry for each of the batch's rows, however many targets it has."""
    batch, weights = terms.batch, terms.weigh(history).robustness
    positions = torch.arange(weights.numel(), device=weights.device).view_as(batch.counted)
    positions, counted, scores = (
        terms.in_loss_shape(values).reshape(rows, -1)
        for values in (positions, batch.counted, history.scores(batch))
    )
    squares, counts = scores.square().where(counted, 0), counted.sum(dim=1)
    column = squares.argmax(dim=1, keepdim=True)
    value, expected, confidence = batch.predictions(positions.gather(1, column)[:, 0])
    score = (squares.sum(dim=1) / counts).sqrt()
    weight = weights.reshape(rows, -1).gather(1, column)[:, 0]
    column = column[:, 0] - int(squares.shape[1] == 1)
    parts = [counts > 0, score, weight, confidence.where(counts > 0, -1), column, value, expected]
    return torch.stack(parts, dim=1).nan_to_num_(0)
