"""Keeps random draws and module buffers fixed while a step calls the closure many times."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

import torch
from torch import Tensor, nn

from .._tools.internals import RandomDraws, call_with_module_hook
from .._tools.process import ignoring

T = TypeVar("T")


# By module and name: a buffer, and a copy of its value at one moment.
Buffers = dict[tuple[nn.Module, str], tuple[Tensor, Tensor]]


@torch.no_grad()
def restore(buffers: Buffers) -> None:
    for (module, name), (buffer, value) in buffers.items():
        # BatchNorm's graph holds its running statistics without using them, and stays valid.
        (buffer.data if name in ("running_mean", "running_var") else buffer).copy_(value)
        setattr(module, name, buffer)


def _saved(buffer: Tensor) -> tuple[Tensor, Tensor]:
    return buffer, buffer.detach().clone()


class Effects:
    """The side effects of a closure's first call, so that later calls start where it started.

    Attributes:
        draws: Whether the closure uses the global random stream. If not, that is never touched.
    """

    def __init__(self, device: torch.device) -> None:
        self.device, self._random = device, _random_state(device)
        self.before, self.after = Buffers(), Buffers()
        self.draws = True  # until the first call shows otherwise

    @property
    def has_any(self) -> bool:
        return self.draws or bool(self.before)

    def first_call(self, call: Callable[[], T]) -> T:
        thread, seen = threading.get_ident(), set[nn.Module]()

        def visit(root: nn.Module, _: object) -> None:
            if threading.get_ident() == thread and root not in seen:
                for module in root.modules():
                    for name, buffer in module.named_buffers(recurse=False):
                        if (module, name) not in self.before:
                            self.before[module, name] = _saved(buffer)
                _refuse_unsuitable(root)
                seen.add(root)

        with ignoring("Using `torch.compile.*global hooks"):
            result = call_with_module_hook(visit, call)
        self.before = {key: old for key, old in self.before.items() if _moved(getattr(*key), *old)}
        self.after = {key: _saved(getattr(*key)) for key in self.before}
        self.draws = not all(map(torch.equal, self._random, _random_state(self.device)))
        if self.draws:  # or else another thread has, so watch one more call
            restore(self.before)
            with RandomDraws(lambda: _set_random_state(self._random, self.device)) as watch:
                call()
            self.draws = watch.saw_one
        return result

    @contextmanager
    def repeated(self) -> Iterator[None]:
        """Start as the first call did. The random stream is only borrowed, for this one call."""
        state = _random_state(self.device) if self.draws else None
        try:
            self.undo()
            yield
        finally:
            if state:
                _set_random_state(state, self.device)

    def undo(self) -> None:
        restore(self.before)
        if self.draws:
            _set_random_state(self._random, self.device)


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
    if hasattr(module, "robust_eval") and module.training:
        raise ValueError(
            f"{type(module).__name__} learns from each call, and this optimizer calls the closure "
            "many times. Use torch's own loss: the optimizer sets the bad rows aside by itself."
        )
    if isinstance(module, nn.SyncBatchNorm) and module.training:
        raise ValueError(
            "SyncBatchNorm waits for the other ranks on every call of the closure, and they do "
            "not call it equally often. Use plain BatchNorm, or call .eval() on it."
        )
