"""Records each operation whose result depends on the parameters, and runs some of them again."""

import operator
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode


@dataclass(eq=False, repr=False)
class Node:
    """A tensor that a closure computed, or a parameter or constant that went into one.

    A node with neither `func` nor `value` is *opaque*: it was made out of the tape's sight, as by
    TorchScript or a custom Function.

    Attributes:
        index: Its place on the tape.
        sources: The operands that depend on the parameters.
        constants: The other tensors among the operands.
        args: Those of `func`, with nodes in place of tensors.
        value: The tensor itself, for a parameter or a constant.
    """

    index: int
    name: str
    shape: torch.Size
    dtype: torch.dtype
    sources: list["Node"] = field(default_factory=list)
    constants: list["Node"] = field(default_factory=list)
    func: Callable | None = None
    args: Sequence = ()
    kwargs: dict = field(default_factory=dict)
    value: Any = None


def upstream(ends: Iterable[Node], stops: Collection[Node] = ()) -> list[Node]:
    """The `ends` and their sources' sources, short of the `stops`, in the order of the tape."""
    found, stack = set[Node](), list(ends)
    while stack:
        if (node := stack.pop()) not in found and node not in stops:
            found.add(node)
            stack += node.sources
    return sorted(found, key=lambda node: node.index)


def mapped(function: Callable, kind: Any, value: Any) -> Any:
    """Nested arguments, with `function` applied to each item of that `kind`."""
    if isinstance(value, kind):
        return function(value)
    if type(value) in (tuple, list):
        return type(value)([mapped(function, kind, item) for item in value])
    if type(value) is dict:
        return {name: mapped(function, kind, item) for name, item in value.items()}
    return value


class Program:
    """Computes the `results` from the `inputs`, the constants and the present parameters."""

    def __init__(self, results: list[Node], inputs: Collection[Node] = ()) -> None:
        nodes = upstream(results, inputs)
        self.results, self.steps = results, [node for node in nodes if node.func]
        self.leaves = {leaf: leaf.value for node in nodes for leaf in (node, *node.constants)}

    def __call__(self, given: Mapping[Node, Tensor]) -> list[Tensor]:
        """The `given` values are the inputs, and may replace any constant or parameter."""
        values = {**self.leaves, **given}
        for node in self.steps:
            args = [
                values[a] if type(a) is Node else mapped(values.get, Node, a) for a in node.args
            ]
            kwargs = node.kwargs and mapped(values.get, Node, node.kwargs)
            values[node] = node.func(*args, **kwargs)  # type: ignore[misc]
        return [values[node] for node in self.results]


def names(text: str) -> frozenset[str]:
    """Operations, named as in torch without underscores: `a += b` and `a + b` are both "add"."""
    return frozenset(text.split())


RESHAPES = names("squeeze unsqueeze flatten ravel view view_as reshape reshape_as")
# Their answers do not depend on a tensor's values.
_QUESTIONS = names("get size dim len numel is_floating_point is_complex is_contiguous")
# An edge of the autograd graph is a `grad_fn` and one of its outputs.
Edge = tuple[Any, int]


