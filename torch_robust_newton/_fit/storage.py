"""Checkpoint format 6: one flat dict of named tensors and numbers, which holds no row.

A name is a path of fields, such as "detector.cutoff.limit". No class is part of it.
"""

from collections import defaultdict
from dataclasses import fields, is_dataclass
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
from .memory import Memory, Stream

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
    if isinstance(value, Stream | ResidualHistory):
        value = value.without_rows()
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
