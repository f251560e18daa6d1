"""One call's worth of rows: the closure, made repeatable and checked."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress

import torch
from torch import Tensor
from torch.nn.attention import SDPBackend, sdpa_kernel

from .._parameters import Parameters
from .._precision import epsilon
from .data import Closure, Data
from .graph import Graph
from .replay import Replay
from .trace import RESULT, Capture, Captured, Key, Recorder

# How torch's losses, distributions and factorizations refuse a value outside their domain.
REJECTIONS = ValueError, RuntimeError


class Chunk:
    """The closure on some `rows` of `data`, or on whatever it captures if `data` is None.

    The rows are moved to the parameters' device for each call, or once if there is room to `keep`
    them.
    """

    def __init__(
        self,
        closure: Closure,
        data: Data | None,
        rows: slice | Tensor,
        parameters: Parameters,
        keep: bool,
    ) -> None:
        self.closure, self.data, self.rows = closure, data, rows
        self.parameters = parameters
        self.dtype, self.device = parameters.dtype, parameters.device
        self.replay = Replay(self.device)
        self._kept = data.take(rows, self.device) if data and keep else []

    def examine(self, start: Tensor) -> None:
        """Make the first call, with θ at `start`. It sets `losses`, `count` and `graph`."""
        self._start = start
        arguments, recorder = self.arguments(), Recorder()
        with self.replay.recording(), recorder:
            result = self.call(arguments)
        losses = _checked(result, len(arguments[0]) if arguments else None)
        recorder.note(result, (self.closure, 0, RESULT), [])
        self.graph = Graph(result, recorder.sites, self.parameters.tensors)
        self.losses, self.count = losses.detach().to(self.dtype), len(losses)
        if self.count:
            self._check_graph()
        self.graph.release()

    def __call__(self, *modes: AbstractContextManager) -> Tensor:
        """The losses at the parameters' current values, with their autograd graph."""
        arguments = self.arguments()
        self.replay.rewind()
        with ExitStack() as stack:
            for mode in modes:
                stack.enter_context(mode)
            result = self.call(arguments)
        if not isinstance(result, Tensor) or result.numel() != self.count:
            raise ValueError(
                f"The closure returned {self.count} losses, and then something else. It must "
                "return the same rows on every call within a step: choose the batch outside it."
            )
        return result.reshape(-1).to(self.dtype)

    def trial(self) -> Tensor:
        """The losses at a θ that the user did not choose: all NaN if the closure rejects it."""
        losses = self._unless_rejected(self)
        return torch.full_like(self.losses, torch.nan) if losses is None else losses

    def capture(self, key: Key) -> Tensor | None:
        """The tensor with that key, unless the closure takes another path or rejects θ."""

        def run() -> Tensor | None:
            mode = Capture(key)
            with suppress(Captured):
                self(mode)
            return mode.value

        return self._unless_rejected(run)

    def check_start(self) -> None:
        """Call the closure at the user's own θ. What it raises there is the user's to see."""
        theta = self.parameters.read()
        self.parameters.write(self._start)
        self()
        self.parameters.write(theta)

    def arguments(self) -> list[Tensor]:
        return (
            self.data.take(self.rows, self.device) if self.data and not self._kept else self._kept
        )

    def call(self, arguments: list[Tensor]) -> Tensor:
        return self.data.call(self.closure, arguments) if self.data else self.closure()

    def _unless_rejected(self, run: Callable[[], Tensor | None]) -> Tensor | None:
        """Only an error that comes with this θ each time, and not with the first, is about θ."""
        try:
            return run()
        except REJECTIONS:
            self.check_start()
            try:
                run()
            except REJECTIONS:
                return None
            raise

    def _check_graph(self) -> None:
        if not any(self.graph.used):
            raise ValueError(
                "The closure's losses do not depend on this optimizer's parameters. Remove "
                "detach(), item() and no_grad() from it, and check that the optimizer was given "
                "this model's parameters."
            )
        again = self()
        if self.graph.shares_work_with(again):
            raise ValueError(
                "The closure uses a tensor that was computed from the parameters before the step, "
                "so it cannot follow them. Call the model inside the closure."
            )
        # Loose, because a GPU may add in another order each time.
        size = self.losses.abs() + self.losses.abs().nanmedian()
        if ((again - self.losses).abs() > epsilon(again) ** 0.5 * size).any():
            raise ValueError(
                "The closure returned other losses on a second call. Choose the batch outside "
                "it, and draw random numbers only from torch's global generator, which a step "
                "holds fixed."
            )


@contextmanager
def twice_differentiable(device: torch.device) -> Iterator[None]:
    """Turn off the fast kernels that have no second derivative, or too little precision."""
    with (
        torch.enable_grad(),
        torch.autocast(device.type, enabled=False),
        sdpa_kernel(SDPBackend.MATH),
        _full_precision_products(),
        torch.backends.cudnn.flags(enabled=False) if device.type == "cuda" else nullcontext(),
        torch.compiler.set_stance("force_eager"),
    ):
        yield


@contextmanager
def _full_precision_products() -> Iterator[None]:
    try:
        previous = torch.get_float32_matmul_precision()
    except RuntimeError:  # set per backend, which this interface must then leave alone
        previous = "highest"
    if previous == "highest":
        yield
        return
    torch.set_float32_matmul_precision("highest")
    try:
        yield
    finally:
        torch.set_float32_matmul_precision(previous)


def _checked(result: object, rows: int | None) -> Tensor:
    if not isinstance(result, Tensor) or not result.is_floating_point():
        found = result.dtype if isinstance(result, Tensor) else type(result).__name__
        raise TypeError(
            f"The closure must return a floating-point tensor with one loss per sample, but it "
            f"returned {found}."
        )
    shape = tuple(result.shape)
    if not shape and rows != 1:
        raise ValueError(
            "The closure returned a scalar, but it must return one loss per sample. Use "
            'reduction="none", and no mean() or sum() over the samples.'
        )
    if shape[1:] not in ((), (1,)):
        raise ValueError(f"The closure must return losses of shape (n,), but {_slip(shape)}")
    if rows not in (None, result.numel()):
        raise ValueError(
            f"The closure was given {rows} rows of data, but returned {result.numel()} losses. "
            "Return one per row, and select rows before you pass them."
        )
    return result.reshape(-1)


def _slip(shape: tuple[int, ...]) -> str:
    if shape == (shape[0], shape[0]):
        return (
            f"they have shape {shape}. An (n, 1) output was probably broadcast against an (n,) "
            "target: use output.squeeze(-1). If each row does have n outputs, use sum(dim=1)."
        )
    return f"they have shape {shape}. Add up each row's losses with flatten(1).sum(dim=1)."
