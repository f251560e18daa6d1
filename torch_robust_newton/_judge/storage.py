"""A judgement as plain lists and numbers, which belong to no device and to no module of ours."""

from dataclasses import fields
from typing import Any

import torch
from torch import Tensor

from .mislabelling import Noise
from .rule import Cutoff, Radius, Rule
from .running import RecentLabels, RecentLosses
from .sample import Kind
from .screen import Metric
from .tails import Scale

# These names, and the fields of these classes, are part of the checkpoint format.
_RECORDS: dict[str, type] = {
    "rule": Rule,
    "cutoff": Cutoff,
    "scale": Scale,
    "noise": Noise,
    "radius": Radius,
    "metric": Metric,
    "recent labels": RecentLabels,
    "recent losses": RecentLosses,
}
_NAMES = {record: name for name, record in _RECORDS.items()}


def stored(value: Any) -> Any:
    """Nested pairs of name and content, since torch.distributed.checkpoint takes dicts apart."""
    if isinstance(value, Tensor):
        return "tensor", value.tolist()
    if isinstance(value, Kind):
        return "kind", value.value
    if isinstance(value, tuple):
        return "texts", value
    if type(value) in _NAMES:
        return _NAMES[type(value)], tuple(
            (name, stored(part)) for name, part in vars(value).items()
        )
    return value


def restored(saved: Any) -> Any:
    if not isinstance(saved, tuple | list):
        return saved
    name, content = saved
    if name == "tensor":
        return torch.tensor(content, dtype=torch.float64, device="cpu")
    if name == "kind":
        return Kind(content)
    if name == "texts":
        return tuple(content)
    record, parts = _RECORDS[name], dict(content)
    return record(**{field.name: restored(parts[field.name]) for field in fields(record)})
