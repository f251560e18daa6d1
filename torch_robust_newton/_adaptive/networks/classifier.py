"""The weights of a network with one class label per row.

A network can learn any label that it is given, so a wrong one must lose its weight early, while the
network still predicts what most rows agree on. From then on it stays out of the fit, and in sight.
"""

from dataclasses import replace

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._aggregate.weighted import FixedWeights, Weighting
from ..._derivatives.base import Model, Point
from ..._memory import Memory
from ..._penalty import Penalty
from ..targets.labels import Labels
from ..tuning import Tuning
from .learner import Learner
from .mislabelling import LEVELS, Predictions, better_half, likeliest
from .pace import FULL_BATCH, with_recent

_KIND = "network labels"
# A label's pull is scaled by its probability to the power of this times the level of noise.
_CAUTION = 3.0
# Below these log-odds a weight is exactly 0, since the row's slope may be huge.
_HOPELESS = -20.0
_DOUBT = (
    "About half the labels, or more, look wrong to the network: check how they were recorded, and "
    "that the inputs can predict them."
)


class Classifier(Learner):
    """Weighs each row by the probability that its label is right, as `mislabelling.py` finds it."""

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self._read: tuple[Point, Predictions, Predictions] | None = None

    @staticmethod
    def suits(point: Point) -> bool:
        """Whether the outputs are logits, and each row's loss pulls one class up."""
        profile, rows = point.model.profile(point), point.model.rows
        if not Labels.describes(profile, rows):
            return False
        pulled = (profile.start.downhill > 0).sum(dim=1)
        return profile.best.shape[1] == 1 or not rows.any(profile.floor.isfinite() & (pulled != 1))

    def advance(
        self, point: Point, penalty: Penalty | None, memory: Memory, is_all: bool, afresh: bool
    ) -> tuple[Point, Tuning]:
        return point, self.follow(point, memory.tuning)

    def follow(self, point: Point, tuning: Tuning | None) -> Tuning:
        pooled = self._predictions(point)[1]
        last = tuning if tuning and tuning.kind == _KIND else Tuning(_KIND, 1.0, 1.0)
        confusion = self._with_past(pooled.confusions(), last.confusion)
        evidence = self._with_past(pooled.evidence(confusion), last.evidence)
        scores = pooled.scores(*likeliest(evidence.tolist()), confusion)
        found = torch.cat([scores, pooled.labels[None]]).T[pooled.counts > 0]
        sample, recent = with_recent(found, last.recent, self.model.rows)
        # A class that the network has yet to learn would pass for noise, and so never be learned.
        labels, classes = sample[:, 2].long(), len(pooled.logits)
        lifts = [-better_half(column, labels, classes).clamp_max(0) for column in sample.T[:2]]
        return replace(
            Tuning(_KIND, 1.0, 1.0, recent=recent),
            evidence=evidence.tolist(),
            confusion=confusion.tolist(),
            lifts=torch.stack(lifts).tolist(),
        )

    def weighting(self, point: Point, tuning: Tuning) -> Weighting:
        """The weights, with less pull for the labels that the network is unsure of.

        A wrong label that is half learned vouches for itself. This lets it fade again, as under
        Zhang and Sabuncu's generalized cross-entropy, and leaves clean data alone.
        """
        weights, logs = self._judged(point, tuning)
        return FixedWeights(weights * (_CAUTION * likeliest(tuning.evidence)[1] * logs).exp())

    def report(self, start: Point, end: Point, tuning: Tuning) -> tuple[Tensor, list[str]]:
        is_beyond_range = likeliest(tuning.evidence)[1] == LEVELS[-1]
        return self._judged(end, tuning)[0], [_DOUBT] if is_beyond_range else []

    def _judged(self, point: Point, tuning: Tuning) -> tuple[Tensor, Tensor]:
        """The probability that each label is right, and the logarithm of the network's own."""
        mine, like = self._predictions(point)[0], point.losses
        scores = mine.scores(*likeliest(tuning.evidence), like.new_tensor(tuning.confusion))
        odds, logs = scores + like.new_tensor(tuning.lifts)[:, mine.labels]
        return odds.sigmoid().where((mine.counts > 0) & (odds > _HOPELESS), 0), logs.clamp_max(0)

    def _with_past(self, found: Tensor, past: list[list[float]]) -> Tensor:
        """A small batch's sums, with the fading ones of the batches before it."""
        share = 1 - self.model.rows.total / FULL_BATCH
        if share > 0 and past and len(past) == len(found):
            found = found + share * found.new_tensor(past)
        return self.model.rows.ranks.first(found)

    def _predictions(self, point: Point) -> tuple[Predictions, Predictions]:
        """Those of this rank's rows, and of a sample of all."""
        if self._read is None or self._read[0] is not point:
            rows, profile, target = self.model.rows, self.model.profile(point), self.target(point)
            assert isinstance(target, Labels)
            logits, downhill = point.outputs.detach().nan_to_num(0), profile.start.downhill
            if logits.shape[1] == 1:
                logits, downhill = F.pad(logits, (1, 0)), F.pad(downhill, (1, 0))
            # Class weights change the frequencies that the logits stand for.
            counts = rows.weighted(target.unit).where(profile.floor.isfinite(), 0)
            sums = rows.sum(torch.stack([counts.sum(), counts @ counts]))
            counts = (counts * (sums[0] / sums[1])).nan_to_num(0).to(logits.dtype)
            mine = Predictions(logits.T.contiguous(), downhill.argmax(dim=1), counts)
            self._read = point, mine, mine.pooled(rows)
        return self._read[1:]
