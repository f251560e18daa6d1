"""The tensors passed as `data=`."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property

import torch
from torch import Tensor

from .._tools.matrices import (
    compressed,
    in_layout,
    is_sparse,
    is_sparse_matrix,
    selectable,
    take_rows,
    valid_rows,
)
from .._tools.ranks import Ranks, Rows

Closure = Callable[..., Tensor]
DataLike = Tensor | Sequence[Tensor] | Mapping[str, Tensor]


class Data:
    """Tensors with one row per sample, and the way in which the closure takes them."""

    def __init__(self, data: DataLike) -> None:
        self.names = list(data) if isinstance(data, Mapping) else None
        values = list(data.values()) if isinstance(data, Mapping) else data
        self.tensors = _checked([values] if isinstance(values, Tensor) else values)
        self.count = len(self.tensors[0])

    def call(self, closure: Closure, tensors: Sequence[Tensor]) -> Tensor:
        if self.names is None:
            return closure(*tensors)
        return closure(**dict(zip(self.names, tensors)))

    def take(self, rows: slice | Tensor, device: torch.device) -> list[Tensor]:
        if isinstance(rows, slice) and rows.indices(self.count) == (0, self.count, 1):
            return [tensor.to(device) for tensor in self.tensors]
        parts = (take_rows(tensor, rows) for tensor in self._by_rows)
        pairs = zip(parts, self.tensors)
        return [in_layout(part, given.layout).to(device, given.dtype) for part, given in pairs]

    @cached_property
    def _by_rows(self) -> list[Tensor]:
        """The tensors in layouts from which rows can be taken without reading the others."""
        return [compressed(t) if is_sparse(t) else selectable(t) for t in self.tensors]

    def zero_filled(self, device: torch.device) -> tuple[list[Tensor], Tensor]:
        """The tensors with zeros for their NaN and infinite cells, and the rows that had none."""
        tensors, is_valid = [], torch.ones(self.count, dtype=torch.bool, device=device)
        for tensor in self.take(slice(None), device):
            if tensor.is_floating_point() and not is_sparse(tensor):
                # An additive mask, as for attention, holds nothing but 0 and -inf.
                is_mask = ((tensor == 0) | tensor.isneginf()).all() & (tensor.ndim > 1)
                is_usable = tensor.isfinite() | is_mask
                is_valid &= is_usable.unsqueeze(-1).flatten(1).all(dim=1)
                tensor = tensor.where(is_usable, 0)
            tensors.append(tensor)
        return tensors, is_valid

    def usable(self, ranks: Ranks) -> Tensor:
        """Which rows hold no NaN, infinite or enormous cell."""
        rows = Rows(self.count, ranks)
        usable = torch.ones(self.count, dtype=torch.bool, device=ranks.device)
        for tensor in self.tensors:
            if tensor.is_floating_point():
                usable &= valid_rows(tensor, rows)
        return usable


def _checked(tensors: object) -> list[Tensor]:
    if not isinstance(tensors, list | tuple) or not tensors:
        raise TypeError(
            "data must be a tensor, or a non-empty tuple or dict of tensors, such as data=(X, y). "
            "To use a DataLoader, loop over it and pass each batch to step()."
        )
    for tensor in tensors:
        is_tensor = isinstance(tensor, Tensor) and tensor.ndim > 0
        if not is_tensor or (is_sparse(tensor) and not is_sparse_matrix(tensor)):
            raise TypeError(
                "Each item of data must be a dense tensor, or a sparse COO or CSR matrix, with one "
                "row per sample. Convert arrays with torch.as_tensor, and let the closure capture "
                "anything else."
            )
    lengths = [len(tensor) for tensor in tensors]
    if len(set(lengths)) > 1:
        raise ValueError(f"The tensors in data must have equally many rows, but have {lengths}.")
    tensors = [tensor.coalesce() if tensor.is_sparse else tensor for tensor in tensors]
    # Autograd refuses tensors that were made under inference_mode.
    return [t.clone() if t.is_inference() else t.detach() for t in tensors]
