"""Errors scatter. What a row's neighbours miss alike, the model has only yet to learn."""

import torch
from torch import Tensor

from .._outliers.sample import projected
from .._outliers.standards import MAX_WIDTH
from .._problem.base import Point
from .._tools.numerics import epsilon, probe, signed_probe
from .._tools.statistics import smallest

# The rows are placed by how their outputs answer to this many small changes in θ.
_DIRECTIONS = 16
# With 30% bad rows, two thirds of so many are bad once in 4,000 times.
_NEIGHBOURS = 20
# So many of them are near enough to show whether any signal is left.
_NEAREST = 5
# A residual is like its neighbours' if two thirds of theirs are within this factor of it.
_ALIKE = 3.0


class Neighbours:
    """For each row, those in a sample of all ranks that the model treats most nearly alike."""

    def __init__(self, point: Point) -> None:
        problem, theta = point.problem, point.theta
        size = theta.square().mean().sqrt().clamp_min(epsilon(theta) ** 0.25) / 100
        moves = size * signed_probe(theta.expand(_DIRECTIONS, -1))
        places = [projected(problem.at(theta + move).outputs - point.outputs) for move in moves]
        self.rows, own = problem.rows, torch.stack(places, dim=1).nan_to_num(0, 0, 0)
        pooled = self.rows.pool(own)
        # Shuffled, or else equal rows would all have the first of them for neighbours.
        order = probe(pooled[:, 0]).argsort()
        order = order[self.rows.pool(point.family.judged.long())[order] > 0]
        count = min(_NEIGHBOURS + 1, len(order))
        blocks = (torch.cdist(block, pooled[order]) for block in own.split(MAX_WIDTH))
        self.index = order[torch.cat([d.topk(count, largest=False).indices for d in blocks])[:, 1:]]

    def miss_alike(self, sizes: Tensor) -> Tensor:
        """The rows whose residuals have about the `sizes` of most of their neighbours'."""
        nearby = self.rows.pool(sizes)[self.index.T]
        return sizes < _ALIKE * smallest(nearby, 1 + len(nearby) // 3)

    def coherence(self, errors: Tensor) -> float:
        """In standard errors, how far the rows' `errors` (n, k) go with those of the nearest.

        What is yet to be learned does. Noise does not, and once it is fitted, it goes against them.
        """
        nearby = self.rows.pool(errors)[self.index[:, :_NEAREST]].sum(dim=1)
        products = (errors * nearby).sum(dim=1)
        total, squares = self.rows.sum(torch.stack([products.sum(), products @ products]))
        # Each pair of neighbours is counted twice.
        return float((total / (2 * squares).sqrt()).nan_to_num(0))
