"""Picks out the model's outputs among the tensors that a closure computes.

They are the last tensors, with values per row, into which parameters enter. This is a reading of
the graph alone, and so a guess: `cut.py` checks it against the closure.
"""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace

from .graph import Graph, before
from .trace import Site

# Operations that still belong to the model, as in `(X * w).sum(1)` or `linear(X) + embedding(i)`.
_GATHERING = {"add", "iadd", "sum", "mean", "squeeze", "t", "transpose", "permute", "get"}
_LINEAR = _GATHERING | {"sub", "rsub", "neg", "mul", "div", "view", "reshape", "getitem", "to"}
_EXPANDING = ("expand", "repeat")

# For each output, the sites that compute it: `softplus(X @ w) - y * (X @ w)` has one, twice.
Copies = list[list[Site]]


@dataclass
class Outputs:
    """The `sites` that a loss follows, `idle` ones that only linear operations follow, and all
    the `entries`, where parameters meet the rows."""

    sites: list[Site]
    idle: list[Site]
    entries: list[Site]


def find_outputs(graph: Graph, count: int) -> Outputs:
    outputs = _last_entries(graph, _row_sites(graph, count, ()), count)
    if outputs.sites:
        return outputs
    # A model without inputs, such as `mean.expand(n)`.
    return _last_entries(graph, _row_sites(graph, count, _EXPANDING), count)


def predictions(graph: Graph, count: int) -> Iterator[dict[Site, bool]]:
    """The row sites past all layers, and whether a loss follows each: first without expansions."""
    for growing in ((), _EXPANDING):
        rows, inner = _row_sites(graph, count, growing), set[Site]()
        for site in reversed(rows):
            if site in inner or _is_layer(site, rows):
                inner.update(site.sources)
        tall = [s for s in rows if s not in inner and s.shape and s.shape[0] >= count]
        yield {site: _feeds_a_loss(site, graph) for site in tall}


def linear_columns(graph: Graph, count: int) -> list[Site]:
    """The sites with one value per row that only layers and linear operations lead to."""
    rows, linear = _row_sites(graph, count, ()), set[Site]()
    for site in rows:
        is_linear = site.name in _LINEAR or site.is_layer
        if is_linear and linear.issuperset(source for source in site.sources if source in rows):
            linear.add(site)
    return [s for s in rows if s in linear and s.shape in ((count,), (count, 1))]


def narrowest(graph: Graph, outputs: list[Site], count: int) -> list[Site]:
    """The fewest values that the closure reduces `outputs` to before it meets the target."""
    inside, best = list(outputs), outputs
    if _cells(outputs) <= count:
        return best
    for site in graph.sites:
        if site in inside or not site.sources or not set(site.sources) <= set(inside):
            continue
        if site.takes_parameter or _meets_data(site, count) or site.shape[:1] != (count,):
            continue
        if meets_data_later(graph, [site], count) and _feeds_a_loss(site, graph):
            inside.append(site)
            used = {s for user in graph.sites if user not in inside for s in user.sources}
            best = min(best, [s for s in inside if s in used], key=_cells)
    return best


def meets_data_later(graph: Graph, sites: list[Site], count: int) -> bool:
    """Whether data, such as the target, enters on the way from `sites` to the losses."""
    followers = set(sites)
    for site in graph.sites:
        if followers.intersection(site.sources):
            if _meets_data(site, count):
                return True
            followers.add(site)
    return False


def has_hidden_layer(graph: Graph, count: int) -> bool:
    """Whether a layer acts on a nonlinear function of another, or some are out of sight."""
    rows, layered, hidden = _row_sites(graph, count, ()), set[Site](), set[Site]()
    for site in rows:
        is_layer = _is_layer(site, rows)
        follows_hidden = bool(hidden.intersection(site.sources))
        if (is_layer and follows_hidden) or (site.opaque and site.takes_parameter):
            return True
        follows_layer = bool(layered.intersection(site.sources))
        if follows_hidden or (follows_layer and not is_layer and site.name not in _LINEAR):
            hidden.add(site)
        if is_layer or follows_layer:
            layered.add(site)
    return False


def _is_layer(site: Site, rows: Collection[Site]) -> bool:
    has_weights = site.takes_parameter or any(source not in rows for source in site.sources)
    return has_weights and site.is_layer


def _cells(sites: list[Site]) -> int:
    return sum(site.shape.numel() for site in sites)


def _meets_data(site: Site, count: int) -> bool:
    is_tall = any(max(shape, default=0) >= count for shape in site.constants.values())
    return is_tall and not site.is_broadcast


def _row_sites(graph: Graph, count: int, growing: Collection[str]) -> dict[Site, None]:
    """The sites that hold values per row. The others only rearrange parameters, as `W.T` does."""
    rows: dict[Site, None] = {}
    for site in graph.sites:
        grows = _meets_data(site, count) or site.opaque or site.name in growing
        tall = max(site.shape, default=0) >= count
        if (grows and tall) or any(source in rows for source in site.sources):
            rows[site] = None
    return rows


def _last_entries(graph: Graph, rows: Collection[Site], count: int) -> Outputs:
    entries = [s for s in rows if s.takes_parameter or any(t not in rows for t in s.sources)]
    outputs = Outputs([], [], entries)
    for entry in reversed(entries):
        if entry in before(graph.loss, outputs.sites):
            ends = [site for site in _chain(entry, rows) if site.shape and site.shape[0] >= count]
            if ends:
                (outputs.sites if _feeds_a_loss(ends[-1], graph) else outputs.idle).append(ends[-1])
    proper = [site for site in outputs.sites if not _is_nuisance(site, outputs.sites, rows)]
    return replace(outputs, sites=proper or outputs.sites)


def _is_nuisance(site: Site, outputs: list[Site], rows: Collection[Site]) -> bool:
    """Whether it only brings a scalar, such as a dispersion, to the targets or another output."""
    sizes = [source.shape.numel() for source in site.sources if source not in rows]
    if max([site.parameter_size, *sizes]) != 1:
        return False
    upstream = before(site, ()) - {site}
    return not upstream.isdisjoint(outputs) or (site.name == "add" and upstream.isdisjoint(rows))


def _chain(entry: Site, rows: Collection[Site]) -> list[Site]:
    """`entry`, and the sums and transposes that finish the model after it."""
    chain = [entry]
    while len(users := [site for site in rows if chain[-1] in site.sources]) == 1:
        user = users[0]
        mixes_in = user.constants or user.takes_parameter or set(user.sources) - set(rows)
        if user.name not in _GATHERING or mixes_in:
            break
        chain.append(user)
    while len(chain) > 1 and chain[-1].name == "squeeze":
        chain.pop()
    return chain


def _feeds_a_loss(start: Site, graph: Graph) -> bool:
    """Whether anything but linear operations follows. None does after `losses + penalty`."""
    followers = {start}
    for site in graph.sites:
        if followers.intersection(site.sources):
            alone = not site.constants and not site.takes_parameter
            product = site.name in ("mul", "div") and site.operands == 2 and alone
            if site.name not in _LINEAR or (product and followers.issuperset(site.sources)):
                return True
            followers.add(site)
    return False
