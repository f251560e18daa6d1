"""Which of the recorded tensors depend on the parameters, and on each other."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import Any

from torch import Tensor

from .trace import Edge, Recorder, Site, edge_of


class Graph:
    """The sites between the parameters and the losses, in the order of their computation."""

    def __init__(self, losses: Tensor, recorder: Recorder, tensors: Sequence[Tensor]) -> None:
        self.parameters, self.dtype = set(tensors), tensors[0].dtype
        self.is_replayable, recorded = recorder.is_replayable, recorder.sites
        nodes = {node for node, _ in _upstream([edge_of(losses)], ())}
        leaves = {getattr(node, "variable", None) for node in nodes}
        self.used = [tensor in leaves for tensor in tensors]
        self.has_custom_function = any(hasattr(node, "saved_tensors") for node in nodes)
        self._dependent: dict[Edge, Site] = {}
        for edge, site in recorded.items():
            if edge[0] in nodes and self._link(edge, site, recorded):
                self._dependent[edge] = site
        self.sites = list(self._dependent.values())
        self.loss = self._dependent.get(edge_of(losses))

    def shares_work_with(self, losses: Tensor) -> bool:
        """Whether another run's `losses` reuse a tensor that was computed from the parameters."""
        return any(edge in self._dependent for edge in _upstream([edge_of(losses)], ()))

    def release(self) -> None:
        """Let go of the autograd graph, which holds the activations."""
        self._dependent = {}

    def _link(self, edge: Edge, site: Site, recorded: dict[Edge, Site]) -> bool:
        """Find the sources of `site`, and say whether it depends on the parameters."""
        for source in _upstream(edge[0].next_functions, recorded):
            if source in self._dependent:
                site.sources.append(self._dependent[source])
            if (leaf := getattr(source[0], "variable", None)) in self.parameters:
                site.parameter_size = max(site.parameter_size, leaf.numel())
        site.constants = {
            position: tensor.shape
            for position, tensor in enumerate(site.inputs)
            if tensor not in self.parameters and edge_of(tensor) not in self._dependent
        }
        site.operands, site.inputs = len(site.inputs), []
        return site.takes_parameter or bool(site.sources)


def _upstream(starts: Iterable[Edge], stops: Collection[Edge]) -> Iterator[Edge]:
    """Every edge that `starts` lead back to, not going beyond `stops`."""
    stack, seen = list(starts), set[Any]()
    while stack:
        edge = stack.pop()
        if edge[0] is not None and edge not in seen:
            seen.add(edge)
            yield edge
            if edge not in stops:
                stack.extend(edge[0].next_functions)


def before(site: Site | None, stops: Collection[Site]) -> set[Site]:
    """`site` and the sites that it was computed from, short of `stops`."""
    found, stack = set[Site](), [site] if site else []
    while stack:
        current = stack.pop()
        if current not in found and current not in stops:
            found.add(current)
            stack += current.sources
    return found
