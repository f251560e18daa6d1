"""Chooses a nonlinear model's outputs: a prediction of the target, where each loss has a floor."""

from .._closure.chunk import Chunk
from .._closure.graph import before
from .._closure.head import Head
from .._closure.location import narrowed, without_dispersion
from .._closure.outputs import meets_data_later
from .._closure.trace import Site
from .._tools.parameters import Parameters
from .._tools.ranks import Ranks, Rows
from .loss.dispersion import holding, location_columns, sinks


def located(chunk: Chunk, head: Head | None, parameters: Parameters, is_small: bool) -> Head | None:
    """`head`, or a better one if it holds a dispersion or a density, or leaves parameters out."""
    within = set(chunk.graph.sites)
    if head and head.is_cut:
        head = narrowed(head) if is_small else head
        is_plain = len(head.sites) == 1 and meets_data_later(chunk.graph, head.sites, chunk.count)
        if is_plain or not _sinks(head):
            return head
        within = _upstream(head) | set(head.sites if len(head.sites) > 1 else ())
    while found := without_dispersion(chunk, parameters, within):
        if not _sinks(found, by_location=True):
            return narrowed(found) if is_small else found
        within = _upstream(found)
    return narrowed(head) if head and is_small else head


def _upstream(head: Head) -> set[Site]:
    return set().union(*(before(site, ()) for site in head.sites)) - set(head.sites)


def _sinks(head: Head, by_location: bool = False) -> bool:
    """Whether most losses have no floor in the head's outputs, or in those of the location."""
    outputs, tail = head.outputs(), head.tail
    if outputs is None:
        return False
    rows = Rows(len(outputs), Ranks(None, outputs.device))
    columns = location_columns(tail, outputs, rows) if by_location else slice(None)
    if isinstance(columns, slice):
        return sinks(tail, outputs, rows)
    return sinks(holding(tail, outputs, columns), outputs[:, columns], rows)
