"""Matrix products that use one of a CPU's threads while they are small, and all when large."""

import torch
import torch.nn.functional as F
from torch import Tensor

_NARROW = 16
_MAX_TERMS = 2**19
# With more cells in a matrix, the work is in its products and no longer in their overhead.
LARGE = 2**20
_FEW_OUTPUTS = 32


def product(left: Tensor, right: Tensor) -> Tensor:
    """`left @ right`, as a few vector products if that is little work.

    A CPU's matrix product wakes its threads at any size. That takes milliseconds while another
    library's threads are still spinning, which is longer than a small fit's whole step.
    """
    (height, depth), width = left.shape, right.shape[1]
    is_small = 0 < height * depth * width <= _MAX_TERMS and left.device.type == "cpu"
    if not is_small or min(height, depth, width) > _NARROW:
        return left @ right
    if width <= _NARROW:
        return torch.stack([left @ column for column in right.T], dim=1)
    if height <= _NARROW:
        return product(right.T, left.T).T
    total = left.new_zeros(height, width)
    for column, row in zip(left.T, right):
        total.addcmul_(column[:, None], row)
    return total


def linear(features: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    """`F.linear`, in the form that is quickest for the number of outputs."""
    if _needs_sharing(features, weight.T):
        blocks, rest = _per_thread(features)
        products = blocks.bmm(weight.T.expand(len(blocks), -1, -1))
        outputs = torch.cat([products.flatten(0, 1), rest @ weight.T])
    elif 1 < len(weight) <= _FEW_OUTPUTS and features.numel() > LARGE:
        outputs = (weight @ features.T).T.contiguous()
    else:
        return F.linear(features, weight, bias)
    return outputs if bias is None else outputs.add_(bias)


def weighted_sums(weights: Tensor, features: Tensor) -> Tensor:
    """`weights.T @ features`."""
    if not _needs_sharing(features, weights):
        return weights.T @ features
    (factors, last_factors), (blocks, rest) = _per_thread(weights), _per_thread(features)
    return factors.mT.bmm(blocks).sum(dim=0) + last_factors.T @ rest


def _needs_sharing(matrix: Tensor, columns: Tensor) -> bool:
    """MKL can leave a row-major matrix times one vector to one thread. A batch it shares out."""
    is_large_on_cpu = matrix.numel() > LARGE and matrix.device.type == "cpu"
    is_by_vector = columns.shape[1] == 1 and matrix.is_contiguous()
    return is_large_on_cpu and is_by_vector and 1 < torch.get_num_threads() <= len(matrix)


def _per_thread(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """A block of rows for each thread, and the rows left over."""
    threads = torch.get_num_threads()
    height = len(matrix) // threads
    return matrix[: threads * height].unflatten(0, (threads, height)), matrix[threads * height :]
