"""An optimizer's `Memory` in a checkpoint. It passes `torch.load`, and belongs to no device."""

import json
from typing import Any

from torch import Tensor

from .._fit.solvers.memory import Memory
from .migrations import migrated
from .storage import from_fields, stored_fields

FORMAT_VERSION = 5


def plain(memory: Memory) -> dict[str, Any]:
    return stored_fields(memory.without_rows())


def from_plain(saved: Any, version: int) -> Memory:
    return from_fields(Memory, migrated(dict(saved), version))


def save(memory: Memory, checkpoint: dict[str, Any], *extras: Tensor) -> None:
    """Add it to a `state_dict`, with a copy in each group for torch.distributed.checkpoint.

    That keeps only the state and the groups. It would also take any container apart by the
    shape of the optimizer that loads it, so the copy is a JSON text.
    """
    saved = {"format_version": FORMAT_VERSION, "memory": plain(memory)}
    checkpoint.update(saved)
    copy = json.dumps(saved), *extras
    for group in checkpoint["param_groups"]:
        group["memory"] = copy


def load(checkpoint: dict[str, Any]) -> Memory:
    try:
        if "memory" not in checkpoint and checkpoint.get("param_groups"):
            checkpoint = checkpoint | _from_group(checkpoint["param_groups"][0].get("memory"))
        _check_version(checkpoint.get("format_version"))
        return from_plain(checkpoint["memory"], checkpoint["format_version"])
    except (KeyError, TypeError) as error:
        raise ValueError(
            f"This state_dict is damaged ({error!r}). Load one that state_dict() returned."
        ) from error


def _from_group(copy: Any) -> dict[str, Any]:
    """Before format 4, the copy was made of pairs."""
    return json.loads(copy[0]) if copy and isinstance(copy[0], str) else dict(copy or ())


def _check_version(version: object) -> None:
    if version is None:
        raise ValueError(
            "This state_dict has no format_version, so another kind of optimizer saved it. "
            "Load only the model's state, and start with a new optimizer."
        )
    if version not in range(1, FORMAT_VERSION + 1):
        raise ValueError(
            f"This state_dict has format_version {version!r}, but this release reads up to "
            f"{FORMAT_VERSION}. Upgrade torch_robust_newton."
        )
