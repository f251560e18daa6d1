"""Puts an optimizer's `Memory` into its `state_dict`, by the conventions of torch.optim."""

import json
import math
from typing import Any

import torch
from torch import Tensor

from .._fit.memory import FORMAT_VERSION, Memory, flattened, restored
from .migrations import old_memory
from .report import Report


class Checkpointed(torch.optim.Optimizer):
    """Saves and loads `_memory`. The user's hooks see the whole state, as with any optimizer."""

    _memory: Memory
    report: Report | None

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        super().add_param_group(param_group)
        self._reserve_places()

    def state_dict(self) -> dict[str, Any]:
        def save(_: object, checkpoint: dict[str, Any]) -> None:
            checkpoint["param_groups"][0]["memory"] = copy = _packed(flattened(self._memory))
            checkpoint.update(_unpacked(copy))

        with self.register_state_dict_post_hook(save, prepend=True):
            return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        found = []

        def read(_: object, checkpoint: dict[str, Any]) -> None:
            checkpoint.setdefault("state", {})  # torch.distributed.checkpoint drops an empty one
            found.append(self._memory_in(checkpoint))

        def apply(_: object) -> None:
            self._memory = found[0]

        with (
            self.register_load_state_dict_pre_hook(read),
            self.register_load_state_dict_post_hook(apply, prepend=True),
        ):
            super().load_state_dict(state_dict)

    def __getstate__(self) -> dict[str, Any]:
        """Public classes and plain values only, so that a pickle outlives our private classes."""
        plain = {"_memory": flattened(self._memory), "format_version": FORMAT_VERSION}
        return super().__getstate__() | plain | {"report": self.report}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_memory" in state:  # `load_state_dict` calls this too, with the groups alone
            state = dict(state)
            state["_memory"] = _read(state["_memory"], state.pop("format_version", 2))
        super().__setstate__(state)
        self._reserve_places()

    def _tensors(self) -> list[torch.Tensor]:
        return [tensor for group in self.param_groups for tensor in group["params"]]

    def _memory_in(self, checkpoint: dict[str, Any]) -> Memory:
        try:
            if "memory" not in checkpoint:
                checkpoint = _unpacked(checkpoint["param_groups"][0].get("memory"))
            return _read(checkpoint.get("memory"), checkpoint.get("format_version"))
        except (KeyError, TypeError, IndexError) as error:
            raise ValueError(
                f"This state_dict is damaged ({error!r}). Load one that state_dict() returned."
            ) from error

    def _reserve_places(self) -> None:
        """For torch.distributed.checkpoint, which loads only the keys that a live group has."""
        for group in self.param_groups:
            group["memory"] = None


def _packed(flat: dict[str, Any]) -> tuple[str, Tensor]:
    """For torch.distributed.checkpoint, which keeps only the groups, and only in a fixed form.

    The text has the tensors' shapes in their place. Their cells follow a first one, by which that
    tells a state's device.
    """
    shapes = {name: part.shape if isinstance(part, Tensor) else part for name, part in flat.items()}
    cells = (part.flatten() for part in flat.values() if isinstance(part, Tensor))
    text = json.dumps({"format_version": FORMAT_VERSION, "memory": shapes})
    return text, torch.cat([torch.zeros(1, device="cpu"), *cells])


def _unpacked(copy: Any) -> dict[str, Any]:
    """Its tensors are views of the copy, so that a file holds them once. Format 3 had pairs."""
    saved = json.loads(copy[0]) if copy and isinstance(copy[0], str) else dict(copy or ())
    if saved.get("format_version") == FORMAT_VERSION:
        shapes = {name: part for name, part in saved["memory"].items() if isinstance(part, list)}
        parts = copy[1][1:].split([math.prod(shape) for shape in shapes.values()])
        saved["memory"] |= {name: part.view(shapes[name]) for name, part in zip(shapes, parts)}
    return saved


def _read(saved: Any, version: Any) -> Memory:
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
    return restored(saved) if version == FORMAT_VERSION else old_memory(dict(saved), version)
