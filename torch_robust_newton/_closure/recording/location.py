"""Moves a cut to where the model predicts the target: its *location*.

The last place at which parameters enter can be too early, as before the division in a ratio of
polynomials. It can also be too late, once a dispersion has been mixed in.
"""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack

import torch
from torch import Tensor

from ..._tools.parameters import Parameters
from ..._tools.precision import probe
from ..chunk import DOMAIN_ERRORS, Chunk
from .cut import Cut, matches_closure
from .graph import before
from .modes import Tap
from .outputs import Copies, find_outputs, linear_columns, narrowest, predictions
from .trace import Site

# A share of each parameter: enough to show its effect, and seldom enough to leave its domain.
_NUDGE = 1 / 64


def narrowed(cut: Cut) -> Cut:
    """The cut with the fewest outputs that the closure makes from these before the target."""
    sites = narrowest(cut.chunk.graph, cut.sites, cut.height)
    if sites == cut.sites or any(len(same) > 1 for same in cut.copies):
        return cut
    return _checked(cut.chunk, [[site] for site in sites]) or cut


def without_dispersion(chunk: Chunk, parameters: Parameters, within: set[Site]) -> Cut | None:
    """The cut among the sites `within` that carries the most parameters, and all they do.

    A dispersion acts on the loss by two ways, of which one goes around any site that it feeds.
    """
    try:
        with parameters.moved_to(nudged(parameters.read())):
            for sites in predictions(chunk.graph, chunk.count):
                wanted = {site for site in within if sites.get(site)}
                if wanted and (carried := _carried(chunk, parameters, list(sites), wanted)):
                    break
            else:
                return None
    except DOMAIN_ERRORS:
        return None
    largest = [same for fed, same in carried.items() if not _is_within_another(fed, carried)]
    return _checked(chunk, largest)


def _is_within_another(positions: int, others: Iterable[int]) -> bool:
    """Whether this bit set is a proper subset of one of the `others`."""
    return any(other != positions and positions & ~other == 0 for other in others)


def predictors(chunk: Chunk, parameters: Parameters) -> Iterator[Cut]:
    """The cuts of one output that may be linear and carry their parameters, the most first."""
    sites = linear_columns(chunk.graph, chunk.count)
    try:
        with parameters.moved_to(nudged(parameters.read())):
            carried = _carried(chunk, parameters, sites, set(sites)) if sites else {}
    except DOMAIN_ERRORS:
        return
    for fed in sorted(carried, key=int.bit_count, reverse=True):
        cut = Cut(chunk, [carried[fed]], [], chunk.count)
        if matches_closure(cut):
            yield cut


def nudged(theta: Tensor) -> Tensor:
    """A little off θ, since at a start of zero many parameters have no effect yet."""
    return theta + probe(theta) * theta.abs().where(theta != 0, 1) * _NUDGE


def _carried(
    chunk: Chunk, parameters: Parameters, sites: list[Site], wanted: set[Site]
) -> dict[int, list[Site]]:
    """For bit sets of positions in θ, the first `wanted` site through which alone they act."""
    tap = Tap({site.key: parameters.zeros() for site in sites})
    losses = chunk(tap)
    values = {site: tap.values[site.key] for site in sites if site.key in tap.values}

    def feeding(tensor: Tensor) -> int:
        parts = torch.autograd.grad(
            tensor, parameters.tensors, probe(tensor), retain_graph=True, materialize_grads=True
        )
        gradient = parameters.join(part.to_dense() for part in parts)
        return int.from_bytes(bytes((gradient.abs() > 0).tolist()), "little")

    carried: dict[int, list[Site]] = {}
    for site in filter(wanted.__contains__, values):
        inside = feeding(values[site])
        if not inside or inside in carried:
            continue
        same = [site, *(other for other in values if _is_copy(other, site, values))]
        with ExitStack() as blocked:
            for other in same:
                blocked.enter_context(values[other].register_hook(torch.zeros_like))
            if not inside & feeding(losses):
                carried[inside] = same
    return carried


def _is_copy(other: Site, site: Site, values: dict[Site, Tensor]) -> bool:
    """Whether `other` computes `site` again."""
    if other.name != site.name or not torch.equal(values[other], values[site]):
        return False
    return site not in before(other, ()) and other not in before(site, ())


def _checked(chunk: Chunk, copies: Copies) -> Cut | None:
    height, entries = copies[0][0].shape[0], find_outputs(chunk.graph, chunk.count).entries
    if any(same[0].shape[0] != height for same in copies):
        return None
    cut = Cut(chunk, copies, entries, height)
    return cut if matches_closure(cut) else None
