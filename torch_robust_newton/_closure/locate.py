"""Chooses where to cut a closure: at what predicts the target, and not at its dispersion."""

from .._problem.descent import Iterate, descend_rows
from .._tape.ending import penalties_of
from .._tools.precision import epsilon, typical
from .chunk import Chunk, nudged
from .cut import Cut, checked_cut
from .graph import Graph


def find_cut(chunk: Chunk, penalties_apart: bool) -> Cut:
    """With `penalties_apart`, the loss function omits what the closure adds to all rows alike."""
    result = chunk.tape().result
    assert result
    graph = Graph(result, chunk.count)
    penalties = [node for node in penalties_of(result) if node not in graph.rows]
    penalties = penalties if penalties_apart else []
    nodes = graph.outputs(penalties)
    cut = checked_cut(chunk, graph, nodes, penalties)
    if cut and cut.suffices and not graph.may_hold_dispersion(nodes):
        return cut
    return _location(chunk, graph) or cut or Cut(chunk, graph, [], chunk.count, [])


def _location(chunk: Chunk, graph: Graph) -> Cut | None:
    """Of several candidates, those whose best values do not depend on the other parameters."""
    found = {node: checked_cut(chunk, graph, [node], []) for node in graph.locations()}
    cuts = {node: cut for node, cut in found.items() if cut}
    if len(cuts) < 2:
        return next(iter(cuts.values()), None)
    drifts = {node: _drift(cut) for node, cut in cuts.items()}
    limit = max(min(drifts.values()), epsilon(chunk.start) ** 0.5 * max(drifts.values()))
    return checked_cut(chunk, graph, [node for node in cuts if drifts[node] <= limit], [])


def _drift(cut: Cut) -> float:
    """What the outputs that were best leave to gain once the other parameters have moved."""
    theta = nudged(cut.chunk.start)
    best = descend_rows(cut.loss_fn(theta), cut.outputs_at(cut.parameters, theta)).end.outputs
    after = Iterate.measure(cut.loss_fn(nudged(theta)), best)
    return float(typical(after.slope * after.newton_length))
