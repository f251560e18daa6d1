"""What an optimizer carries from one step to the next, and its form in a checkpoint."""

import math
from dataclasses import asdict, dataclass, fields, replace
from typing import Any

from ._adaptive.tuning import Tuning

FORMAT_VERSION = 2


@dataclass(frozen=True)
class Memory:
    """Plain numbers only: they pass `torch.load`, and belong to no device.

    Attributes:
        steps: How many steps were taken.
        tuning: The adaptive weights' tuning in the last step.
        damping: How far the Newton steps of a nonlinear model are being shortened.
        predicted: The decrease that the last step promised.
        fingerprint: A checksum of the rows and parameters that the last step left, if it was a
            full step. While both stay the same, there is no need to search again.
    """

    steps: int = 0
    tuning: Tuning | None = None
    damping: float = 0.0
    predicted: float = math.inf
    fingerprint: float | None = None

    def save(self, checkpoint: dict[str, Any]) -> None:
        """Add this to a `state_dict`, with a copy in each group for torch.distributed.checkpoint.

        That keeps only the state and the groups. It would also take a dict apart by the keys of
        the optimizer that loads it, so the copy is made of pairs.
        """
        checkpoint.update(format_version=FORMAT_VERSION, memory=asdict(self))
        pairs = ("format_version", FORMAT_VERSION), ("memory", asdict(self, dict_factory=tuple))
        for group in checkpoint["param_groups"]:
            group["memory"] = pairs

    @classmethod
    def load(cls, checkpoint: dict[str, Any]) -> "Memory":
        try:
            if "memory" not in checkpoint and checkpoint.get("param_groups"):
                checkpoint = checkpoint | dict(checkpoint["param_groups"][0].get("memory") or ())
            _check_version(checkpoint.get("format_version"))
            memory = _complete(cls, checkpoint["memory"])
            if checkpoint["format_version"] == 1:
                return replace(memory, tuning=memory.tuning and Tuning.from_format_1(memory.tuning))
            return replace(memory, tuning=memory.tuning and _complete(Tuning, memory.tuning))
        except (KeyError, TypeError) as error:
            raise ValueError(
                f"This state_dict is damaged ({error!r}). Load one that state_dict() returned."
            ) from error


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


def _complete(kind: type, saved: Any) -> Any:
    """An instance from all of its fields: a default must not paper over a missing one."""
    return kind(**{field.name: dict(saved)[field.name] for field in fields(kind)})
