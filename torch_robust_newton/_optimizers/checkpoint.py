"""Puts an optimizer's `Memory` into its `state_dict`, by the conventions of torch.optim."""

from typing import Any

import torch

from .._fit.solvers.memory import Memory
from . import saved_memory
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
            self._save_memory(checkpoint)

        with self.register_state_dict_post_hook(save, prepend=True):
            return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        found = []

        def read(_: object, checkpoint: dict[str, Any]) -> None:
            found.append(self._read_memory(checkpoint))

        def apply(_: object) -> None:
            self._memory = found[0]

        with (
            self.register_load_state_dict_pre_hook(read),
            self.register_load_state_dict_post_hook(apply, prepend=True),
        ):
            super().load_state_dict(state_dict)

    def __getstate__(self) -> dict[str, Any]:
        """Public classes and plain values only, so that a pickle outlives our private classes."""
        plain = {
            "_memory": saved_memory.plain(self._memory),
            "format_version": saved_memory.FORMAT_VERSION,
        }
        return super().__getstate__() | plain | {"report": self.report}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_memory" in state:  # `load_state_dict` calls this too, with the groups alone
            state = dict(state)
            version = state.pop("format_version", 2)
            state["_memory"] = saved_memory.from_plain(state["_memory"], version)
        super().__setstate__(state)
        self._reserve_places()

    def _tensors(self) -> list[torch.Tensor]:
        return [tensor for group in self.param_groups for tensor in group["params"]]

    def _save_memory(self, checkpoint: dict[str, Any]) -> None:
        saved_memory.save(self._memory, checkpoint)

    def _read_memory(self, checkpoint: dict[str, Any]) -> Memory:
        return saved_memory.load(checkpoint)

    def _reserve_places(self) -> None:
        """For torch.distributed.checkpoint, which loads only the keys that a live group has."""
        for group in self.param_groups:
            group["memory"] = None
