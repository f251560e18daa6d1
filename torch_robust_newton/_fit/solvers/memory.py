"""What an optimizer carries from one step to the next."""

import math
from dataclasses import dataclass, replace

from torch import Tensor

from ..._newton.objectives.remembering import Past
from ..._online import History
from ..streams.reservoir import Reservoir
from ..weighing import Judgement


@dataclass(frozen=True)
class Stream:
    """What is left of the earlier batches, for a step on other rows.

    Attributes:
        rows: How many they had.
        unit: The sample weight that counts as 1: the first batch's mean.
        unjudged: How many rows came after those that the rule was made from.
        backlog: If a batch is repeated, it is taken for the whole data after this many more rows.
    """

    rows: int
    unit: float
    past: Past | None = None
    reservoir: Reservoir | None = None
    unjudged: int = 0
    backlog: int = 0


@dataclass(frozen=True)
class Memory:
    """Its fields are part of the checkpoint format.

    Attributes:
        steps: How many steps were taken.
        judgement: What the judge has learned of the rows.
        damping: How far the Newton steps of a nonlinear model are being shortened.
        predicted: The decrease that the last step promised.
        fingerprint: A checksum by which a step knows that its rows are those of the last one.
        witness: The θ at which that was taken, unless the model is a network.
        fitted: A checksum of which parameters θ holds.
        penalty: One of the penalty, under which a rule's held-out fits are made.
        plateau: How many of a network's steps in a row have gained nothing that matters.
        best_loss: The least loss that a network has had on these rows.
    """

    steps: int = 0
    judgement: Judgement | dict[str, History] | None = None
    damping: float = 0.0
    predicted: float = math.inf
    fingerprint: float | None = None
    plateau: int = 0
    best_loss: float = math.inf
    witness: Tensor | None = None
    stream: Stream | None = None
    fitted: int | None = None
    penalty: float = 0.0

    def without_rows(self) -> "Memory":
        """What may be saved."""
        judgement, stream = self.judgement, self.stream and replace(self.stream, reservoir=None)
        if isinstance(judgement, dict):
            judgement = {name: history.without_rows() for name, history in judgement.items()}
        elif isinstance(judgement, History):
            judgement = judgement.without_rows()
        return replace(self, judgement=judgement, stream=stream)
