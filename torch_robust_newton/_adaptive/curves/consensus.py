"""Fischler and Bolles's RANSAC on a curve's tangent, with all the trials in one batch."""

import math

import torch
from torch import Tensor

from ..._derivatives.base import Point
from ..._precision import probe, widen
from ..screen import design_of, each_row

# With 60% bad rows, a few of this many trials on five rows draw none of them.
_TRIALS, _MOST_ROWS = 400, 500


def consensus_rows(point: Point, candidates: Tensor, share: float) -> Tensor:
    """The `candidates` that lie closest to the trial which fits that `share` of them best."""
    model, rows, size = point.model, point.model.rows, len(point.theta)
    errors = widen(model.profile(point).best - point.outputs.detach()).nan_to_num(0, 0, 0)
    jacobian = widen(each_row(design_of(point), torch.clone)).unflatten(1, (errors.shape[1], size))
    table = torch.cat([jacobian, errors[:, :, None]], dim=2)
    pooled = rows.pool(table, _MOST_ROWS)[rows.pool(candidates, _MOST_ROWS)]
    needed = math.ceil(size / errors.shape[1])
    if len(pooled) <= needed:
        return candidates
    # Sorted, so that the order of the rows does not decide which are drawn.
    pooled = pooled[pooled[:, :, -1].square().sum(dim=1).argsort()]
    drawn = pooled[probe(pooled.new_empty(_TRIALS, len(pooled))).topk(needed + 1).indices]
    steps = _solve(drawn.flatten(1, 2))
    misses = (pooled @ steps.T).square().sum(dim=1).nan_to_num(torch.inf).sort(dim=0).values
    rank = min(math.ceil(needed + share * (len(pooled) - needed)), len(pooled) - 1)
    limit, best = misses[rank].min(dim=0)
    return candidates & ((table @ steps[best]).square().sum(dim=1) <= limit * (1 + 1e-6))


def _solve(tables: Tensor) -> Tensor:
    """Least squares for each table of features and a last column of errors, then a -1 for that."""
    features, errors = tables[:, :, :-1], tables[:, :, -1:]
    scales = (1 / features.abs().amax(dim=1, keepdim=True)).nan_to_num(0, 0)
    steps = (torch.linalg.pinv(features * scales) @ errors)[:, :, 0] * scales[:, 0]
    return torch.nn.functional.pad(steps, (0, 1), value=-1)
