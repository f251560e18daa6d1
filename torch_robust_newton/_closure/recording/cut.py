"""Cuts a closure at the model's outputs, so that the loss can be studied apart from the model.

What follows the cut is the *loss function*: from each row's outputs to that row's loss.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager

import torch
from torch import Tensor

from ..._problem.losses import LossFn
from ..._tools.parameters import Parameters
from ..._tools.precision import agree, probe, typical
from ..._tools.sparse import take_rows
from ..chunk import DOMAIN_ERRORS, Chunk
from ..validation import Lenient
from .graph import before
from .modes import Editor, Key
from .outputs import Copies, Outputs, find_outputs
from .reading import read_formula
from .trace import Site


class Cut:
    """Some sites of a chunk, whose values side by side are outputs of shape (height, width).

    Its `loss_fn` calls the closure with the outputs replaced, unless the recording can be replayed.
    """

    def __init__(self, chunk: Chunk, copies: Copies, entries: list[Site], height: int) -> None:
        self.chunk, self.copies, self.height = chunk, copies, height
        self.sites = sites = [same[0] for same in copies]
        upstream = before(sites[0], ())
        self.entries = [entry for entry in entries if entry in upstream]
        self._replaced = [site for same in copies for site in same]
        self.widths = [site.shape.numel() // height for site in sites]
        self.width = sum(self.widths)
        # Whether the parameters reach the losses through the outputs alone.
        self._loss_sites = before(chunk.graph.loss, self._replaced)
        self.outputs_suffice = not any(site.takes_parameter for site in self._loss_sites)
        # The output row behind each loss, if the closure reorders or masks them.
        self.order: Tensor | None = None
        self._stand_ins: dict[Key, Tensor] = {}
        self._is_lenient = False
        self.loss_fn: LossFn = self._by_closure

    def align(self, values: Tensor) -> Tensor:
        """Put values that have a row per output row into the order of the losses."""
        return values if self.order is None else take_rows(values, self.order)

    def outputs(self) -> Tensor | None:
        """The outputs at the parameters' current values, unless the closure takes another path."""
        outputs = self.traced_outputs()
        return None if outputs is None else outputs.detach()

    def outputs_at(self, theta: Tensor, parameters: Parameters) -> Tensor | None:
        with parameters.moved_to(theta):
            return self.outputs()

    def traced_outputs(self, *modes: AbstractContextManager) -> Tensor | None:
        """The same with their autograd graph."""
        parts = []
        for site in self.sites:
            value = self.chunk.capture(site.key, *modes)
            if value is None or value.shape != site.shape or value.dtype != self.chunk.dtype:
                return None
            parts.append(value.reshape(self.height, -1))
        return self.align(torch.cat(parts, dim=1))

    def skip_entries(self) -> None:
        """Spare the loss function the product in `X @ w + b`, whose result it would not use."""
        for entry in set(self.entries) - self._loss_sites.union(self._replaced):
            self._stand_ins[entry.key] = self.chunk.losses.new_zeros(entry.shape)

    def _by_closure(self, outputs: Tensor) -> Tensor:
        """The losses, had the model given these outputs: NaN where the loss rejects them."""
        try:
            return self._leniently(outputs) if self._is_lenient else self._call(outputs)
        except DOMAIN_ERRORS:
            # Only an error that comes with these outputs, and with them alone, is about them.
            self.chunk.check_start()
            lenient = Lenient()
            try:
                self._call(outputs, lenient)
            except DOMAIN_ERRORS:
                return outputs.sum(dim=1)[: self.chunk.count] * math.nan
            if not lenient.failed:
                raise
            # A distribution takes far longer to word its error than to compute its losses.
            self._is_lenient = True
            return self._leniently(outputs)

    def _leniently(self, outputs: Tensor) -> Tensor:
        """NaN in the rows that a distribution would reject, or in all if those are unknown."""
        lenient = Lenient()
        losses = self._call(outputs, lenient)
        if not lenient.failed:
            return losses
        return losses.masked_fill(lenient.rejected(losses) | (self.order is not None), math.nan)

    def _call(self, outputs: Tensor, *modes: AbstractContextManager) -> Tensor:
        return self.chunk(self._editor(outputs), *modes)

    def _editor(self, outputs: Tensor) -> Editor:
        if self.order is not None:
            outputs = outputs.new_zeros(self.height, self.width).index_copy(0, self.order, outputs)
        parts = outputs.split(self.widths, dim=1) if len(self.sites) > 1 else [outputs]
        # A copy, because the closure may change its tensor in place.
        pairs = zip(self.copies, parts)
        values = {
            site.key: part.reshape(site.shape).clone() for same, part in pairs for site in same
        }
        return Editor(self._stand_ins | values)


def find_cut(chunk: Chunk, parameters: Parameters) -> Cut | None:
    """The cut of a chunk, checked against the closure, or None if it shows none."""
    outputs = find_outputs(chunk.graph, chunk.count)
    sites = outputs.sites
    if not sites:
        return None
    copies = _find_copies(chunk, outputs, parameters)
    # More output rows than losses: either a mask after them, or positions folded into the rows.
    for height in dict.fromkeys([sites[0].shape[0], chunk.count]):
        if all(site.shape[0] % height == 0 for site in sites):
            cut = Cut(chunk, copies, outputs.entries, height)
            if matches_closure(cut):
                return cut
    return None


def joint_loss_fn(cuts: Sequence[Cut]) -> LossFn:
    """The loss function of all chunks as one function."""
    if len(cuts) == 1:
        return cuts[0].loss_fn
    counts = [cut.chunk.count for cut in cuts]

    def loss_fn(outputs: Tensor) -> Tensor:
        if not cuts:
            return outputs.square().sum(dim=1)  # any loss will do for a shard without rows
        return torch.cat([cut.loss_fn(part) for cut, part in zip(cuts, outputs.split(counts))])

    return loss_fn


