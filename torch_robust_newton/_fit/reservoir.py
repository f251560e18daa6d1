"""A random sample of all rows of a stream, which the detector takes as one table.

This is Vitter's algorithm R, in "Random sampling with a reservoir", 1985.

A closure's loss cannot outlive its batch. So the rows are kept under the nearest of three
known losses, which is mostly the very same.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._online.batches import WINDOW
from .._outliers.standards import MAX_HELD_CELLS, MAX_WIDTH
from .._problem.base import Point, Problem
from .._problem.family import CrossEntropy, Kind, KnownLoss, Poisson, SquaredError
from .._problem.linear import LinearProblem
from .._tools.numerics import copies_before, exact_hashes, mixed, uniform
from .._tools.ranks import Rows

# A wide model's reservoir grows to this many rows per feature.
_ROWS_PER_FEATURE = 5
_LOSSES: dict[Kind, type[KnownLoss]] = {
    Kind.MEASUREMENTS: SquaredError,
    Kind.COUNTS: Poisson,
    Kind.LABELS: CrossEntropy,
}


@dataclass(frozen=True)
class Reservoir:
    """Rows of a linear model. They never go into a checkpoint.

    Attributes:
        kind: That of the known loss.
        cells: Side by side: the features, offsets and targets, then the loss's factor, the sample
            weight, and 1 for a row that is never set aside.
        seen: How many rows they were drawn from.
        usual: The share of them that the detector sets aside.
        worst: The largest deviance of the others.
        surprises: How many later rows were set aside or fitted worse, beyond the usual share.
    """

    kind: Kind
    cells: Tensor
    seen: int
    usual: float = 1.0
    worst: float = math.inf
    surprises: float = 0.0

    def joined_by(self, new: "Reservoir", size: int, horizon: float) -> "Reservoir":
        """Each `new` row may take a random place. Past the `horizon`, its chance stops falling."""
        size, old, count = int(min(size, horizon)), len(self.cells), len(new.cells)
        arrivals = torch.arange(count, device="cpu")
        spans = (self.seen + (arrivals + 1) * new.seen / max(count, 1)).clamp(size, horizon)
        drawn = (uniform(mixed(self.seen + 1 + arrivals)) * spans).long()
        places = (old + arrivals).where(old + arrivals < size, drawn)
        # The rows that find no place go to one past the end.
        index = torch.arange(min(old + count, size) + 1, device="cpu")
        index.scatter_reduce_(0, places.clamp_max(size), old + arrivals, "amax")
        cells = torch.cat([self.cells, new.cells])[index[:-1]]
        return replace(self, cells=cells, seen=self.seen + new.seen)

    def without_epochs(self) -> "Reservoir":
        """With each row about once. Copies from earlier epochs would pass for more evidence."""
        keys = exact_hashes(self.cells[:, :-3])
        _, groups, counts = keys.unique(return_inverse=True, return_counts=True)
        allowed = (counts // counts.median()).clamp_min(1)
        return replace(self, cells=self.cells[copies_before(groups) < allowed[groups]])

    def posed(self, like: LinearProblem) -> tuple[LinearProblem, Tensor]:
        """These rows, dealt out among the ranks, for the same model. Then the trusted ones."""
        ranks, layout = like.rows.ranks, like.layout._replace(sparse=False)
        cells, k, d = self.cells[ranks.rank :: ranks.size], layout.outputs, layout.features
        features, offset, targets = cells[:, :-3].tensor_split([d, d + k], dim=1)
        rows = Rows(len(cells), ranks)
        factors, rows.weights, trusted = cells[:, -3:].T
        loss = _LOSSES[self.kind](targets.squeeze(1), k, factors)
        return LinearProblem.of(features, layout, loss, rows, offset), trusted > 0


def capacity(problem: LinearProblem) -> int:
    return max(WINDOW, _ROWS_PER_FEATURE * problem.layout.features)


def kind_for(point: Point, last: Reservoir | None) -> Kind | None:
    """The known loss for these rows, or None if they are not to be kept.

    A few counts can look like measurements, or if all are 0, like labels. So the `last` one stays
    for as long as it can.
    """
    problem = point.problem
    if not isinstance(problem, LinearProblem):
        return None
    family, cells = point.family, capacity(problem) * problem.layout.features
    is_wide = problem.size > MAX_WIDTH or cells > MAX_HELD_CELLS
    if family.kind is Kind.UNKNOWN or is_wide:
        return None
    is_open = family.kind is not Kind.MEASUREMENTS and problem.rows.any(family.one_sided)
    is_possible = {
        Kind.LABELS: family.kind is Kind.LABELS,
        Kind.MEASUREMENTS: not is_open,
        Kind.COUNTS: problem.layout.outputs == 1,
    }
    kinds = [kind for kind in _LOSSES if is_exact(problem, kind)] + ([last.kind] if last else [])
    return next((kind for kind in [*kinds, family.kind] if is_possible[kind]), None)


def is_exact(problem: Problem, kind: Kind) -> bool:
    """Whether the known loss of that `kind` is the problem's own."""
    is_same = isinstance(problem, LinearProblem) and type(problem.loss_fn) is _LOSSES[kind]
    return is_same and problem.closure_penalty is None


def as_known(problem: LinearProblem, kind: Kind) -> LinearProblem:
    """The same rows under the known loss of that `kind`."""
    if is_exact(problem, kind):
        return problem
    family = problem.family()
    if kind is Kind.LABELS:
        targets, factors = family.targets[:, None].to(family.scales), family.scales
    elif kind is Kind.COUNTS:
        targets = family.best.exp().masked_fill(family.one_sided[:, None], 0)
        factors = (problem.at_origin.diagonals / problem.origin.exp())[:, 0]
    else:
        targets, factors = family.best, family.curvature
    factors = factors.where(family.judged & (factors > 0), 1)
    loss = _LOSSES[kind](
        targets.nan_to_num(0).squeeze(-1), problem.layout.outputs, factors * family.judged
    )
    return replace(problem, loss_fn=loss, origin=problem.offset, closure_penalty=None)


def reservoir_of(known: LinearProblem, kind: Kind, trusted: Tensor | None) -> Reservoir:
    """The rows of all ranks, or as many as there is room for, of a problem from `as_known`."""
    rows, loss = known.rows, known.loss_fn
    assert isinstance(loss, KnownLoss)
    weights = rows.weighted(known.family().judged.to(loss.factors))
    is_trusted = torch.zeros_like(weights) if trusted is None else trusted.to(weights)
    pool = rows.draw(capacity(known))
    others = torch.column_stack([known.offset, loss.y, loss.factors, weights, is_trusted])
    cells = torch.cat([known.design.gather(pool), pool.gather(others)], dim=1)
    return Reservoir(kind, cells[cells[:, -2] > 0], rows.total)
