"""A memory as plain values, which belong to no device and to no module of ours."""

import base64
from dataclasses import fields
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._cells.gaps import CellLimits
from .._fit.rule import Radius, Rule
from .._fit.solvers.memory import Stream
from .._labels.model import Noise
from .._leverage.distances import Metric
from .._newton.objectives.remembering import Past
from .._online.labels import LabelHistory
from .._online.residuals import ResidualHistory
from .._problem.family import Kind
from .._rows.finding import Cutoff, Scale

# These names, and the fields of these classes, are part of the checkpoint format.
_RECORDS: dict[str, type] = {
    "rule": Rule,
    "cutoff": Cutoff,
    "scale": Scale,
    "label noise": Noise,
    "cell limits": CellLimits,
    "radius": Radius,
    "metric": Metric,
    "label history": LabelHistory,
    "residual history": ResidualHistory,
    "stream": Stream,
    "past": Past,
}
_NAMES = {record: name for name, record in _RECORDS.items()}
# The fields that have another name in a checkpoint.
_KEYS = {"plateau": "calm", "best_loss": "record", "reservoir": "window"}
# A list takes several times the room and the time of the numbers' own bytes. This is part of the
# checkpoint format.
_MAX_LISTED = 1000


def stored(value: Any) -> Any:
    """Nested pairs of name and content, since torch.distributed.checkpoint takes dicts apart."""
    if isinstance(value, Tensor):
        return (
            _packed(value) if not 0 < value.numel() <= _MAX_LISTED else ("tensor", value.tolist())
        )
    if isinstance(value, Kind):
        return "kind", value.value
    if isinstance(value, tuple):
        return "texts", value
    if isinstance(value, dict):
        return "named", tuple((name, stored(part)) for name, part in value.items())
    if type(value) in _NAMES:
        return _NAMES[type(value)], tuple(stored_fields(value).items())
    return value


def stored_fields(record: Any) -> dict[str, Any]:
    return {_KEYS.get(name, name): stored(part) for name, part in vars(record).items()}


def from_fields(record: type, parts: dict[str, Any]) -> Any:
    names = {field.name: _KEYS.get(field.name, field.name) for field in fields(record)}
    return record(
        **{
            name: restored(parts[key])
            for name, key in names.items()
            if key in parts or name != "saved_rate"
        }
    )


def restored(saved: Any) -> Any:
    if not isinstance(saved, tuple | list):
        return saved
    name, content = saved
    if name == "tensor":
        return torch.tensor(content, dtype=torch.float64, device="cpu")
    if name == "bytes":
        return _unpacked(*content)
    if name == "kind":
        return Kind(content)
    if name == "texts":
        return tuple(content)
    if name == "named":
        return {key: restored(part) for key, part in content}
    return from_fields(_RECORDS[name], dict(content))


def _packed(tensor: Tensor) -> tuple:
    dtype = "<f8" if tensor.dtype == torch.float64 else "<f4"
    cells = tensor.detach().cpu().numpy().astype(dtype, copy=False)
    return "bytes", (dtype, cells.shape, base64.b64encode(cells.tobytes()).decode())


def _unpacked(dtype: str, shape: tuple[int, ...], text: str) -> Tensor:
    cells = np.frombuffer(base64.b64decode(text), dtype).reshape(shape)
    return torch.from_numpy(cells.astype(np.float64))
