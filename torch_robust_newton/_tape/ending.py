"""Reads off a tape which of torch's losses a closure ends in."""

from dataclasses import dataclass
from types import EllipsisType, NoneType

import numpy as np

from .tape import RESHAPES, Node, names

DISTANCES = names("mse_loss l1_loss huber_loss smooth_l1_loss")
LOSSES = DISTANCES | names(
    "cross_entropy nll_loss binary_cross_entropy_with_logits binary_cross_entropy poisson_nll_loss"
)
# These keep each term in its row, and at most scale it or add a constant.
TERMWISE = RESHAPES | names("clone to float add mul div truediv masked_fill where sum mean getitem")


@dataclass(frozen=True)
class Ending:
    """A loss whose terms add up to the closure's losses, times and plus constants.

    Attributes:
        name: That of torch's function. A square or an absolute value has a distance's.
        terms: The node of the terms.
        call: The node in which the `outputs` meet the `target`. None if they are residuals.
    """

    name: str
    terms: Node
    outputs: Node
    call: Node | None = None
    target: Node | None = None


def ending_of(losses: Node) -> Ending | None:
    terms = losses
    while (source := _termwise_source(terms)) is not None:
        terms = source
    if len(terms.sources) != 1 or terms.shape.numel() % max(losses.shape.numel(), 1):
        return None
    (source,) = terms.sources
    if terms.name in LOSSES:
        return _meeting(terms.name, terms, terms)
    if (name := _distance(terms)) is None:
        return None
    is_difference = source.name == "sub" and len(source.sources) == 1 and not source.kwargs
    return (is_difference and _meeting(name, terms, source)) or Ending(name, terms, source)


def penalties_of(losses: Node) -> list[Node]:
    """The scalars that are added to all rows' losses in the end."""
    if losses.name != "add" or len(losses.sources) != 2 or losses.kwargs:
        return []
    penalty, rest = sorted(losses.sources, key=lambda node: node.shape.numel())
    return [penalty, *penalties_of(rest)] if penalty.shape.numel() < rest.shape.numel() else []


def _meeting(name: str, terms: Node, call: Node) -> Ending | None:
    # Torch's losses pass these two on by position, and all other arguments by name.
    if len(call.args) != 2:
        return None
    is_swapped = name in DISTANCES and call.args[1] in call.sources
    outputs, target = call.args[::-1] if is_swapped else call.args
    # Outputs that are broadcast are those of a model without inputs, or a slip.
    is_whole = outputs in call.sources and outputs.shape.numel() >= terms.shape.numel()
    is_plain = is_whole and target in call.constants
    return Ending(name, terms, outputs, call, target) if is_plain else None


def _distance(node: Node) -> str | None:
    is_product = node.name == "mul" and node.args[0] is node.args[-1]
    if node.name == "square" or is_product or (node.name == "pow" and node.args[1:] == (2,)):
        return "mse_loss"
    return "l1_loss" if node.name == "abs" else None


def _termwise_source(node: Node) -> Node | None:
    sources = [source for source in node.sources if source not in penalties_of(node)]
    if node.name not in TERMWISE or len(sources) != 1 or _distance(node):
        return None
    (source,) = sources
    if node.name in ("sum", "mean"):
        dimensions = np.array(node.kwargs.get("dim", node.args[1:2]) or 0)
        return source if (dimensions % len(source.shape)).all() else None
    if node.name == "getitem" and not _is_plain_index(node.args[1]):
        return None
    is_divisor = "div" in node.name and node.args[0] is not source
    return source if source.shape.numel() == node.shape.numel() and not is_divisor else None


def _is_plain_index(index: object) -> bool:
    """A list or a tensor could reorder the rows."""
    parts = index if isinstance(index, tuple) else [index]
    return all(isinstance(part, int | slice | NoneType | EllipsisType) for part in parts)
