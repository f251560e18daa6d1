"""Brings the `Memory` of an older checkpoint format up to date, in its plain form."""

import math
from typing import Any


def migrated(saved: dict[str, Any], version: int) -> dict[str, Any]:
    if version < 3:
        saved = _without_tuning(saved)
    if version == 3 and saved["judgement"] is not None:
        saved = saved | {"judgement": _from_format_3(*saved["judgement"])}
    return _without_stream(saved) if version < 5 else saved


def _without_stream(saved: dict[str, Any]) -> dict[str, Any]:
    """A rule's fingerprint was taken at its own θ. Other rows go on from that rule."""
    added: dict[str, Any] = {"witness": None, "stream": None, "fitted": None, "penalty": 0.0}
    name, content = saved["judgement"] or (None, ())
    if name == "rule":
        rule = dict(content)
        stream = {"rows": rule["rows"], "unit": 1.0, "past": None, "window": None}
        stream |= {"unjudged": 0, "backlog": 0}
        added |= {"witness": rule["theta"], "stream": ("stream", stream)}
    return saved | added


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
