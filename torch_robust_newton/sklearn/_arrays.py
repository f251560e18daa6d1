"""Between NumPy's and SciPy's arrays and torch's tensors."""

from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from .._tools.sparse import assemble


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