def held_at(loss_fn: LossFn, theta: Tensor, parameters: Parameters) -> LossFn:
    """`loss_fn` with the parameters that it takes in, as for a penalty or a dispersion, fixed."""

    def held(outputs: Tensor) -> Tensor:
        parameters.write(theta)
        return loss_fn(outputs)

    return held


def _find_copies(chunk: Chunk, outputs: Outputs, parameters: Parameters) -> Copies:
    """Group the sites that are equal at random values of θ.

    An idle layer that is no copy is an output too, or the loss would be studied without it.
    """
    sites = outputs.sites + outputs.idle
    if len(sites) == 1:
        return [sites]
    theta = parameters.read()
    # A sum that cancels hides the size of its terms, and so its rounding, but hardly ever twice.
    points = theta + (probe(theta.expand(2, -1)) - theta.new_tensor([[0], [1.5]])) / 4
    values = {site: _values_at(points, chunk, site, parameters) for site in sites}

    def is_copy(one: Tensor | None, other: Tensor | None) -> bool:
        if one is None or other is None or one.shape != other.shape:
            return False
        return agree(one, other, 16 * (one.abs().sum(dim=0) + typical(one)))

    groups: dict[Site, list[Site]] = {}
    for site in sites:
        first = next((other for other in groups if is_copy(values[site], values[other])), site)
        groups.setdefault(first, []).append(site)
    copies = [same for first, same in groups.items() if first in outputs.sites]
    covered = set().union(*(before(site, ()) for same in copies for site in same))
    others = [same for first, same in groups.items() if first.is_layer and first not in covered]
    return copies + others


def _values_at(points: Tensor, chunk: Chunk, site: Site, parameters: Parameters) -> Tensor | None:
    values = []
    for theta in points:
        with parameters.moved_to(theta):
            value = chunk.capture(site.key)
            if value is not None and value.shape == site.shape:
                values.append(value.detach().flatten().clone())
    return torch.stack(values) if values else None


def matches_closure(cut: Cut) -> bool:
    """Whether the loss function gives the closure's losses, each from one row of outputs."""
    return _replays(cut) or (_reproduces_losses(cut) and _is_row_wise(cut) and _is_sealed(cut))


def _replays(cut: Cut) -> bool:
    """Make the loss function a formula, if the recording gives one that follows the closure."""
    formula = read_formula(cut.chunk.graph, cut.copies, cut.chunk.count)
    if formula is None or cut.height != cut.chunk.count:
        return False

    def losses() -> Tensor | None:
        outputs = cut.outputs()
        return None if outputs is None else formula(outputs)

    if not cut.chunk.matches(losses, tuple(site.key[1:] + (site.name,) for site in cut._replaced)):
        return False
    cut.loss_fn = formula
    return True


def _reproduces_losses(cut: Cut) -> bool:
    outputs = cut.outputs()
    return outputs is not None and cut.chunk.reproduces(cut.loss_fn(outputs).detach())


def _is_sealed(cut: Cut) -> bool:
    """Whether θ has no way to the losses that autograd cannot see, as through a comparison."""
    if cut.chunk.graph.is_replayable or not cut.outputs_suffice:
        return True
    chunk, parameters = cut.chunk, cut.chunk.parameters
    outputs = probe(chunk.losses.new_empty(chunk.count, cut.width))
    theta, losses = parameters.read(), cut.loss_fn(outputs).detach()
    with parameters.moved_to(theta + probe(theta) * (1 + theta.abs()) / 4):
        moved = cut.loss_fn(outputs).detach()
    return agree(moved.where(moved.isfinite(), losses), losses, losses.abs() + typical(losses))


def _is_row_wise(cut: Cut) -> bool:
    """Check that each loss depends on one row of outputs, and find out which."""
    # Not the model's own outputs: a perfect or saturated fit would have no gradients to compare.
    outputs = (probe(cut.chunk.losses.new_empty(cut.height, cut.width)) / 4).requires_grad_()
    losses = cut.loss_fn(outputs)

    def pull_back(factors: Tensor) -> Tensor:
        return torch.autograd.grad(losses, outputs, factors, retain_graph=True)[0]

    factors = probe(losses)
    output_gradients, pulled = pull_back(torch.ones_like(losses)), pull_back(factors)
    # A gradient is a difference of terms that can be far larger than it is.
    size = 16 * (output_gradients.abs().amax(dim=1, keepdim=True) + typical(output_gradients))
    if cut.height == len(losses) and agree(pulled, factors[:, None] * output_gradients, size):
        return True
    cut.order = _find_order(pull_back, output_gradients, len(losses))
    expected = factors[:, None] * cut.align(output_gradients) if cut.order is not None else None
    return expected is not None and agree(cut.align(pulled), expected, cut.align(size))


def _find_order(
    pull_back: Callable[[Tensor], Tensor], output_gradients: Tensor, count: int
) -> Tensor | None:
    """Powers of two pass through a backward pass exactly, so they can spell an index in base 16."""
    index = torch.arange(count, device=output_gradients.device)
    norms = output_gradients.abs().sum(dim=1)
    live = (norms > 0).nonzero()[:, 0]
    owner = torch.zeros_like(live)
    for place in range(math.ceil(math.log(count + 1, 16))):
        factors = 2 ** (index // 16**place % 16)
        ratio = pull_back(factors.to(output_gradients.dtype)).abs().sum(dim=1) / norms
        owner += ratio[live].log2().nan_to_num(0, 0, 0).round().long() * 16**place
    owners, order = owner.sort()
    return live[order] if torch.equal(owners, index) else None
