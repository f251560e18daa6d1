"""Reads what kind of loss a closure ends in, from the autograd graph of a single call.

Unlike a recording, this costs the model nothing, and works beside compiled code.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

# Nodes that keep each loss in its place, and those that also add up a row's terms.
_IN_PLACE = ("View", "UnsafeView", "Reshape", "ReshapeAlias", "Squeeze", "Unsqueeze", "Clone")
_SCALING = (*_IN_PLACE, "ToCopy", "Add", "Mul", "Div", "Neg", "MaskedFill", "Where")
_ADDING = (*_SCALING, "Sum", "Mean")
_RESIDUAL_LOSSES = ("MseLoss", "HuberLoss", "SmoothL1Loss", "Abs", "Pow", "LinalgVectorNorm")
# Nodes that belong to a loss and not to the model before it.
_OF_A_LOSS = (
    *_ADDING, *_RESIDUAL_LOSSES, "Sub", "Rsub", "Exp", "Log", "Select", "Slice", "Gather",
    "LogSoftmax", "NllLoss", "NllLoss2D", "BinaryCrossEntropy", "BinaryCrossEntropyWithLogits",
)  # fmt: skip
# About the nearest that float32 comes to a probability of 1.
_LEAST_PROBABILITY = 1e-7


@dataclass(frozen=True)
class Labels:
    """`logits` (n, classes) and `labels` (n,), with the rows that are not `ignored`."""

    logits: Tensor
    labels: Tensor
    ignored: Tensor


def labels_of(losses: Tensor) -> Labels | None:
    """The arguments of the one cross-entropy that `losses` come from, if there is one."""
    found = [
        labels
        for node in _ends(losses, _SCALING)
        if (labels := _read(node)) and len(labels.labels) == losses.numel()
    ]
    return found[0] if len(found) == 1 else None


def is_residual(losses: Tensor) -> bool:
    """Whether `losses` grow with a distance from the target, and are 0 at the target."""
    return any(
        _name(node) in _RESIDUAL_LOSSES or _is_square(node) for node in _ends(losses, _ADDING)
    )


def silence(losses: Tensor, rows: Tensor) -> None:
    """Keep these `rows` out of the next backward pass. A weight of 0 would not: 0 · NaN is NaN."""

    def zeroed(gradient: Tensor | None) -> Tensor | None:
        if gradient is None:
            return None
        for count in range(1, gradient.ndim + 1):
            if gradient.shape[:count].numel() == len(rows):
                mask = rows.view(*gradient.shape[:count], *[1] * (gradient.ndim - count))
                return gradient.masked_fill(mask, 0)
        return gradient

    for node in _ends(losses, _OF_A_LOSS, stops_at_squares=False):
        if _name(node) != "AccumulateGrad":  # it outlives this graph
            node.register_prehook(lambda gradients: tuple(map(zeroed, gradients)))


def _ends(losses: Tensor, passed: tuple[str, ...], stops_at_squares: bool = True) -> Iterator[Any]:
    """The nodes that are reached from `losses` through `passed` ones alone."""
    stack, seen = [losses.grad_fn], set()
    while stack:
        node = stack.pop()
        if node is None or node in seen:
            continue
        seen.add(node)
        if _name(node) in passed and not (stops_at_squares and _is_square(node)):
            stack += [source for source, _ in node.next_functions]
        else:
            yield node


def _name(node: Any) -> str:
    return node.name().rpartition("::")[2].partition("Backward")[0]


def _is_square(node: Any) -> bool:
    return (
        _name(node) == "Mul"
        and len(node.next_functions) == 2
        and len(set(node.next_functions)) == 1
    )


@torch.no_grad()
def _read(node: Any) -> Labels | None:
    name = _name(node)
    if name in ("NllLoss", "NllLoss2D"):
        labels = node._saved_target.flatten()
        ignored = (node._saved_ignore_index + 2**63) % 2**64 - 2**63  # torch saves it as unsigned
        logits = node._saved_self.movedim(1, -1).flatten(0, -2)
        return Labels(logits, labels.masked_fill(labels == ignored, 0), labels == ignored)
    if name == "Gather" and (source := node.next_functions[0][0]) and _name(source) == "LogSoftmax":
        labels = node._saved_index.flatten()
        logits = source._saved_result.flatten(0, -2)
        return Labels(logits, labels, labels < 0) if len(logits) == len(labels) else None
    if name in ("BinaryCrossEntropyWithLogits", "BinaryCrossEntropy"):
        odds, labels = node._saved_self.reshape(-1, 1), (node._saved_target.flatten() > 0.5).long()
        odds = odds.logit(_LEAST_PROBABILITY) if name == "BinaryCrossEntropy" else odds
        return Labels(F.pad(odds, (1, 0)), labels, labels < 0)
    return None
