"""The nodes of a tape, and a way to compute some of them again."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor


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
            args = [mapped(values.get, Node, arg) for arg in node.args]
            kwargs = node.kwargs and mapped(values.get, Node, node.kwargs)
            values[node] = node.func(*args, **kwargs)  # type: ignore[misc]
        return [values[node] for node in self.results]
