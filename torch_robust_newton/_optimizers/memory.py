"""What an optimizer carries from one step to the next, and its form in a checkpoint."""

import json
import math
from dataclasses import dataclass, fields
from typing import Any

from torch import Tensor

from .._training.closure import Histories
from .._weighing.weigher import Judgement
from .migrations import migrated
from .storage import restored, stored

FORMAT_VERSION = 4
# The fields that have another name in a checkpoint.
_KEYS = {"plateau": "calm", "best_loss": "record"}


@dataclass(frozen=True)
class Memory:
    """Its plain form passes `torch.load`, and belongs to no device.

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

    def plain(self) -> dict[str, Any]:
        parts = vars(self) | {"judgement": stored(self.judgement)}
        return {_KEYS.get(name, name): part for name, part in parts.items()}

    @classmethod
    def from_plain(cls, saved: Any, version: int) -> "Memory":
        """Every field must be there: a default must not paper over a missing one."""
        parts = migrated(dict(saved), version)
        parts["judgement"] = restored(parts["judgement"])
        return cls(*(parts[_KEYS.get(field.name, field.name)] for field in fields(cls)))

    def save(self, checkpoint: dict[str, Any], *extras: Tensor) -> None:
        """Add this to a `state_dict`, with a copy in each group for torch.distributed.checkpoint.

        That keeps only the state and the groups. It would also take any container apart by the
        shape of the optimizer that loads it, so the copy is a JSON text.
        """
        saved = {"format_version": FORMAT_VERSION, "memory": self.plain()}
        checkpoint.update(saved)
        copy = json.dumps(saved), *extras
        for group in checkpoint["param_groups"]:
            group["memory"] = copy

    @classmethod
    def load(cls, checkpoint: dict[str, Any]) -> "Memory":
        try:
            if "memory" not in checkpoint and checkpoint.get("param_groups"):
                checkpoint = checkpoint | _from_group(checkpoint["param_groups"][0].get("memory"))
            _check_version(checkpoint.get("format_version"))
            return cls.from_plain(checkpoint["memory"], checkpoint["format_version"])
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