class Tape(TorchFunctionMode):
    """The `nodes` of one call. An operation that recurs on the same operands is one node.

    Attributes:
        has_escape: Whether a value has left the tape, as by `item()` or an `if`.
    """

    def __init__(self, parameters: Iterable[Tensor] = ()) -> None:
        super().__init__()
        self.nodes: list[Node] = []
        self.has_escape = False
        self.known: dict[Edge | Tensor, Node] = {}
        self._constants: dict[Tensor, Node] = {}
        self._calls: dict[tuple, Node] = {}
        self._independent: set[Edge] = set()
        for tensor in parameters:
            self.known[tensor] = self._add("parameter", tensor, value=tensor)

    @property
    def is_replayable(self) -> bool:
        return not self.has_escape and all(node.name != "opaque" for node in self.nodes)

    def __torch_function__(
        self, func: Callable, types: Any, args: Sequence = (), kwargs: dict | None = None
    ) -> Any:
        return self.record(func, args, kwargs or {})

    def record(self, func: Callable, args: Sequence, kwargs: dict) -> Any:
        """Make this call, and note it if it depends on the parameters."""
        tensors: list[Tensor] = []
        mapped(tensors.append, Tensor, (args, kwargs))
        # Before the call, which may change a tensor in place.
        found = {tensor: node for tensor in tensors if (node := self.find(tensor))}
        result = func(*args, **kwargs)
        if not found:
            return result
        name, first = operation_name(func), _first(result)
        if not isinstance(first, Tensor) or not torch.is_grad_enabled():
            self.has_escape |= name not in _QUESTIONS
            return result
        is_operand = bool(args) and result is args[0]
        if (
            is_operand
            and not func.__name__.endswith("_")
            and self.known.get(key_of(result)) in found.values()
        ):
            return result  # nothing was to be done, as in `float()` of a float
        if name in RESHAPES and first.ndim and first.numel():  # so that it suits any number of rows
            func, args, kwargs = Tensor.reshape, (args[0], (-1, *first.shape[1:])), {}
        elif is_operand:
            func = partial(_on_copy, func)
        operands = {tensor: found.get(tensor) or self._constant(tensor) for tensor in tensors}
        args, kwargs = mapped(operands.__getitem__, Tensor, (args, kwargs))
        node = self._operation(name, first, func, args, kwargs)
        node.sources = list(found.values())
        node.constants = [operand for tensor, operand in operands.items() if tensor not in found]
        return self.bind(result, node)

    def find(self, tensor: Tensor) -> Node | None:
        """Its node, if it depends on the parameters."""
        key = key_of(tensor)
        if key not in self.known and isinstance(key, tuple) and (sources := self._behind(key)):
            self.known[key] = self._add("opaque", tensor, sources=sources)
        return self.known.get(key)

    def bind(self, result: Any, node: Node) -> Any:
        """Let `node` stand for this result. Each part of a tuple gets a node of its own."""
        if isinstance(result, Tensor):
            self.known[key_of(result)] = node
            return result
        node.shape = torch.Size()
        for place, part in enumerate(result):
            if isinstance(_first(part), Tensor):
                item = self._operation("getitem", _first(part), operator.getitem, (node, place), {})
                item.sources = [node]
                self.bind(part, item)
        return result

    def _operation(
        self, name: str, like: Tensor, func: Callable, args: Sequence, kwargs: dict
    ) -> Node:
        call = func, *kwargs, *map(_identity, (*args, *kwargs.values()))
        if call not in self._calls:
            self._calls[call] = self._add(name, like, func=func, args=args, kwargs=kwargs)
        return self._calls[call]

    def _constant(self, tensor: Tensor) -> Node:
        if tensor not in self._constants:
            self._constants[tensor] = self._add("constant", tensor, value=tensor)
        return self._constants[tensor]

    def _add(self, name: str, like: Tensor, **parts: Any) -> Node:
        self.nodes.append(Node(len(self.nodes), name, like.shape, like.dtype, **parts))
        return self.nodes[-1]

    def _behind(self, start: Edge) -> list[Node]:
        """The nearest nodes that autograd's own graph leads back to."""
        edges = list(edges_behind(start, lambda e: e in self.known or e in self._independent))
        keys = (getattr(edge[0], "variable", edge) for edge in edges)
        if not (sources := [self.known[key] for key in keys if key in self.known]):
            self._independent.update(edges)
        return sources


def operation_name(func: Callable) -> str:
    return getattr(func, "__name__", "").strip("_")


def key_of(tensor: Tensor) -> Edge | Tensor:
    """An edge holds no activation, and changes when its tensor is changed in place."""
    return tensor if tensor.grad_fn is None else (tensor.grad_fn, tensor.output_nr)


def edges_behind(start: Edge, is_end: Callable[[Edge], bool] = lambda _: False) -> Iterator[Edge]:
    stack, seen = [start], set[Edge]()
    while stack:
        if (edge := stack.pop())[0] is not None and edge not in seen:
            seen.add(edge)
            yield edge
            stack += () if is_end(edge) else edge[0].next_functions


def _first(result: Any) -> Any:
    return _first(result[0]) if isinstance(result, tuple | list) and result else result


def _identity(value: Any) -> Hashable:
    if isinstance(value, tuple):
        return tuple(map(_identity, value))
    return repr(value) if isinstance(value, int | float | slice) else id(value)


def _on_copy(func: Callable, first: Tensor, *args: Any, **kwargs: Any) -> Tensor:
    return func(first.clone(), *args, **kwargs)
