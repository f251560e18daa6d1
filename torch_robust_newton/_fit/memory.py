"""What an optimizer carries from one step to the next."""

import math
from dataclasses import dataclass, replace

from torch import Tensor

from .._newton.past import Quadratic
from .._online import History
from .._outliers.detector import Detector
from .reservoir import Reservoir


@dataclass(frozen=True)
class Stream:
    """What is left of the earlier batches, for a step on other rows.

    Attributes:
        rows: How many they had.
        unit: The sample weight that counts as 1: the first batch's mean.
        unjudged: How many rows came after those that the detector was fitted to.
        backlog: If a batch is repeated, it is taken for the whole data after this many more rows.
    """

    rows: int
    unit: float
    past: Quadratic | None = None
    reservoir: Reservoir | None = None
    unjudged: int = 0
    backlog: int = 0

    def without_rows(self) -> "Stream":
        return replace(self, reservoir=None)


@dataclass(frozen=True)
class Memory:
    """Its fields are part of the checkpoint format.

    Attributes:
        steps: How many steps were taken.
        detector: What is known of the bad rows. `RobustAdamW` has a history for each closure.
        damping: How far the Newton steps of a nonlinear model are being shortened.
        predicted: The decrease that the last step promised.
        fingerprint: A checksum by which a step knows that its rows are those of the last one.
        witness: The θ at which that was taken, unless the model is a network.
        fitted: A checksum of which parameters θ holds.
        penalty: One of the penalty, under which a detector's held-out fits are made.
        plateau: How many of a network's steps in a row have gained nothing that matters.
        best_loss: The least loss that a network has had on these rows.
    """

    steps: int = 0
    detector: Detector | History | dict[str, History] | None = None
    damping: float = 0.0
    predicted: float = math.inf
    fingerprint: float | None = None
    plateau: int = 0
    best_loss: float = math.inf
    witness: Tensor | None = None
    stream: Stream | None = None
    fitted: int | None = None
    penalty: float = 0.0
