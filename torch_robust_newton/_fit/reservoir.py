"""A random sample of all rows of a stream, which the detector takes as one table.

This is Vitter's algorithm R, in "Random sampling with a reservoir", 1985.

A closure's loss cannot outlive its batch. So the rows are kept under the nearest of three
known losses, which is mostly the very same.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .._online.batches import WINDOW
from .._outliers.standards import MAX_HELD_CELLS, MAX_WIDTH
from .._problem.base import Point, Problem
from .._problem.family import CrossEntropy, Kind, KnownLoss, Poisson, SquaredError
from .._problem.linear import LinearProblem
from .._tools.hashing import copies_before, mixed, uniform
from .._tools.precision import probe, widen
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
        factors: What it is multiplied by, as by a class weight.
        weights: The sample weights.
        trusted: 1 for a row that is never set aside, and otherwise 0.
        seen: How many rows they were drawn from.
        usual: The share of them that the detector sets aside.
        worst: The largest deviance of the others.
        surprises: How many later rows were set aside or fitted worse, beyond the usual share.
    """

    kind: Kind
    features: Tensor
    offset: Tensor
    targets: Tensor
    factors: Tensor
    weights: Tensor
    trusted: Tensor
    seen: int
    usual: float = 1.0
    worst: float = math.inf
    surprises: float = 0.0

    def __len__(self) -> int:
        return len(self.features)

    def select(self, rows: Tensor) -> "Reservoir":
        index = rows.nonzero()[:, 0] if rows.dtype == torch.bool else rows
        return replace(self, **{name: cells[index] for name, cells in self._columns().items()})

    def joined_by(self, new: "Reservoir", horizon: float) -> "Reservoir":
        """Each `new` row may take a random place. Past the `horizon`, its chance stops falling."""
        size = int(min(capacity(self.features.shape[1]), horizon))
        arrivals = torch.arange(len(new), device="cpu")
        spans = (self.seen + (arrivals + 1) * new.seen / max(len(new), 1)).clamp(size, horizon)
        drawn = (uniform(mixed(self.seen + 1 + arrivals)) * spans).long()
        places = (len(self) + arrivals).where(len(self) + arrivals < size, drawn)
        index = torch.arange(min(len(self) + len(new), size), device="cpu")
        index.scatter_reduce_(0, places[places < size], len(self) + arrivals[places < size], "amax")
        both: dict[str, Any] = {
            name: torch.cat([cells, getattr(new, name)])[index]
            for name, cells in self._columns().items()
        }
        return replace(self, **both, seen=self.seen + new.seen)

    def without_epochs(self) -> "Reservoir":
        """With each row about once. Copies from earlier epochs would pass for more evidence."""
        cells = torch.cat([self.features, self.targets], dim=1)
        keys = (widen(cells) * probe(widen(cells[0]))).sum(dim=1)
        _, groups, counts = keys.unique(return_inverse=True, return_counts=True)
        allowed = (counts // counts.median()).clamp_min(1)
        return self.select(copies_before(groups) < allowed[groups])

    def problem(self, like: LinearProblem) -> LinearProblem:
        """These rows, dealt out among the ranks, for the same model."""
        ranks, layout = like.rows.ranks, like.layout._replace(sparse=False)
        mine = torch.arange(len(self), device=ranks.device)[ranks.rank :: ranks.size]
        part, rows = self.select(mine), Rows(len(mine), ranks)
        rows.weights = part.weights
        design = layout.design([lambda: part.features], [len(mine)], part.features)
        design.measure_columns(rows, centred=True)
        loss = _scaled(self.kind, self.targets, self.factors, layout.outputs)
        return LinearProblem(rows, design, like.layout, part.offset, loss.select(mine), part.offset)

    def mask(self, like: LinearProblem) -> Tensor:
        """Which of this rank's rows in `problem` are trusted."""
        return self.trusted[like.rows.ranks.rank :: like.rows.ranks.size] > 0

    def _columns(self) -> dict[str, Any]:
        return {name: part for name, part in vars(self).items() if isinstance(part, Tensor)}


def capacity(features: int) -> int:
    return max(WINDOW, _ROWS_PER_FEATURE * features)


def kind_for(point: Point, last: Reservoir | None) -> Kind | None:
    """The known loss for these rows, or None if they are not to be kept.

    A few counts can look like measurements, or if all are 0, like labels. So the `last` one stays
    for as long as it can.
    """
    problem = point.problem
    if not isinstance(problem, LinearProblem):
        return None
    family, features = problem.family(), problem.layout.features
    is_wide = problem.size > MAX_WIDTH or capacity(features) * features > MAX_HELD_CELLS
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
    return is_same and problem.penalty is None


def as_known(problem: LinearProblem, kind: Kind) -> LinearProblem:
    """The same rows under the known loss of that `kind`."""
    if is_exact(problem, kind):
        return problem
    family = problem.family()
    if kind is Kind.LABELS:
        targets, factors = family.targets[:, None].to(family.scales), family.scales
    elif kind is Kind.COUNTS:
        targets = family.best.exp().masked_fill(family.one_sided[:, None], 0)
        factors = family.null_curvature / problem.origin[:, 0].exp()
    else:
        targets, factors = family.best, family.curvature
    factors = factors.where(family.judged & (factors > 0), 1)
    loss = _scaled(kind, targets.nan_to_num(0), factors * family.judged, problem.layout.outputs)
    return replace(problem, loss_fn=loss, origin=problem.offset, penalty=None)


def reservoir_of(known: LinearProblem, kind: Kind, trusted: Tensor | None) -> Reservoir:
    """The rows of all ranks, or as many as there is room for, of a problem from `as_known`."""
    rows, loss = known.rows, known.loss_fn
    assert isinstance(loss, KnownLoss)
    weights = rows.weighted(known.family().judged.to(loss.factors))
    is_trusted = torch.zeros_like(weights) if trusted is None else trusted.to(weights)
    targets = loss.y if loss.y.ndim == 2 else loss.y[:, None]
    columns = known.offset, targets, loss.factors, weights, is_trusted
    pool = rows.sample(capacity(known.layout.features))
    offset, targets, factors, weights, is_trusted = map(pool.gather, columns)
    features = known.design.gather(pool)
    reservoir = Reservoir(kind, features, offset, targets, factors, weights, is_trusted, rows.total)
    return reservoir.select(reservoir.weights > 0)  # a copy, since a loader may reuse its memory


def _scaled(kind: Kind, targets: Tensor, factors: Tensor, outputs: int) -> KnownLoss:
    return _LOSSES[kind](targets.squeeze(1), outputs, factors)
