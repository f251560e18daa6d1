"""Ranks fits by the quantiles of their excess loss, and tightens them by concentration steps.

A concentration step refits the rows that fit best, as in Rousseeuw and Van Driessen's FAST-LTS.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._derivatives.base import Point
from .fitter import Fitter


@dataclass
class Candidate:
    point: Point
    # The mean logarithm of the excess over the contest's range of quantiles.
    looseness: float
    # The excess up to which rows take part in the next concentration step.
    threshold: Tensor

    def __lt__(self, other: "Candidate") -> bool:
        return self.looseness < other.looseness


class Contest:
    """Judges by the quantiles from `low` to `high` of the `voters`, and refits `eligible` rows."""

    def __init__(
        self, fitter: Fitter, eligible: Tensor, voters: Tensor, low: float, high: float
    ) -> None:
        self.fitter, self.eligible, distances = fitter, eligible, fitter.distances
        columns = [distances.values, ~fitter.profile.one_sided, eligible, voters]
        pooled = fitter.rows.pool(torch.stack(columns, dim=1))
        distance, two_sided, eligible, votes = pooled.T
        if distances.is_reliable:
            # A dense clump of rows is one piece of evidence. It shows by lying unusually close in.
            leverage = 1 + distance * distances.limit
            votes = votes * (leverage / leverage.median()).clamp_max(1)
        # Zero counts favour ever smaller means, and the other counts larger ones. Both get a say.
        both = torch.stack([votes, votes * two_sided])
        self.ballots = torch.cat([both, both * eligible])
        shares = votes.new_tensor([[low, high]] * 2 + [[(3 * low + high) / 4] * 2] * 2)
        # Among many zeros, a few bad rows can be most of the other counts.
        shares[1::2] *= two_sided.mean().sqrt()

        # Shares count from the rows that any fit can pass through.
        counts = (self.ballots > 0).sum(dim=1, keepdim=True)
        fitted = fitter.model.design.width * len(votes) / fitter.rows.total
        free = (counts - 1).to(votes.dtype).clamp_max(fitted)
        ranks = (free + shares * (counts - free) + 0.5).floor().clamp_min(1)
        self.quotas = (ranks - 0.01) * self.ballots.sum(dim=1, keepdim=True) / counts.clamp_min(1)

    def judge(self, point: Point) -> Candidate:
        excess, order = self.fitter.rows.pool(self.fitter.excess(point)).sort()
        ranks = torch.searchsorted(self.ballots.index_select(1, order).cumsum(dim=1), self.quotas)
        (a, b), (c, d), *kept = ranks.clamp_max(len(excess) - 1).tolist()
        limits = torch.finfo(excess.dtype)
        logs = excess.clamp(limits.tiny, limits.max).log()
        looseness = float(logs[a : b + 1].mean() + logs[c : d + 1].mean()) / 2
        return Candidate(point, looseness, excess[max(kept)[0]])

    def kept(self, candidate: Candidate) -> Tensor:
        return self.eligible & (self.fitter.excess(candidate.point) <= candidate.threshold)

    def concentrate(self, candidate: Candidate, steps: int) -> Candidate:
        for _ in range(steps):
            move = self.fitter.step(candidate.point, self.fitter.fixed(self.kept(candidate)))
            trial = self.judge(move.point)
            if trial.looseness > candidate.looseness - 0.05:
                return min(trial, candidate)
            candidate = trial
        return candidate

    def enter(self, start: Point, rows: Tensor) -> Candidate:
        """The candidate that a fit to `rows` makes."""
        return self.judge(self.fitter.fit(start, self.fitter.fixed(rows), tolerance=0.05))
