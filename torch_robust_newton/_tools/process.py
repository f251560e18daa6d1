"""The one seam to process-wide state, which other threads share and the user owns."""

import re
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from contextvars import Context, ContextVar
from typing import Any

import torch
from torch.nn.attention import SDPBackend, sdpa_kernel

# A product of this many cells takes less time than a thread may wait for a busy core.
_FEW_CELLS = 2**18


class Switch:
    """A setting that the first step to need it changes, and the last one to finish puts back."""

    def __init__(self, change: Callable[[], AbstractContextManager]) -> None:
        self._change, self._lock = change, threading.Lock()
        self._undo, self._is_thrown = ExitStack(), False
        self._holders: set[object] = set()
        # Another thread may put it back, and torch resets its context variables where it set them.
        self._context = Context()

    def hold(self, holder: object) -> None:
        self._holders.add(holder)
        self._settle()

    def release(self, holder: object) -> None:
        """Safe to repeat, if Ctrl-C cut it short."""
        self._holders.discard(holder)
        self._settle()

    def _settle(self) -> None:
        # On one line, so that no debugger or interrupt stops between the work and the release.
        with self._lock: self._context.run(self._follow_holders)  # noqa: E701  # fmt: skip

    def _follow_holders(self) -> None:
        if not self._holders:
            self._is_thrown = False
            self._undo.close()
        elif not self._is_thrown:
            self._undo.enter_context(self._change())
            self._is_thrown = True


# The switches that the step under way holds. A closure may run a step of its own inside.
_held: ContextVar[list[Switch] | None] = ContextVar("held", default=None)


@contextmanager
def twice_differentiable(device: torch.device, has_closure: bool = True) -> Iterator[None]:
    """The setting of a step: autograd on, full precision, and room to `hold` more switches."""
    outer, held = _held.get(), list[Switch]()

    def end() -> None:
        _held.set(outer)
        for switch in held:
            switch.release(id(held))

    try:
        _held.set(held)
        hold(_FULL_PRECISION)
        # Compiled code gives no sign of itself before it runs, so a closure never gets any.
        if has_closure:
            hold(_EAGER)
        with (
            torch.inference_mode(False),
            torch.enable_grad(),
            torch.autocast(device.type, enabled=False),
        ):
            yield
        end()
    except BaseException:  # also from within end()
        end()
        raise


def hold(switch: Switch) -> None:
    """Keep it thrown until the step that is under way ends."""
    if (held := _held.get()) is not None and switch not in held:
        held.append(switch)
        switch.hold(id(held))


@contextmanager
def threads_for(cells: int) -> Iterator[None]:
    """Keep work on few `cells` on the calling thread. Other running threads keep their counts."""
    if cells > _FEW_CELLS or (before := torch.get_num_threads()) == 1:
        yield
        return
    try:
        torch.set_num_threads(1)
        yield
    finally:
        torch.set_num_threads(before)


@contextmanager
def ignoring(message: str) -> Iterator[None]:
    """Hide one warning. `catch_warnings` is not thread-safe, and forgets what was shown once."""
    filters: Any = warnings.filters
    rule = ("ignore", re.compile(message), UserWarning, None, 0)
    filters.insert(0, rule)
    try:
        yield
    finally:
        with suppress(ValueError):  # the filters were reset meanwhile
            filters.remove(rule)


@contextmanager
def _full_precision() -> Iterator[None]:
    """No TF32 or bfloat16 in float32 products, by whichever of torch's two interfaces it is set."""
    backends = _precision_backends()
    with ExitStack() as undo:
        before = [backend.fp32_precision for backend in backends]
        undo.callback(_restore_precisions, backends, before)
        with suppress(RuntimeError):  # the older interface refuses to read what the newer has set
            if (overall := torch.get_float32_matmul_precision()) != "highest":
                undo.callback(torch.set_float32_matmul_precision, overall)
                torch.set_float32_matmul_precision("highest")
        for backend in backends:
            if backend.fp32_precision not in ("none", "ieee"):
                backend.fp32_precision = "ieee"
        yield


def _precision_backends() -> list[Any]:
    if not hasattr(torch.backends, "fp32_precision"):  # before torch 2.9
        return []
    mkldnn: Any = torch.backends.mkldnn
    return [torch.backends.cuda.matmul, mkldnn.matmul, mkldnn.conv, mkldnn.rnn]


def _restore_precisions(backends: list[Any], precisions: list[str]) -> None:
    for backend, precision in zip(backends, precisions):
        # A value that was inherited from a wider setting must go on following it.
        for value in ("none", precision):
            if backend.fp32_precision != precision:
                backend.fp32_precision = value


@contextmanager
def _plain_kernels() -> Iterator[None]:
    """Fused attention and cuDNN's RNNs have no second derivative, and its convolutions round."""
    # Not `cudnn.flags()`, which resets the other flags, and raises once a precision is set.
    before, torch.backends.cudnn.enabled = torch.backends.cudnn.enabled, False
    try:
        with sdpa_kernel(SDPBackend.MATH):
            yield
    finally:
        torch.backends.cudnn.enabled = before


_EAGER = Switch(lambda: torch.compiler.set_stance("force_eager"))
_FULL_PRECISION = Switch(_full_precision)
PLAIN_KERNELS = Switch(_plain_kernels)
