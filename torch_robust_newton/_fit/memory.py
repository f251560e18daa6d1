"""What an optimizer carries from step to step, and checkpoint format 6, in which that is saved.

The format is one flat dict of named tensors and numbers, which holds no row and no class. A name is
a path of fields, such as "detector.cutoff.limit".
"""

import math
from collections import defaultdict
from dataclasses import dataclass, fields, is_dataclass
from typing import Any

from torch import Tensor

from .._newton.past import Quadratic
from .._online import History
from .._online.labels import LabelHistory
from .._online.residuals import ResidualHistory
from .._outliers.detector import Detector
from .._outliers.distances import Metric
from .._outliers.gaps import CellLimits
from .._outliers.inliers import Cutoff
from .._outliers.labels.noise import Noise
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
        penalty: A checksum of the penalty under which the detector was fitted.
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


FORMAT_VERSION = 6
# A record is known by the names of its fields, so those are part of the format.
_RECORDS: dict[frozenset[str], Any] = {
    frozenset(field.name for field in fields(record)): record
    for record in (
        Memory,
        Stream,
        Quadratic,
        Detector,
        Cutoff,
        Noise,
        CellLimits,
        Metric,
        LabelHistory,
        ResidualHistory,
    )
}


def flattened(value: Any, path: str = "") -> dict[str, Any]:
    if isinstance(value, Reservoir | ResidualHistory):
        value = None if isinstance(value, Reservoir) else value.without_rows()
    parts = vars(value) if is_dataclass(value) else value
    if not isinstance(parts, dict):
        # A copy, since a view would be saved with all of the tensor behind it.
        return {path[1:]: value.to("cpu", copy=True) if isinstance(value, Tensor) else value}
    inner = (flattened(part, f"{path}.{name}") for name, part in parts.items())
    return {name: cell for part in inner for name, cell in part.items()}


def restored(flat: dict[str, Any]) -> Any:
    """A name that is missing raises a KeyError: no default must paper over it."""
    nested: dict[str, dict] = defaultdict(dict)
    for path, value in flat.items():
        name, _, rest = path.partition(".")
        nested[name][rest] = value
    parts = {name: inner[""] if "" in inner else restored(inner) for name, inner in nested.items()}
    if parts and all(isinstance(part, History) for part in parts.values()):
        return parts
    return _RECORDS[frozenset(parts)](**parts)
