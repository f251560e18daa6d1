"""Splits a closure at the model's outputs, into the model and the *loss function* after it."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._problem.family import FAMILIES, CrossEntropy, KnownLoss, LossFn
from .._tape.tape import Node, Program, upstream
from .._tools.matrices import selectable, take_rows
from .._tools.numerics import agree, probe, typical
from .._tools.parameters import vjp
from .._tools.ranks import Ranks
from .chunk import Chunk, are_close, nudged
from .graph import Graph


class Split:
    """Some `nodes` of a chunk's tape, whose values side by side are outputs of `height` rows.

    Attributes:
        nodes: Empty if the closure shows no outputs.
        penalties: Scalars that the closure adds to every loss, and that the loss function omits.
        outputs_suffice: Whether the parameters reach the loss function through the outputs alone.
        order: The output row behind each loss, if the closure reorders or masks them.
        known: The loss function in closed form, if it is certainly one of the table's.
    """

    def __init__(
        self, chunk: Chunk, graph: Graph, nodes: list[Node], height: int, penalties: list[Node]
    ) -> None:
        self.chunk, self.parameters, self.height = chunk, chunk.parameters, height
        self.nodes, self.penalties = chunk.detached(nodes), chunk.detached(penalties)
        self.without_penalties = {
            node: chunk.start.new_zeros(node.shape) for node in self.penalties
        }
        self.widths = [node.shape.numel() // height for node in nodes]
        self.width, self.name = sum(self.widths), (height, *(node.index for node in nodes))
        self.outputs_suffice = all(
            node.sources for node in upstream([graph.losses], nodes + penalties)
        )
        self.is_network, self.is_opaque = graph.is_network, graph.is_opaque
        self.is_affine = graph.is_affine(nodes)
        self._evaluation = chunk.evaluation(nodes)
        self.order: Tensor | None = None
        self.known: KnownLoss | None = None

    def evaluate(self) -> tuple[Tensor, Tensor]:
        """The losses and the outputs at the parameters' present values, with their graph."""
        losses, *parts = self._evaluation({})
        return losses.to(self.parameters.dtype), self.align(self.joined(parts, self.height))

    def outputs_at(self, theta: Tensor) -> Tensor:
        with self.parameters.moved_to(theta):
            parts = self.chunk.evaluation(self.nodes, with_losses=False)({})[1:]
            return self.align(self.joined(parts, self.height)).detach()

    def joined(self, parts: list[Tensor], height: int) -> Tensor:
        columns = [part.reshape(height, -1).to(self.parameters.dtype) for part in parts]
        return torch.cat([self.parameters.zeros(height, 0), *columns], dim=1)

    def align(self, values: Tensor) -> Tensor:
        """Put values that have a row per output row into the order of the losses."""
        return values if self.order is None else take_rows(values, self.order)

    def loss_fn(self, theta: Tensor) -> LossFn:
        """The loss function, with any parameters that it takes in held at `theta`."""
        if self.known:
            return self.known
        if self.chunk.replays:
            with self.parameters.moved_to(theta):
                loss_fn: LossFn = ReplayedLoss.of(self)
        else:
            loss_fn = partial(self._by_closure, theta)
        if self.order is None:
            return loss_fn
        blank, order = theta.new_zeros(self.height, self.width), self.order
        return lambda outputs: loss_fn(blank.index_copy(0, order, outputs))

    def given(self, outputs: Tensor) -> dict[Node, Tensor]:
        """The value of each node, and 0 for each penalty."""
        parts = outputs.split(self.widths, dim=1) if len(self.widths) > 1 else [outputs]
        values = (part.reshape(-1, *n.shape[1:]).to(n.dtype) for n, part in zip(self.nodes, parts))
        return dict(zip(self.nodes, values)) | self.without_penalties

    def _by_closure(self, theta: Tensor, outputs: Tensor) -> Tensor:
        if not self.outputs_suffice:
            self.parameters.write(theta)
        return self.chunk.by_closure({}, self.given(outputs))[0].to(outputs.dtype)


@dataclass(frozen=True)
class ReplayedLoss:
    """What a tape does after a split. All that does not follow from the outputs is in `held`."""

    split: Split
    program: Program
    held: dict[Node, Tensor]

    @classmethod
    def of(cls, split: Split) -> "ReplayedLoss":
        end, following = split.chunk.tape().end, set(split.nodes)
        assert end
        for node in upstream([end], split.nodes):
            if following.intersection(node.sources):
                following.add(node)
        steps = following.difference(split.nodes)
        others = list({source for node in steps for source in node.sources} - following)
        values = [value.detach().clone() for value in Program(others)({})]
        held = {node: node.value for step in steps for node in step.constants}
        return cls(split, Program([end], split.nodes + others), held | dict(zip(others, values)))

    def __call__(self, outputs: Tensor) -> Tensor:
        return self.program(self.held | self.split.given(outputs))[0].to(outputs.dtype)

    def select(self, rows: Tensor, others: Tensor) -> LossFn | None:
        """None if the operations do not suit fewer rows, as when their number is spelled out."""
        held = {
            node: take_rows(selectable(value), rows)
            if value.shape[:1] == others.shape[:1]
            else value
            for node, value in self.held.items()
        }
        part, outputs = replace(self, held=held), others + probe(others)
        with suppress(RuntimeError, IndexError, ValueError):
            if part(outputs[rows]).nan_to_num().equal(self(outputs)[rows].nan_to_num()):
                return part
        return None


