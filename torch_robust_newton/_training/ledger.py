"""What a loss module has seen of each row of the data set, from which it ranks the suspects.

A row's score is its mean loss over all its visits. A network learns a wrong label last, so this
ranks as well as cross-validation does: Pleiss et al., "Identifying mislabeled data using the area
under the margin ranking", 2020.
"""

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from .._fit.history import History
from .._rows.suspects import Suspects, ranked
from .host import HostCopy
from .targets import Terms

# The columns of an entry. The first two add up over a row's visits, and the weight is the latest.
# The others are those of the visit with the most confident prediction, for its worst target.
_VISITS, _SCORE, _WEIGHT, _CONFIDENCE, _COLUMN, _VALUE, _EXPECTED = range(7)
# Visits stay on the device until there are this many, and as many as rows are known.
_MIN_MERGED_VISITS = 4096


class Ledger:
    """One of the `entries` for each of the sorted `rows`. Both are on the host."""

    def __init__(self, rows: Tensor | None = None, entries: Tensor | None = None) -> None:
        self._rows = np.zeros(0, np.int64) if rows is None else rows.cpu().numpy()
        self._entries = np.zeros((0, _EXPECTED + 1)) if entries is None else entries.cpu().numpy()
        self._on_device: list[tuple[Tensor, Tensor]] = []
        self._visit_count = 0
        self._under_way: tuple[HostCopy, HostCopy] | None = None

    def add(self, index: Tensor, terms: Terms, weights: Tensor, history: History) -> None:
        self._on_device.append((index, _visits(len(index), terms, weights, history)))
        self._visit_count += len(index)
        if self._visit_count >= max(_MIN_MERGED_VISITS, len(self._rows)):
            self._send()

    def tensors(self) -> dict[str, Tensor]:
        """The arguments of an equal ledger. This waits for the device."""
        self._send()
        self._receive()
        return {
            "rows": torch.from_numpy(self._rows.copy()),
            "entries": torch.from_numpy(self._entries.copy()),
        }

    def without_kept_targets(self) -> "Ledger":
        """A prediction and its score would give the target away too."""
        rows, entries = self.tensors().values()
        entries[entries[:, _WEIGHT] >= 0.5, _VALUE:] = torch.nan
        return Ledger(rows, entries)

    def suspects(self, has_labels: bool) -> Suspects:
        rows, entries = (tensor.numpy() for tensor in self.tensors().values())
        visits, scores, weights, _, columns, values, expected = entries.T
        is_aside, has_column = (weights < 0.5) & (visits > 0), columns >= 0
        return ranked(
            row=rows,
            score=scores / visits.clip(1),
            weight=weights,
            reason=np.select([visits == 0, is_aside], ["missing", "target"], ""),
            column=np.where(has_column, columns.astype(int).astype(object), np.array(None)),
            value=np.where(has_column, values, np.nan),
            expected=expected.astype(int) if has_labels else expected,
        )

    def _send(self) -> None:
        self._receive()
        if self._on_device:
            rows, visits = map(torch.cat, zip(*self._on_device))
            self._on_device, self._visit_count = [], 0
            self._under_way = HostCopy(rows), HostCopy(visits)

    def _receive(self) -> None:
        if self._under_way is None:
            return
        new_rows, visits = (copy.read().numpy() for copy in self._under_way)
        rows, entries = np.r_[self._rows, new_rows], np.r_[self._entries, visits]
        self._rows, groups, counts = np.unique(rows, return_inverse=True, return_counts=True)
        # Both sorts are stable, so each group ends with its latest entry among equals.
        ends = counts.cumsum() - 1
        self._entries = entries[np.lexsort((entries[:, _CONFIDENCE], groups))[ends]]
        self._entries[:, _WEIGHT] = entries[groups.argsort(kind="stable")[ends], _WEIGHT]
        for column in (_VISITS, _SCORE):
            self._entries[:, column] = np.bincount(groups, entries[:, column])
        self._under_way = None


def checked_index(index: Tensor | ArrayLike, losses: Tensor) -> Tensor:
    """`index` as a copy on the device of the `losses`, which have a row for each of its numbers."""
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
    return given.reshape(-1).to(losses.device, torch.int64, non_blocking=given.is_cpu, copy=True)


def _visits(rows: int, terms: Terms, weights: Tensor, history: History) -> Tensor:
    """An entry for each of the batch's rows, however many targets it has."""
    batch = terms.batch
    positions = torch.arange(weights.numel(), device=weights.device).view_as(batch.counted)
    positions, counted, scores = (
        terms.in_loss_shape(values).reshape(rows, -1)
        for values in (positions, batch.counted, batch.scores(history))
    )
    squares, counts = scores.square().where(counted, 0), counted.sum(dim=1)
    column = squares.argmax(dim=1, keepdim=True)
    value, expected, confidence = batch.predictions(positions.gather(1, column)[:, 0])
    score = (squares.sum(dim=1) / counts).sqrt()
    weight = weights.reshape(rows, -1).gather(1, column)[:, 0]
    column = column[:, 0] - int(squares.shape[1] == 1)
    parts = [counts > 0, score, weight, confidence.where(counts > 0, -1), column, value, expected]
    return torch.stack(parts, dim=1).nan_to_num_(0)
