"""What an optimizer carries from one step to the next."""

import math
from dataclasses import dataclass

from .._training.closure import Histories
from .._weighing.weigher import Judgement


@dataclass(frozen=True)
class Memory:
    """Its fields are part of the checkpoint format.

    Attributes:
        steps: How many steps were taken.
        judgement: What the judge has learned of the rows.
        damping: How far the Newton steps of a nonlinear model are being shortened.
        predicted: The decrease that the last step promised.
        fingerprint: A checksum by which a step knows that its rows are those of the last one.
        plateau: How many of a network's steps in a row have gained nothing that matters.
        best_loss: The least loss that a network has had on these rows.
    """

    steps: int = 0
    judgement: Judgement | Histories | None = None
    damping: float = 0.0
    predicted: float = math.inf
    fingerprint: float | None = None
    plateau: int = 0
    best_loss: float = math.inf
