"""All the rows that a step sees on this rank."""

from collections import deque
from collections.abc import Hashable
from typing import NamedTuple

import torch
from torch import Tensor

from .._tools.checks import WeightsLike, checked_mask, checked_weights
from .._tools.matrices import valid_rows
from .._tools.parameters import Parameters
from .._tools.ranks import Ranks, Rows
from .chunk import Chunk
from .data import Closure, Data, DataLike
from .effects import restore


class NoUsableRowsError(ValueError):
    """This rank has `own_rows`, and all ranks have `invalid_rows` that were not masked."""

    own_rows: int
    invalid_rows: int


class Inputs(NamedTuple):
    """The arguments of a step."""

    closure: Closure | None
    data: DataLike | None
    sample_weight: WeightsLike | None = None
    trusted: WeightsLike | None = None


class Batch:
    """The closure and its data, in chunks of at most `chunk_size` rows.

    After `examine`, `usable` marks the `count` rows that the model covers. Of the others,
    `masked` were left out by the closure or a weight of zero, and the rest for bad cells.
    The checks that have `passed` outlive the batch, and are not repeated for the next.
    """

    def __init__(self, inputs: Inputs, chunk_size: int | None, passed: deque[Hashable]) -> None:
        closure, data, self._sample_weight, self._trusted = inputs
        self.closure, self.chunk_size, self.passed = check_closure(closure), chunk_size, passed
        if chunk_size is not None and data is None:
            raise ValueError(
                "chunk_size needs rows to split: pass data=(X, y) and a closure that takes them."
            )
        self.data = None if data is None else Data(data)
        self.chunks: list[Chunk] = []

    def examine(self, parameters: Parameters, ranks: Ranks) -> None:
        self.chunks, self.masked, self._dropped_some = [], 0, False
        if self.data is None:
            self._add(slice(None), parameters)
            self.usable = torch.ones_like(self.chunks[0].losses, dtype=torch.bool)
            self.count = len(self.usable)
            self.chunks = [chunk for chunk in self.chunks if chunk.count]
        else:
            self.usable = self.data.usable(ranks)
        if ranks.agree([[self._sample_weight is None]]) is None:
            raise ValueError("Some ranks were given a sample_weight, and some not. Pass it on all.")
        self._weights, self._total = checked_weights(
            self._sample_weight, len(self.usable), parameters.zeros(), ranks.sum
        )
        if self.data is not None:
            if self._weights is not None:
                self.masked = int((self._weights == 0).sum())
                self.usable &= self._weights > 0
            self._cover(parameters)

    @property
    def weights(self) -> Tensor | None:
        """The sample weights of the usable rows."""
        return None if self._weights is None else self._weights[self.usable]

    @property
    def trusted(self) -> Tensor | None:
        """Which of the usable rows are never to be set aside."""
        mask = checked_mask(self._trusted, len(self.usable), self.usable.device)
        return None if mask is None else mask[self.usable]

    def rows(self, ranks: Ranks) -> Rows:
        """The usable rows."""
        return Rows(self.count, ranks, self.weights, self._total)

    def narrow(self, kept: Tensor) -> None:
        """Of the usable rows, keep these."""
        self.usable = self.usable.masked_scatter(self.usable, kept)
        self.count = int(kept.sum())

    def drop_overflowing_rows(self, parameters: Parameters, ranks: Ranks) -> bool:
        """Leave out any rows with a non-finite loss, which would spoil every row's gradient."""
        losses = torch.cat([parameters.zeros(0), *(chunk.losses for chunk in self.chunks)])
        finite = valid_rows(losses.abs().sqrt(), Rows(len(losses), ranks))
        if finite.all():
            return False
        if self.data is None:
            raise bad_cells_error(f"{int((~finite).sum())} losses are NaN, infinite or enormous")
        self.undo()
        self.chunks, self._dropped_some = [], True
        self.narrow(finite)
        self._cover(parameters)
        return True

    def check_some_left(self, ranks: Ranks) -> None:
        counts = ranks.gather([len(self.usable), self.count, self.masked])
        given, usable, masked = map(sum, zip(*counts))
        if not given:
            raise ValueError("The batch is empty: the closure must return at least one loss.")
        if not usable:
            error = NoUsableRowsError(
                f"Every one of the {given} rows is masked, or has a NaN, infinite or enormous cell "
                "or loss. Look for a column of missing values, or for far too large parameters."
            )
            error.own_rows, error.invalid_rows = len(self.usable), given - masked
            raise error

    @property
    def has_effects(self) -> bool:
        """Whether the closure draws random numbers or updates buffers."""
        return any(chunk.effects.has_any for chunk in self.chunks)

    @property
    def is_reusable(self) -> bool:
        """Not if dropout masks or buffers move on, or if rows overflowed that may yet come back."""
        return not self.has_effects and not self._dropped_some

    def refresh(self) -> None:
        """Leave no trace of a trial θ on a module that keeps what it computes, as pruning does."""
        for chunk in self.chunks[-1:]:
            chunk.by_closure({}, {})

    def commit(self) -> None:
        """Leave the buffers as one pass over the rows would."""
        for chunk in self.chunks:
            restore(chunk.effects.after)

    def undo(self) -> None:
        for chunk in reversed(self.chunks):
            chunk.effects.undo()

    def _cover(self, parameters: Parameters) -> None:
        """Make the chunks of the usable rows."""
        usable = self.usable
        count = self.count = int(usable.sum())
        pieces = -(-count // (self.chunk_size or max(count, 1)))
        index = None if count == len(usable) else usable.nonzero()[:, 0]
        for piece in range(pieces):
            # Even pieces: a last one of a single row would be squeezed out of shape.
            rows = slice(piece * count // pieces, (piece + 1) * count // pieces)
            self._add(rows if index is None else index[rows], parameters)

    def _add(self, rows: slice | Tensor, parameters: Parameters) -> None:
        self.chunks.append(Chunk(self.closure, self.data, rows, parameters, self.passed))
        self.chunks[-1].examine(keep=self.chunk_size is None)


def check_closure(closure: Closure | None) -> Closure:
    if not callable(closure):
        raise TypeError(
            "This optimizer needs a closure that returns one loss per sample, as in "
            'step(lambda: F.mse_loss(model(X), y, reduction="none")). GradScaler cannot pass '
            "one on: with it, use a loss from torch_robust_newton.nn and one of torch's optimizers."
        )
    return closure


def bad_cells_error(finding: str) -> ValueError:
    return ValueError(
        f"{finding}. In a model that is not linear, one such row spoils the derivatives of all. "
        "Pass the rows as data=(X, y), to a closure that takes them, and rows with bad cells are "
        "set aside."
    )
