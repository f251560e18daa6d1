"""Poses a closure as a problem: a linear one if it is certainly that, or else one for autograd."""

from typing import Any

from torch import Tensor

from .._problem.base import Problem
from .._tools.parameters import Parameters
from .._tools.ranks import Ranks, Rows
from .._tools.sparse import is_sparse, is_sparse_matrix
from .._tools.validity import valid_rows
from .batch import Batch, bad_cells_error
from .chunk import Chunk
from .linear import as_linear_problem, linear_part
from .locate import find_cut
from .nonlinear import NonlinearProblem


def infer_problem(
    batch: Batch, parameters: Parameters, ranks: Ranks, is_centred: bool, drops_masked: bool
) -> tuple[Problem, Parameters]:
    """The problem, and the parameters that it uses. Then `batch.usable` marks its rows."""
    batch.examine(parameters, ranks)
    batch.check_some_left(ranks)
    # Like other optimizers, leave alone the parameters that no loss depends on.
    mine = [any(c.used[i] for c in batch.chunks) for i in range(len(parameters.tensors))]
    used = parameters.subset([any(column) for column in zip(*ranks.gather(mine))])
    # A rank without rows would not know the penalty.
    has_rows = not ranks.any(not batch.chunks)
    cuts = [find_cut(chunk, penalties_apart=has_rows) for chunk in batch.chunks]
    if linear := as_linear_problem(batch, cuts, used, ranks, is_centred, drops_masked):
        linear.is_random = batch.has_effects
        return linear, used
    if batch.drop_overflowing_rows(parameters, ranks) or any(cut.penalties for cut in cuts):
        cuts = [find_cut(chunk, penalties_apart=False) for chunk in batch.chunks]
    batch.check_some_left(ranks)
    if batch.data is None and cuts:
        _check_inputs(cuts[0].chunk)
    problem = NonlinearProblem(used, batch.rows(ranks), cuts)
    if problem.is_plain and problem.width == 1 and not problem.suffices:
        problem.likelihood = linear_part(problem)
    return problem, used


def _check_inputs(chunk: Chunk) -> None:
    """A saturating layer can turn a bad cell into a plausible loss."""
    alone, nodes = Ranks(None, chunk.parameters.device), chunk.tape().nodes
    inputs = (n.value for n in nodes if n.name == "constant" and n.shape[:1] == (chunk.count,))
    cells: Any = next(filter(Tensor.is_floating_point, inputs), None)
    is_readable = cells is not None and (is_sparse_matrix(cells) or not is_sparse(cells))
    if is_readable and not valid_rows(cells, Rows(len(cells), alone)).all():
        raise bad_cells_error("The model's input has NaN, infinite or enormous cells")
