"""Poses a closure as a problem: a linear one if it is certainly that, or else one for autograd."""

from functools import cache
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from .._problem.base import Point, Problem
from .._problem.descent import Iterate, descend_rows
from .._tape.ending import penalties_of
from .._tools.matrices import is_sparse, is_sparse_matrix, valid_rows
from .._tools.numerics import epsilon, signed_probe, typical
from .._tools.parameters import Parameters
from .._tools.ranks import Ranks, Rows
from .batch import Batch, bad_cells_error
from .chunk import Chunk, nudged
from .graph import Graph
from .linear import as_linear_problem, linear_part
from .nonlinear import NonlinearProblem
from .split import Split, checked_split

# So many rows are compared, and may be off by this share.
_ROWS = 5
_TOLERANCE = 0.05


def infer_problem(
    batch: Batch, parameters: Parameters, ranks: Ranks, is_centred: bool, drops_masked: bool
) -> tuple[Problem, Parameters]:
    """The problem, and the parameters that it uses. Then `batch.usable` marks its rows."""
    batch.examine(parameters, ranks)
    batch.check_some_left(ranks)
    # Like other optimizers, leave alone the parameters that no loss depends on.
    mine = [any(c.used[i] for c in batch.chunks) for i in range(len(parameters.tensors))]
    if not all(used := [any(column) for column in zip(*ranks.gather(mine))]):
        batch.undo()
        return infer_problem(batch, parameters.subset(used), ranks, is_centred, drops_masked)
    # A rank without rows would not know the penalty.
    has_rows = not ranks.any(not batch.chunks)
    splits = [find_split(chunk, penalties_apart=has_rows) for chunk in batch.chunks]
    if linear := as_linear_problem(batch, splits, parameters, ranks, is_centred, drops_masked):
        linear.is_random = batch.has_effects
        return linear, parameters
    if batch.drop_overflowing_rows(parameters, ranks) or any(split.penalties for split in splits):
        splits = [find_split(chunk, penalties_apart=False) for chunk in batch.chunks]
    batch.check_some_left(ranks)
    if batch.data is None and splits:
        _check_inputs(splits[0].chunk)
    problem = NonlinearProblem(parameters, batch.rows(ranks), splits)
    if problem.is_plain and problem.width == 1 and not problem.outputs_suffice:
        problem.likelihood = linear_part(problem)
    return problem, parameters


def _check_inputs(chunk: Chunk) -> None:
    """A saturating layer can turn a bad cell into a plausible loss."""
    alone, nodes = Ranks(None, chunk.parameters.device), chunk.tape().nodes
    inputs = (n.value for n in nodes if n.name == "constant" and n.shape[:1] == (chunk.count,))
    cells: Any = next(filter(Tensor.is_floating_point, inputs), None)
    is_readable = cells is not None and (is_sparse_matrix(cells) or not is_sparse(cells))
    if is_readable and not valid_rows(cells, Rows(len(cells), alone)).all():
        raise bad_cells_error("The model's input has NaN, infinite or enormous cells")


def find_split(chunk: Chunk, penalties_apart: bool) -> Split:
    """With `penalties_apart`, the loss function omits what the closure adds to all rows alike."""
    result = chunk.tape().result
    assert result
    graph = Graph(result, chunk.count)
    penalties = [n for n in penalties_of(result) if penalties_apart and n not in graph.rows]
    nodes = graph.outputs(penalties)
    plain = cache(lambda: checked_split(chunk, graph, nodes, penalties))
    is_location = nodes and not graph.may_hold_dispersion(nodes)
    if is_location and (split := plain()) and split.outputs_suffice:
        return split
    return _location(chunk, graph) or plain() or Split(chunk, graph, [], chunk.count, [])


def _location(chunk: Chunk, graph: Graph) -> Split | None:
    """Of several candidates, those whose best values do not depend on the other parameters."""
    found = {node: checked_split(chunk, graph, [node], []) for node in graph.locations()}
    splits = {node: split for node, split in found.items() if split}
    if len(splits) < 2:
        return next(iter(splits.values()), None)
    drifts = {node: _drift(split) for node, split in splits.items()}
    limit = max(min(drifts.values()), epsilon(chunk.start) ** 0.5 * max(drifts.values()))
    return checked_split(chunk, graph, [node for node in splits if drifts[node] <= limit], [])


def _drift(split: Split) -> float:
    """What the outputs that were best leave to gain once the other parameters have moved."""
    theta = nudged(split.chunk.start)
    best = descend_rows(split.loss_fn(theta), split.outputs_at(theta)).end.outputs
    after = Iterate.measure(split.loss_fn(nudged(theta)), best)
    return float(typical(after.slope * after.newton_length))


def check_second_derivatives(point: Point) -> None:
    """Compare autograd's with a difference of gradients.

    Single rows are compared, so that the odd kink of a ReLU is outvoted.
    """
    theta, count = point.theta, len(point.losses)
    direction = F.normalize(signed_probe(theta), dim=0) * theta.norm().clamp_min(1)
    direction *= epsilon(theta) ** 0.5
    ahead, wrong = point.problem.at(theta + direction), 0
    for row in range(min(_ROWS, count)):
        weights = (torch.arange(count, device=theta.device) == row).to(theta.dtype)
        expected = ahead.gradient(weights) - (gradient := point.gradient(weights))
        gap = (point.product(weights)(direction) - expected).norm()
        wrong += bool(gap > _TOLERANCE * expected.norm() + 16 * epsilon(theta) * gradient.norm())
    if 2 * wrong > min(_ROWS, count):
        raise RuntimeError(
            "A custom autograd.Function in the closure has no correct second derivative. Write its "
            "backward in torch operations on tensors from save_for_backward, or use "
            "RobustNewtonCG(finite_difference=...), which needs first derivatives only."
        )
