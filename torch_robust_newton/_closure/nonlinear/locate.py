"""Chooses a nonlinear model's outputs: a prediction of the target, at which a loss is least."""

from ..._tools.parameters import Parameters
from ..._tools.ranks import Ranks, Rows
from ..chunk import Chunk
from ..losses.dispersion import holding, is_unbounded, location_columns
from ..recording.cut import Cut
from ..recording.graph import before
from ..recording.location import narrowed, without_dispersion
from ..recording.outputs import meets_data_later
from ..recording.trace import Site


def located(chunk: Chunk, cut: Cut | None, parameters: Parameters, is_small: bool) -> Cut | None:
    """`cut`, or a better one if it holds a dispersion or a density, or leaves parameters out."""
    within = set(chunk.graph.sites)
    if cut and cut.outputs_suffice:
        cut = narrowed(cut) if is_small else cut
        is_plain = len(cut.sites) == 1 and meets_data_later(chunk.graph, cut.sites, chunk.count)
        if is_plain or not _is_unbounded(cut):
            return cut
        within = _upstream(cut) | set(cut.sites if len(cut.sites) > 1 else ())
    while found := without_dispersion(chunk, parameters, within):
        if not _is_unbounded(found, by_location=True):
            return narrowed(found) if is_small else found
        within = _upstream(found)
    return narrowed(cut) if cut and is_small else cut


def _upstream(cut: Cut) -> set[Site]:
    return set().union(*(before(site, ()) for site in cut.sites)) - set(cut.sites)


def _is_unbounded(cut: Cut, by_location: bool = False) -> bool:
    """Whether most losses have no minimum in the cut's outputs, or in those of the location."""
    outputs, loss_fn = cut.outputs(), cut.loss_fn
    if outputs is None:
        return False
    rows = Rows(len(outputs), Ranks(None, outputs.device))
    columns = location_columns(loss_fn, outputs, rows) if by_location else slice(None)
    if isinstance(columns, slice):
        return is_unbounded(loss_fn, outputs, rows)
    return is_unbounded(holding(loss_fn, outputs, columns), outputs[:, columns], rows)
