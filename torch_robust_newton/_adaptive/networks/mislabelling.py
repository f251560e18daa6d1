"""How labels go wrong, read from a network's logits. All tensors have a column per row.

A row's true class follows the logits times a *sharpness*, since a young network is too unsure and
an old one too sure. With some probability, the *level*, its label is another class, drawn from the
true class's row of a *confusion* matrix. Sharpness and level are the likeliest on a grid.
"""

from dataclasses import dataclass

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ..._ranks import Rows

SHARPNESSES = tuple(1.5**power for power in range(-9, 9))
# The first level stands for none, and still rules out a label that the network is sure against.
LEVELS = (0.001, 0.01, 0.02, 0.04, 0.07, 0.1, 0.15, 0.2, 0.25, 0.3, 0.35, 0.4, 0.45, 0.5)
# With more classes, the confusions are too many to count, and are taken as equally likely.
_MOST_CLASSES = 128
# The log-likelihood that a level must gain over each lower one, per unit of level.
_PRICE_OF_LEVEL = 10.0
_MOST_CELLS = 2**22


@dataclass(frozen=True)
class Predictions:
    """`logits` (classes, n) and `labels` (n,), with how much each row `counts`."""

    logits: Tensor
    labels: Tensor
    counts: Tensor

    def pooled(self, rows: Rows) -> "Predictions":
        """Those of a sample of the rows on all ranks."""
        labels = rows.pool(self.labels)
        if labels is self.labels:
            return self
        return Predictions(rows.pool(self.logits.T).T.contiguous(), labels, rows.pool(self.counts))

    def confusions(self) -> Tensor:
        """How often each predicted class came with each other label. Empty with many classes."""
        classes = len(self.logits)
        if classes > _MOST_CLASSES:
            return self.logits.new_zeros(0, 0)
        each = torch.arange(classes, device=self.labels.device)[:, None]
        predicted, given = each == self.logits.max(dim=0).indices, each == self.labels
        return ((predicted * self.counts) @ given.to(self.counts.dtype).T).fill_diagonal_(0)

    def evidence(self, confusions: Tensor) -> Tensor:
        """The log-likelihood of each of the `LEVELS` with each of the `SHARPNESSES`."""
        levels = self.logits.new_tensor(LEVELS)[:, None, None]
        size = max(1, _MOST_CELLS // max(1, self.logits.numel()))
        parts = [
            self._chances(part, confusions)
            for part in self.logits.new_tensor(SHARPNESSES).split(size)
        ]
        right, wrong = (torch.cat(column) for column in zip(*parts))
        return torch.lerp(right, wrong, levels).log_() @ self.counts

    def scores(self, sharpness: float, level: float, confusions: Tensor) -> Tensor:
        """The log-odds that each label is right, and its log-probability if not sharpened."""
        right, wrong = self._chances(self.logits.new_tensor([sharpness]), confusions)
        odds = ((1 - level) * right).log() - (level * wrong).log()
        logs = (min(sharpness, 1) * self.logits).log_softmax(dim=0)
        return torch.cat([odds, logs.gather(0, self.labels[None])])

    def _chances(self, sharpnesses: Tensor, confusions: Tensor) -> tuple[Tensor, Tensor]:
        """For each sharpness, the chance of each label if it is right, and if it is wrong."""
        # Far below any level, and far above the denormal numbers, which are slow.
        relative = self.logits - self.logits.amax(dim=0)
        shares = (sharpnesses[:, None, None] * relative).clamp_min_(-40).exp_()
        total, own = shares.sum(dim=1), self.labels.expand(len(shares), 1, -1)
        right = shares.gather(1, own)[:, 0] / total
        if not len(confusions):
            return right, shares.scatter_(1, own, 0).sum(dim=1) / total / (len(self.logits) - 1)
        rates = (confusions + 1).fill_diagonal_(0)  # Laplace's rule
        rates /= rates.sum(dim=1, keepdim=True)
        return right, shares.mul_(rates[:, self.labels]).sum(dim=1) / total


def likeliest(evidence: list[list[float]]) -> tuple[float, float]:
    """The sharpness and the level."""
    scores = np.array(evidence) - _PRICE_OF_LEVEL * np.array(LEVELS)[:, None]
    level, sharpness = divmod(int(scores.argmax()), len(SHARPNESSES))
    # Without noise the rows are soon separable, and any sharpness would condemn the hardest ones.
    return SHARPNESSES[sharpness] if level else min(SHARPNESSES[sharpness], 1), LEVELS[level]


def better_half(values: Tensor, labels: Tensor, classes: int) -> Tensor:
    """For each class, a value that half its labels reach, less two standard errors.

    It is infinite for a class with too few labels to tell.
    """
    ordered, order = values.sort(descending=True)
    grouped, places = labels[order].sort(stable=True)
    edges = torch.searchsorted(grouped, torch.arange(classes + 1, device=values.device))
    sizes = edges.diff()
    ranks = (sizes / 2 - sizes.sqrt()).long()
    found = F.pad(ordered[places], (1, 0), value=torch.inf)
    return found[(edges[:-1] + ranks).where(ranks > 0, 0)]
