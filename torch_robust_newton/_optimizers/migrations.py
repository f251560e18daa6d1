"""Brings the `Memory` of an older checkpoint format up to date, in its plain form."""

import math
from typing import Any

import torch.nn.functional as F

from .._labels.model import Noise
from .storage import restored, stored


def migrated(saved: dict[str, Any], version: int) -> dict[str, Any]:
    if version < 3:
        saved = _without_tuning(saved)
    if version == 3 and saved["judgement"] is not None:
        saved = saved | {"judgement": _from_format_3(*saved["judgement"])}
    saved = _without_stream(saved) if version < 5 else saved
    if saved["stream"]:  # the latest rows, which earlier releases saved, are no random sample
        saved = saved | {"stream": ("stream", dict(saved["stream"][1]) | {"window": None})}
    return saved


def _without_stream(saved: dict[str, Any]) -> dict[str, Any]:
    """A rule's fingerprint was taken at its own θ. Other rows go on from that rule."""
    added: dict[str, Any] = {"witness": None, "stream": None, "fitted": None, "penalty": 0.0}
    last: Any = saved["judgement"]
    if last and last[0] == "rule":
        rule, added["judgement"] = dict(last[1]), rule_of_format_5(last, None)
        stream = {"rows": rule["rows"], "unit": 1.0, "past": None, "unjudged": 0, "backlog": 0}
        added |= {"witness": rule["theta"], "stream": ("stream", stream)}
    return saved | added


def rule_of_format_5(saved: tuple, classes: int | None) -> Any:
    """Noise was a share of labels drawn at random. Without the `classes`, its rule is dropped."""
    rule: dict[str, Any] = {"unused_rate": None} | dict(saved[1])
    kind, target = dict(saved[1])["target"]
    if kind == "noise":
        if classes is None:
            return None
        old = restored(("named", dict(target).items()))
        draws = old["confusions"]
        confusions = None if draws is None else F.normalize(draws.fill_diagonal_(0), p=1)
        rates = (old["rate"] * (1 - 1 / classes)).expand(classes)
        rule["target"] = stored(Noise(rates, rates.new_ones(1, classes), confusions))
        rule["theta"] = stored(old["inverse_temperature"] * restored(rule["theta"]))
    return saved[0], tuple(rule.items())


def _without_tuning(saved: dict[str, Any]) -> dict[str, Any]:
    """Formats 1 and 2 held the tuning of another judge. The next step judges its rows anew."""
    tuning = dict(saved["tuning"] or ())
    stopping = {"calm": tuning.get("calm", 0), "record": tuning.get("record", math.inf)}
    return saved | stopping | {"judgement": None, "fingerprint": None}


def _from_format_3(name: str, content: Any) -> Any:
    parts = dict(content)
    if name == "recent labels":
        return "label history", _label_history(parts)
    if name == "recent losses":  # they lack signs and targets. The next batch starts a new window.
        return None
    kind, target = parts["target"]
    old, new = ("sharpness", "inverse_temperature") if kind == "noise" else ("fill", "missing_code")
    target = dict(target)
    target[new] = target.pop(old)
    added = {"radius": parts["far"], "cells": None, "rows": 0}
    return name, parts | {"target": (kind, target), "diagnostics": parts["doubts"]} | added


def _label_history(parts: dict[str, Any]) -> dict[str, Any]:
    """Its new fields start at zero, and the next 500 rows bring them up to date."""
    class_sums = "tensor", [[0.0] * parts["classes"]] * 3
    added = {"class_sums": class_sums, "exponent": ("tensor", 0.0), "batches": 0}
    return parts | dict(parts["noise"][1]) | added
