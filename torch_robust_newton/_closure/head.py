"""Splits a closure in two, so that the loss can be studied apart from the model.

The *head* computes the model's outputs. The *tail* is the rest of the closure: a function from
each row's outputs to that row's loss.
"""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .._precision import agree, probe
from .chunk import Chunk
from .graph import before
from .outputs import find_outputs
from .trace import Editor, Key, Site

Tail = Callable[[Tensor], Tensor]


class Head:
    """Some sites of a chunk, whose values side by side are outputs of shape (height, width)."""

    def __init__(self, chunk: Chunk, sites: list[Site], entries: list[Site], height: int) -> None:
        self.chunk, self.sites, self.height = chunk, sites, height
        self.entries = [entry for entry in entries if entry in before(sites[0], ())]
        self.widths = [site.shape.numel() // height for site in sites]
        self.width = sum(self.widths)
        # Whether the parameters reach the losses through the outputs alone.
        self.is_cut = not any(site.takes_parameter for site in before(chunk.graph.loss, sites))
        # The output row behind each loss, if the closure reorders or masks them.
        self.order: Tensor | None = None
        self._stand_ins: dict[Key, Tensor] = {}

    def align(self, values: Tensor) -> Tensor:
        """Put values that have a row per output row into the order of the losses."""
        return values if self.order is None else values[self.order]

    def outputs(self) -> Tensor | None:
        """The outputs at the parameters' current values, unless the closure takes another path."""
        parts = []
        for site in self.sites:
            value = self.chunk.capture(site.key)
            if value is None or value.shape != site.shape or value.dtype != self.chunk.dtype:
                return None
            parts.append(value.reshape(self.height, -1))
        return self.align(torch.cat(parts, dim=1))

    def skip_entries(self) -> None:
        """Spare the tail the product in `X @ w + b`, whose result it would not use."""
        needed = before(self.chunk.graph.loss, self.sites).union(self.sites)
        for entry in set(self.entries) - needed:
            self._stand_ins[entry.key] = self.chunk.losses.new_zeros(entry.shape)

    def tail(self, outputs: Tensor) -> Tensor:
        """The losses, had the model given these outputs: NaN if the loss rejects them."""
        try:
            return self._run(outputs)
        except ValueError:
            # Only an error that comes with these outputs, and with them alone, is about them.
            self.chunk()
            try:
                self._run(outputs)
            except ValueError:
                return outputs.sum(dim=1)[: self.chunk.count] * math.nan
            raise

    def _run(self, outputs: Tensor) -> Tensor:
        if self.order is not None:
            outputs = outputs.new_zeros(self.height, self.width).index_copy(0, self.order, outputs)
        parts = outputs.split(self.widths, dim=1) if len(self.sites) > 1 else [outputs]
        # A copy, because the closure may change its tensor in place.
        values = {s.key: part.reshape(s.shape).clone() for s, part in zip(self.sites, parts)}
        return self.chunk(Editor(self._stand_ins | values))


def find_head(chunk: Chunk) -> Head | None:
    """The head of a chunk, checked against the closure, or None if it shows none."""
    sites, entries = find_outputs(chunk.graph, chunk.count)
    if not sites:
        return None
    # More output rows than losses: either positions folded into the rows, or a mask after them.
    for height in dict.fromkeys([chunk.count, sites[0].shape[0]]):
        if all(site.shape[0] % height == 0 for site in sites):
            head = Head(chunk, sites, entries, height)
            if _reproduces_losses(head) and _is_row_wise(head):
                return head
    return None


def joint_tail(heads: Sequence[Head]) -> Tail:
    """The tail of all chunks as one function."""
    if len(heads) == 1:
        return heads[0].tail
    counts = [head.chunk.count for head in heads]

    def tail(outputs: Tensor) -> Tensor:
        if not heads:
            return outputs.square().sum(dim=1)  # any loss will do for a shard without rows
        return torch.cat([head.tail(part) for head, part in zip(heads, outputs.split(counts))])

    return tail


def restricted(tail: Tail, others: Tensor, rows: Tensor) -> Tail:
    """The tail of some `rows` alone. The remaining ones keep the outputs in `others`."""
    return lambda outputs: tail(others.index_copy(0, rows, outputs)).index_select(0, rows)


def _reproduces_losses(head: Head) -> bool:
    outputs, losses = head.outputs(), head.chunk.losses
    return outputs is not None and agree(head.tail(outputs), losses, losses.abs())


def _is_row_wise(head: Head) -> bool:
    """Check that each loss depends on one row of outputs, and find out which."""
    # Not the model's own outputs: a perfect or saturated fit would have no slopes to compare.
    outputs = (probe(head.chunk.losses.new_empty(head.height, head.width)) / 4).requires_grad_()
    losses = head.tail(outputs)

    def pull(factors: Tensor) -> Tensor:
        return torch.autograd.grad(losses, outputs, factors, retain_graph=True)[0]

    factors = probe(losses)
    slopes, pulled = pull(torch.ones_like(losses)), pull(factors)
    # A slope is a difference of terms that can be far larger than it is.
    size = 16 * (slopes.abs().amax(dim=1, keepdim=True) + slopes.abs().nanmedian())
    if head.height == len(losses) and agree(pulled, factors[:, None] * slopes, size):
        return True
    head.order = _find_order(pull, slopes, len(losses))
    expected = factors[:, None] * head.align(slopes) if head.order is not None else None
    return expected is not None and agree(head.align(pulled), expected, head.align(size))


def _find_order(pull: Callable[[Tensor], Tensor], slopes: Tensor, count: int) -> Tensor | None:
    """Powers of two pass through a backward pass exactly, so they can spell an index in base 16."""
    index = torch.arange(count, device=slopes.device)
    norms = slopes.abs().sum(dim=1)
    live = (norms > 0).nonzero()[:, 0]
    owner = torch.zeros_like(live)
    for place in range(math.ceil(math.log(count + 1, 16))):
        factors = 2 ** (index // 16**place % 16)
        ratio = pull(factors.to(slopes.dtype)).abs().sum(dim=1) / norms
        owner += ratio[live].log2().nan_to_num(0, 0, 0).round().long() * 16**place
    owners, order = owner.sort()
    return live[order] if torch.equal(owners, index) else None