def checked_split(
    chunk: Chunk, graph: Graph, nodes: list[Node], penalties: list[Node]
) -> Split | None:
    """The split at these nodes, if its loss function gives the losses, each from one output row."""
    if not nodes or not all(node.shape and node.dtype.is_floating_point for node in nodes):
        return None
    # More output rows than losses: either a mask after them, or positions folded into the rows.
    for height in dict.fromkeys([nodes[0].shape[0], chunk.count]):
        if height >= chunk.count and all(node.shape[0] % height == 0 for node in nodes):
            split = Split(chunk, graph, nodes, height, penalties)
            with suppress(RuntimeError):  # as from a derivative by the inputs, in the closure
                if _is_sealed(split) and (_is_known(split, graph) or _is_row_wise(split)):
                    return split
    return None


def _is_sealed(split: Split) -> bool:
    """Whether θ has no way to the losses that the tape cannot see, as through `item()`."""

    def check() -> bool:
        start, moved = split.chunk.start, nudged(split.chunk.start)
        with split.parameters.moved_to(moved):
            (expected,) = split.chunk.by_closure({}, split.without_penalties)
            outputs = split.evaluate()[1].detach()
        with split.parameters.moved_to(start):
            found = split.loss_fn(start if split.outputs_suffice else moved)(outputs)
        return bool(outputs.isfinite().any()) and are_close(found, expected)

    return split.chunk.replays or split.chunk.verified(("sealed", split.name), check)


def _is_known(split: Split, graph: Graph) -> bool:
    """Sets `known` if the tape ends in a loss of the table, and the numbers bear that out."""
    ending, count = graph.ending, split.chunk.count
    family = FAMILIES.get(ending.name) if ending else None
    if not (
        ending
        and family
        and split.outputs_suffice
        and len(split.nodes) == 1
        and split.height == count
    ):
        return False
    (node,) = (node for node in graph.nodes if node.index == split.nodes[0].index)
    # Beyond a branch, the closure may have another loss.
    if split.chunk.has_escape or not graph.is_linear_between(node, ending.outputs):
        return False
    target = ending.target.value.detach() if ending.target else split.parameters.zeros()
    if target.is_floating_point() or family is not CrossEntropy:
        target = target.expand(torch.broadcast_shapes(target.shape, ending.outputs.shape))
    known = family.of(target.to(split.chunk.start).reshape(count, -1), split.width)
    split.known = known and known.scaled_to(split.loss_fn(split.chunk.start))
    return split.known is not None


def _is_row_wise(split: Split) -> bool:
    """Whether each loss depends on one row of outputs. It sets the `order` if that is another."""
    # Not the model's own outputs: a perfect or saturated fit would have no gradients to compare.
    outputs = (probe(split.parameters.zeros(split.height, split.width)) / 4).requires_grad_()
    losses = split.loss_fn(split.chunk.start)(outputs)
    places, factors = torch.arange(len(losses), device=losses.device), probe(losses)
    gradients, pulled = (vjp(losses, [outputs], f)[0] for f in (factors**0, factors))
    # A gradient is a difference of terms that can be far larger than it is.
    size = 16 * (gradients.abs().amax(dim=1, keepdim=True) + typical(gradients))
    if split.height == len(losses) and agree(pulled, factors[:, None] * gradients, size):
        return True
    # With each loss multiplied by its place, a row's gradient shows which loss it belongs to.
    (marked,) = vjp(losses, [outputs], places.to(losses))
    owners = (marked.norm(dim=1) / gradients.norm(dim=1)).round().nan_to_num(torch.inf)
    split.order = order = owners.argsort()[: len(losses)]
    is_whole = owners[order].equal(places.to(owners))
    return is_whole and agree(pulled[order], factors[:, None] * gradients[order], size[order])


def joint_loss_fn(splits: Sequence[Split], theta: Tensor, width: int, ranks: Ranks) -> LossFn:
    """The loss function of all chunks. It is in closed form on all ranks, or on none."""
    table: list[Any] = [type(None), *FAMILIES.values()]
    (place,) = ranks.agree([[table.index(type(split.known))] for split in splits]) or [0]
    parts: list[Any] = [split.loss_fn(theta) for split in splits]
    if place:
        y = torch.cat([theta[:0], *(part.y for part in parts)])
        return table[place](y, width, torch.cat([theta[:0], *(part.factors for part in parts)]))
    if len(parts) == 1 and ranks.size == 1:
        return parts[0]
    counts = [split.chunk.count for split in splits]

    def loss_fn(outputs: Tensor) -> Tensor:
        losses = (part(rows) for part, rows in zip(parts, outputs.split(counts or [0])))
        return torch.cat([outputs[:0].sum(dim=1), *losses])

    return loss_fn
