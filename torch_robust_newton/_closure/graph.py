"""Picks out the model's outputs among the nodes of a tape.

This reads the operations alone, and so is a guess. `split.py` checks it against the closure.
"""

import math
from collections.abc import Collection
from functools import cached_property

from .._tape.ending import Ending, ending_of
from .._tape.tape import RESHAPES, Node, names, upstream

_LINEAR = RESHAPES | names(
    "add sub rsub neg sum mean getitem get t transpose permute expand expand_as repeat cat stack "
    "pad flip roll narrow select index_select unbind split chunk mv dot cumsum "
    "gather nll_loss masked_fill where clone contiguous to float double dropout"
)
_LAYERS = "linear", "bilinear", "matmul", "mm", "addmm", "einsum", "conv", "embedding"
_LOOKUPS = RESHAPES | names("parameter getitem embedding index_select")
_SUMS = names("sum mean dot matmul norm linalg_norm linalg_vector_norm")
# Each is a layer and a nonlinearity at once.
_HIDDEN = "lstm", "gru", "rnn", "multi_head", "opaque"


class Graph:
    """The roles of the nodes between the parameters and the losses of `count` rows.

    Attributes:
        rows: The nodes with values for each row. The others only rearrange parameters.
        curved: Those that some nonlinear operation follows.
        before_data: Those that some data, such as the target, has yet to meet.
    """

    def __init__(self, losses: Node, count: int) -> None:
        self.losses, self.count, self.nodes = losses, count, upstream([losses])
        self.ending = ending_of(losses)
        # Losses may be joined from several parts, as a differential equation's and its boundary's.
        longest = max((max(c.shape, default=0) for n in self.nodes for c in n.constants), default=0)
        self._tall = min(count, longest or count)
        self.rows, self.curved, self.before_data = set[Node](), set[Node](), set[Node]()
        for node in self.nodes:
            if self._meets_data(node) or self.rows.intersection(node.sources):
                self.rows.add(node)
        for node in reversed(self.nodes):
            if node in self.curved or not self._is_linear(node):
                self.curved.update(node.sources)
            if node in self.before_data or self._meets_data(node):
                self.before_data.update(node.sources)

    @cached_property
    def is_network(self) -> bool:
        """Whether a layer acts on a nonlinear function of another layer."""
        layered, hidden = set[Node](), set[Node]()
        for node in filter(self.rows.__contains__, self.nodes):
            if self._is_layer(node) and hidden.intersection(node.sources):
                return True
            follows_layer = bool(layered.intersection(node.sources))
            is_hidden = node.name.startswith(_HIDDEN) or hidden.intersection(node.sources)
            if is_hidden or (follows_layer and not self._is_linear(node)):
                hidden.add(node)
            if follows_layer or self._is_layer(node):
                layered.add(node)
        return False

    @cached_property
    def is_opaque(self) -> bool:
        """Whether parameters meet the rows out of sight, so that there may be any layers."""
        return any(node.name == "opaque" and self._is_entry(node) for node in self.nodes)

    def outputs(self, penalties: Collection[Node] = ()) -> list[Node]:
        """The last nodes into which parameters enter, unless those only adjust a loss or a score.

        What follows is a function of them alone, apart from the `penalties`.
        """
        entries = [n for n in self.nodes if self._is_entry(n, penalties)]
        later = upstream([self.losses], entries)
        last = [node for node in entries if any(node in user.sources for user in later)]
        if any(node not in self.curved or self._adds_cutpoints(node) for node in last):
            last = []
        # A linear model's outputs come before any link. Another's are what its loss takes.
        if (
            self.ending
            and not (last and self.is_affine(last))
            and self._is_prediction(self.ending, last)
        ):
            return [self.ending.outputs]
        return self._narrowed(last, later) if last else []

    def may_hold_dispersion(self, outputs: list[Node]) -> bool:
        """A dispersion is one output of several, and has a term of its own that meets no data.

        It may also be mixed into a density, which no data meets any more.
        """
        later = upstream([self.losses], outputs)
        parts = self._slices.intersection(later) & self.rows
        if self.ending or len(outputs) == 1 >= len(parts):
            return not (self.ending or outputs[0] in self.before_data or self.is_affine(outputs))
        stops = [n for n in later if self._meets_data(n) and n.name != "gaussian_nll_loss"]
        return not set(outputs).isdisjoint(upstream([self.losses], stops))

    def locations(self) -> list[Node]:
        """For a loss with further parameters: the nodes that alone carry the most of the others."""
        # A sum over parameters is a penalty, and not another way from them to the data.
        sums = [node for node in self.nodes if node.name in _SUMS and node not in self.rows]
        roots = {n for n in upstream([self.losses], sums) if n in self._slices or not n.sources}
        layers = [node for node in self.rows if self._is_layer(node)]
        inner = set(upstream(source for layer in layers for source in layer.sources))
        carriers: dict[frozenset[Node], Node] = {}
        for node in self.nodes:
            if node in self.rows and node in self.curved and node not in inner:
                carried = frozenset(roots.difference(upstream([self.losses], [node, *sums])))
                is_prediction = node in self.before_data and node.shape.numel() == self.count
                is_candidate = carried and (carried != roots or is_prediction)
                if is_candidate and self._cells([node]) < math.inf:
                    carriers.setdefault(carried, node)
        return [node for own, node in carriers.items() if not any(own < c for c in carriers)]

    def is_linear_between(self, outputs: Node, end: Node) -> bool:
        """A softmax in between changes nothing for the losses that take its logarithm."""
        between = upstream([end], [outputs])
        return all(self._is_linear(node) or node.name == "log_softmax" for node in between)

    @cached_property
    def _slices(self) -> set[Node]:
        """The parts of tensors that are taken apart, as in `b[0]` and `b[1:]`."""
        slices = [node for node in self.nodes if node.name == "getitem"]
        parents = [node.sources[0] for node in slices]
        return {node for node in slices if parents.count(node.sources[0]) > 1}

    def is_affine(self, outputs: list[Node]) -> bool:
        return all(self._is_linear(node) for node in upstream(outputs) if node in self.rows)

    def _is_prediction(self, ending: Ending, last: list[Node]) -> bool:
        """Log-probabilities and probabilities have bounds, so the logits serve better."""
        is_bounded = ending.name in ("nll_loss", "binary_cross_entropy") and bool(last)
        return not (is_bounded or self._adds_cutpoints(ending.outputs))

    def _narrowed(self, outputs: list[Node], later: list[Node]) -> list[Node]:
        """The fewest values that the closure reduces these to before it meets the target."""
        inside, best = list(outputs), outputs
        for node in later:
            if self._meets_data(node):  # which are features, if they meet looked-up coefficients
                is_lookup = all(n.name in _LOOKUPS for n in upstream(node.sources))
                is_own = is_lookup and self._is_linear(node)
            else:
                is_own = node in self.before_data or self._is_linear(node)
            follows = node.sources and all(source in inside for source in node.sources)
            if is_own and follows and node in self.curved:
                inside.append(node)
                users = [user for user in later if user not in inside]
                used = [n for n in inside if any(n in user.sources for user in users)]
                best = min(best, used, key=self._cells)
        return best

    def _cells(self, nodes: list[Node]) -> float:
        return sum(n.shape.numel() if n.shape[:1] >= (self.count,) else math.inf for n in nodes)

    def _meets_data(self, node: Node) -> bool:
        tensors = [node] if node.name == "opaque" else node.constants
        return any(max(tensor.shape, default=0) >= self._tall for tensor in tensors)

    def _is_entry(self, node: Node, ignored: Collection[Node] = ()) -> bool:
        others = (source for source in node.sources if source not in ignored)
        return node in self.rows and not self.rows.issuperset(others)

    def _is_layer(self, node: Node) -> bool:
        return node.name.startswith(_LAYERS) and self._is_entry(node)

    def _is_linear(self, node: Node) -> bool:
        """In those of its operands that have rows."""
        factors = [arg for arg in node.args if isinstance(arg, Node) and arg in self.rows]
        if node.name in ("div", "truediv"):
            return factors in ([], [node.args[0]])
        is_product = node.name == "mul" or node.name.startswith(_LAYERS)
        return node.name in _LINEAR or (is_product and len(factors) < 2)

    def _adds_cutpoints(self, node: Node) -> bool:
        """Whether it only spreads each row's score over more columns."""
        scores = [source.shape.numel() for source in node.sources if source in self.rows]
        is_shift = node.name in ("add", "sub") and self._is_entry(node)
        return is_shift and 0 < sum(scores) < node.shape.numel()
