"""Puts an optimizer's `Memory` into its `state_dict`, by the conventions of torch.optim."""

from typing import Any

import torch

from ._memory import Memory


class Checkpointed(torch.optim.Optimizer):
    """Saves and loads `_memory`. The user's hooks see the whole state, as with any optimizer."""

    _memory: Memory

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        super().add_param_group(param_group)
        self._reserve_places()

    def state_dict(self) -> dict[str, Any]:
        def save(_: object, checkpoint: dict[str, Any]) -> None:
            self._memory.save(checkpoint)

        with self.register_state_dict_post_hook(save, prepend=True):
            return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        found = []

        def read(_: object, checkpoint: dict[str, Any]) -> None:
            found.append(Memory.load(checkpoint))

        def apply(_: object) -> None:
            self._memory = found[0]

        with (
            self.register_load_state_dict_pre_hook(read),
            self.register_load_state_dict_post_hook(apply, prepend=True),
        ):
            super().load_state_dict(state_dict)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        # Checkpoints and pickles can be older than this option.
        for options in (self.defaults, *self.param_groups):
            options.setdefault("l1", 0.0)
        self._reserve_places()

    def _reserve_places(self) -> None:
        """For torch.distributed.checkpoint, which loads only the keys that a live group has.

        It would also try to fill an empty `state`, by a step without a closure.
        """
        for group in self.param_groups:
            group["memory"] = None
            for tensor in group["params"]:
                self.state.setdefault(tensor, {})
