"""Chooses how a batch is differentiated: factored if the model is linear, otherwise by autograd."""

from functools import cache

from ..._closure.batch import Batch, bad_cells_error
from ..._closure.cells import sound_rows
from ..._closure.head import Head, find_head
from ..._tools.parameters import Parameters
from ..._tools.ranks import Ranks, Rows
from ..._tools.sparse import is_sparse, is_sparse_matrix
from ..base import Model, Needs
from ..general import GeneralModel
from .factoring import factor


def build_model(batch: Batch, parameters: Parameters, ranks: Ranks, needs: Needs) -> Model:
    """Examine the batch. Afterwards `batch.usable` marks the rows that the model covers."""
    batch.examine(parameters, ranks)
    batch.check_some_left(ranks)
    used = _used(batch, parameters, ranks)
    theta, coverage = used.read(), (batch.usable, batch.count, batch.masked)
    find_heads = cache(lambda: [find_head(chunk, used) for chunk in batch.chunks])
    model = factor(batch, find_heads, used, ranks, needs)
    is_factored = model is not None and not model.has_dispersion(theta)
    used.write(theta)
    if model is not None and is_factored:
        return model
    batch.usable, batch.count, batch.masked = coverage

    if batch.drop_overflowing_rows(parameters, ranks):
        find_heads.cache_clear()
    batch.check_some_left(ranks)
    heads = find_heads()
    if batch.data is None and heads and heads[0]:
        _check_inputs(heads[0])
    return GeneralModel(used, batch.rows(ranks), batch.chunks, heads)


def _used(batch: Batch, parameters: Parameters, ranks: Ranks) -> Parameters:
    """Like other optimizers, leave alone the parameters that no loss depends on."""
    mine = [any(c.graph.used[i] for c in batch.chunks) for i in range(len(parameters.tensors))]
    return parameters.subset([any(column) for column in zip(*ranks.gather(mine))])


def _check_inputs(head: Head) -> None:
    """A saturating layer can turn a bad cell into a plausible loss."""
    alone = Ranks(None, head.chunk.device)
    for entry in head.entries[:1]:
        for position in entry.constants:
            cells = head.chunk.capture((*entry.key[:2], position))
            if cells is None or not cells.ndim or not cells.is_floating_point():
                continue
            is_readable = is_sparse_matrix(cells) or not is_sparse(cells)
            if is_readable and not sound_rows(cells, Rows(len(cells), alone)).all():
                raise bad_cells_error("The model's input has NaN, infinite or enormous cells")
