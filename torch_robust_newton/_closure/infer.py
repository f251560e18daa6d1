"""Poses a closure as a problem: a linear one if it is certainly that, or else one for autograd."""

from functools import cache

from torch import Tensor

from .._problem.base import Needs, Problem
from .._tools.parameters import Parameters
from .._tools.ranks import Ranks, Rows
from .._tools.sparse import is_sparse, is_sparse_matrix
from .._tools.validity import valid_rows
from .batch import Batch, bad_cells_error
from .chunk import Chunk
from .linear.factoring import as_linear_problem
from .losses.dispersion import has_dispersion
from .losses.saturation import FEW_OUTPUTS
from .nonlinear.general import GeneralProblem
from .recording.cut import Cut, find_cut
from .recording.outputs import has_hidden_layer


def infer_problem(
    batch: Batch, parameters: Parameters, ranks: Ranks, needs: Needs
) -> tuple[Problem, Parameters]:
    """The problem, and the parameters that it uses. Then `batch.usable` marks its rows."""
    batch.examine(parameters, ranks)
    batch.check_some_left(ranks)
    used = _used(batch, parameters, ranks)
    theta, coverage = used.read(), (batch.usable, batch.count, batch.masked)
    find_cuts = cache(lambda: [find_cut(chunk, used) for chunk in batch.chunks])
    is_deep = ranks.any(any(_is_deep(chunk) for chunk in batch.chunks))
    problem = None if is_deep else as_linear_problem(batch, find_cuts, used, ranks, needs)
    if problem and 1 < problem.layout.outputs <= FEW_OUTPUTS and has_dispersion(problem.at(theta)):
        problem = None
    used.write(theta)
    if problem is not None:
        problem.is_random = batch.has_effects
        return problem, used
    batch.usable, batch.count, batch.masked = coverage

    if batch.drop_overflowing_rows(parameters, ranks):
        find_cuts.cache_clear()
    batch.check_some_left(ranks)
    cuts = find_cuts()
    if batch.data is None and cuts and cuts[0]:
        _check_inputs(cuts[0])
    return GeneralProblem(used, batch.rows(ranks), batch.chunks, cuts), used


def _is_deep(chunk: Chunk) -> bool:
    """Whether a hidden layer is in plain sight."""
    if chunk.trace or any(site.opaque for site in chunk.graph.sites):
        return False
    return has_hidden_layer(chunk.graph, chunk.count)


def _used(batch: Batch, parameters: Parameters, ranks: Ranks) -> Parameters:
    """Like other optimizers, leave alone the parameters that no loss depends on."""
    mine = [any(c.graph.used[i] for c in batch.chunks) for i in range(len(parameters.tensors))]
    return parameters.subset([any(column) for column in zip(*ranks.gather(mine))])


def _check_inputs(cut: Cut) -> None:
    """A saturating layer can turn a bad cell into a plausible loss."""
    alone = Ranks(None, cut.chunk.device)
    for entry in cut.entries[:1]:
        for position in entry.constants:
            kept = entry.call.args[0] if entry.call and entry.call.args and not position else None
            is_kept = isinstance(kept, Tensor) and kept.shape == entry.constants[position]
            cells = kept if is_kept else cut.chunk.capture((*entry.key[:2], position))
            if cells is None or not cells.ndim or not cells.is_floating_point():
                continue
            is_readable = is_sparse_matrix(cells) or not is_sparse(cells)
            if is_readable and not valid_rows(cells, Rows(len(cells), alone)).all():
                raise bad_cells_error("The model's input has NaN, infinite or enormous cells")
