"""Keeps random draws and module buffers fixed while a step calls the closure many times."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn
from torch.nn.modules.module import register_module_forward_pre_hook


class Snapshot:
    """The random state, and the buffers that were added, at one moment."""

    def __init__(self, device: torch.device) -> None:
        self.device = device
        self.random = _random_state(device)
        self.buffers: dict[tuple[nn.Module, str], tuple[Tensor, Tensor]] = {}

    def add(self, module: nn.Module, name: str) -> None:
        if (module, name) not in self.buffers:
            buffer = getattr(module, name)
            self.buffers[module, name] = buffer, buffer.detach().clone()

    def moved_buffers(self) -> list[tuple[nn.Module, str]]:
        return [key for key, saved in self.buffers.items() if _moved(getattr(*key), *saved)]

    def moved_random(self) -> bool:
        return not all(map(torch.equal, self.random, _random_state(self.device)))

    @torch.no_grad()
    def restore(self) -> None:
        torch.set_rng_state(self.random[0])
        if self.device.type != "cpu":
            torch.get_device_module(self.device).set_rng_state(self.random[1], self.device)
        for (module, name), (buffer, value) in self.buffers.items():
            setattr(module, name, buffer.copy_(value))


class Replay:
    """Records the side effects of a first call, so that later calls start where it started."""

    def __init__(self, device: torch.device) -> None:
        self.before = self.after = Snapshot(device)
        self.has_effects = False

    @contextmanager
    def recording(self) -> Iterator[None]:
        thread, seen = threading.get_ident(), set()

        def visit(root: nn.Module, _: object) -> None:
            if threading.get_ident() == thread and root not in seen:
                _refuse_unsuitable(root)
                seen.add(root)
                for module in root.modules():
                    for name, _ in module.named_buffers(recurse=False):
                        self.before.add(module, name)

        with register_module_forward_pre_hook(visit), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Using `torch.compile.*global hooks")
            yield
        self.before.buffers = {key: self.before.buffers[key] for key in self.before.moved_buffers()}
        self.has_effects = bool(self.before.buffers) or self.before.moved_random()
        self.after = Snapshot(self.before.device)
        for module, name in self.before.buffers:
            self.after.add(module, name)

    def rewind(self) -> None:
        if self.has_effects:
            self.before.restore()


def _random_state(device: torch.device) -> list[Tensor]:
    if device.type == "cpu":
        return [torch.get_rng_state()]
    return [torch.get_rng_state(), torch.get_device_module(device).get_rng_state(device)]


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
    # A TorchScript module calls its children out of sight of any hook.
    for part in module.modules() if isinstance(module, torch.jit.ScriptModule) else [module]:
        scripted = "BatchNorm" in getattr(part, "original_name", "")
        batch_norm = scripted or isinstance(part, nn.modules.batchnorm._BatchNorm)
        if batch_norm and (part.training or getattr(part, "running_mean", 0) is None):
            raise ValueError(
                "BatchNorm with batch statistics lets a bad row change every other row's loss. "
                "Call .eval() on it, with running statistics, or use LayerNorm or GroupNorm."
            )
