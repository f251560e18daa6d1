"""Keeps random draws and module buffers fixed while a step calls the closure many times."""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules import module as modules
from torch.utils._python_dispatch import TorchDispatchMode

from .._tools.process import ignoring


class Buffers:
    """The values of some buffers at one moment."""

    def __init__(self) -> None:
        self.saved: dict[tuple[nn.Module, str], tuple[Tensor, Tensor]] = {}

    def add(self, module: nn.Module, name: str) -> None:
        if (module, name) not in self.saved:
            buffer = getattr(module, name)
            self.saved[module, name] = buffer, buffer.detach().clone()

    def keep_moved(self) -> None:
        self.saved = {key: old for key, old in self.saved.items() if _moved(getattr(*key), *old)}

    @torch.no_grad()
    def restore(self) -> None:
        for (module, name), (buffer, value) in self.saved.items():
            # BatchNorm's graph holds its running statistics without using them, and stays valid.
            (buffer.data if name in ("running_mean", "running_var") else buffer).copy_(value)
            setattr(module, name, buffer)


class Replay:
    """Records the side effects of a first call, so that later calls start where it started.

    Attributes:
        draws: Whether the closure uses the global random stream. If not, that is never touched.
        has_hooks: Whether some forward hook must run, so that no call may be cut short.
    """

    def __init__(self, device: torch.device) -> None:
        self.device, self._random = device, _random_state(device)
        self._before, self._after = Buffers(), Buffers()
        self.draws = True  # until the first call shows otherwise
        self.has_hooks = bool(modules._global_forward_hooks_always_called)

    @property
    def has_effects(self) -> bool:
        return self.draws or bool(self._before.saved)

    @contextmanager
    def recording(self) -> Iterator[None]:
        thread, seen = threading.get_ident(), set[nn.Module]()

        def visit(root: nn.Module, _: object) -> None:
            if threading.get_ident() == thread and root not in seen:
                for module in root.modules():
                    self._note(module)
                seen.add(root)
                _refuse_unsuitable(root)

        with (
            ignoring("Using `torch.compile.*global hooks"),
            modules.register_module_forward_pre_hook(visit),
        ):
            yield
        self.draws = not all(map(torch.equal, self._random, _random_state(self.device)))
        self._before.keep_moved()
        for module, name in self._before.saved:
            self._after.add(module, name)

    def confirm_draws(self, call: Callable[[], object]) -> None:
        """The stream has moved, but another thread may have moved it: watch one more call."""
        self._before.restore()
        with _Draws(lambda: _set_random_state(self._random, self.device)) as watch:
            call()
        self.draws = watch.saw_one

    @contextmanager
    def replaying(self) -> Iterator[None]:
        """Start as the first call did. The random stream is only borrowed, for this one call."""
        self._before.restore()
        if not self.draws:
            yield
            return
        state = _random_state(self.device)
        _set_random_state(self._random, self.device)
        try:
            yield
        finally:
            _set_random_state(state, self.device)

    def commit(self) -> None:
        """Leave the buffers as the first call left them."""
        self._after.restore()

    def undo(self) -> None:
        self._before.restore()
        if self.draws:
            _set_random_state(self._random, self.device)

    def _note(self, module: nn.Module) -> None:
        self.has_hooks |= bool(getattr(module, "_forward_hooks_always_called", None))
        for name, _ in module.named_buffers(recurse=False):
            self._before.add(module, name)


class _Draws(TorchDispatchMode):
    """Sees whether this thread draws random numbers, and if so calls `rewind` first."""

    def __init__(self, rewind: Callable[[], None]) -> None:
        super().__init__()
        self.rewind, self.saw_one = rewind, False

    def __torch_dispatch__(
        self, func: Any, types: Any, args: Sequence = (), kwargs: dict | None = None
    ) -> Any:
        if torch.Tag.nondeterministic_seeded in func.tags and not self.saw_one:
            self.saw_one = True
            self.rewind()
        return func(*args, **(kwargs or {}))


def _random_state(device: torch.device) -> list[Tensor]:
    if device.type == "cpu":
        return [torch.get_rng_state()]
    return [torch.get_rng_state(), torch.get_device_module(device).get_rng_state(device)]


def _set_random_state(state: list[Tensor], device: torch.device) -> None:
    torch.set_rng_state(state[0])
    if device.type != "cpu":
        torch.get_device_module(device).set_rng_state(state[1], device)


def _moved(current: Tensor, buffer: Tensor, value: Tensor) -> bool:
    if current is not buffer or buffer.layout != torch.strided:
        return current is not buffer
    return not torch.equal(buffer.nan_to_num(), value.nan_to_num())


def _refuse_unsuitable(module: nn.Module) -> None:
    if isinstance(module, nn.parallel.DistributedDataParallel):
        raise TypeError(
            "DistributedDataParallel averages gradients in backward(), which is never called "
            "here. Call the unwrapped model (model.module) in the closure, and pass "
            "process_group= to the optimizer."
        )
    if isinstance(module, nn.SyncBatchNorm) and module.training:
        raise ValueError(
            "SyncBatchNorm waits for the other ranks on every call of the closure, and they do "
            "not call it equally often. Use plain BatchNorm, or call .eval() on it."
        )
