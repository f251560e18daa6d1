"""The one reader of checkpoint formats 1 to 5, which nest pairs of a tag and its content."""

import base64
from dataclasses import fields
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F

from .._fit.memory import Memory, Stream
from .._newton.direct import CONJUGATE
from .._newton.past import Quadratic
from .._online.labels import LabelHistory
from .._online.residuals import ResidualHistory
from .._outliers.detector import Detector
from .._outliers.distances import Metric
from .._outliers.gaps import CellLimits
from .._outliers.inliers import Cutoff
from .._outliers.labels.noise import Noise

_RECORDS = {
    "cell limits": CellLimits,
    "label history": LabelHistory,
    "label noise": Noise,
    "metric": Metric,
    "past": Quadratic,
    "residual history": ResidualHistory,
    "stream": Stream,
}
_RENAMED = {
    "diagnostics": "warning",
    "doubts": "warning",
    "far": "leverage",
    "fill": "missing_code",
    "judgement": "detector",
    "kind": "has_labels",
    "radius": "leverage",
    "sharpness": "inverse_temperature",
}


def old_memory(saved: dict[str, Any], version: int) -> Memory:
    if version < 3:  # these held the tuning of another detector, so the rows are judged anew
        return Memory(saved["steps"], damping=saved["damping"], predicted=saved["predicted"])
    parts = read_old(("named", saved.items()))
    if version < 5 and isinstance(detector := parts["detector"], Detector):
        # The fingerprint was taken at the detector's own θ. Other rows go on from that detector.
        parts |= {"witness": detector.theta, "stream": Stream(detector.rows, 1.0)}
    return _record(Memory, parts)


def read_old(saved: Any, classes: int | None = None) -> Any:
    """Without the number of `classes`, a detector of format 3 or 4 with label noise is dropped."""
    if not isinstance(saved, tuple | list):
        return saved
    tag, content = saved
    if tag == "kind":
        return content == "labels"
    if tag == "texts":
        return " ".join(content)
    if tag in ("tensor", "bytes"):
        if tag == "bytes":
            content = np.frombuffer(base64.b64decode(content[2]), content[0]).reshape(content[1])
        return torch.tensor(content, dtype=torch.float64, device="cpu")
    parts = {_RENAMED.get(name, name): read_old(part) for name, part in content}
    if tag == "rule":
        return _detector(parts, classes)
    if tag == "cutoff":
        return _record(Cutoff, parts | parts["scale"])
    if tag == "radius":
        return parts["metric"].times(2 * [parts["limit"] ** -0.5])
    if tag == "recent labels":  # format 3's lack the classes' sums, which soon fill again
        zeros = parts["evidence"].new_zeros(3, parts["classes"])
        return _record(
            LabelHistory, parts | parts["noise"] | {"class_sums": zeros, "exponent": zeros.sum()}
        )
    if tag == "recent losses":  # format 3's lack signs and targets, so a new window starts
        return None
    return _record(_RECORDS[tag], parts) if tag in _RECORDS else parts


def _detector(parts: dict[str, Any], classes: int | None) -> Detector | None:
    if isinstance(target := parts["target"], dict):  # its rate was a share of random labels
        if classes is None:
            return None
        parts["theta"], draws = parts["theta"] * target["inverse_temperature"], target["confusions"]
        rates = (target["rate"] * (1 - 1 / classes)).expand(classes)
        confusions = None if draws is None else F.normalize(draws.fill_diagonal_(0), p=1)
        target = Noise(rates, rates.new_ones(1, classes), confusions)
    return _record(Detector, parts | {"noise" if isinstance(target, Noise) else "cutoff": target})


def _record(kind: Any, parts: dict[str, Any]) -> Any:
    """Fields that are newer than the `parts` take their defaults."""
    return kind(**{field.name: parts[field.name] for field in fields(kind) if field.name in parts})


def old_method(find_direction: Any = None, **others: Any) -> dict[str, Any]:
    """Earlier pickles hold a direction's name, or else the options of conjugate gradients."""
    if isinstance(find_direction, dict):
        return {"direction": CONJUGATE} | find_direction | others
    return {"direction": find_direction} | others
