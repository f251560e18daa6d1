"""One call's worth of rows: the closure, made repeatable and checked."""

from collections.abc import Callable, Hashable
from contextlib import AbstractContextManager, ExitStack, nullcontext, suppress
from functools import cached_property, partial

import torch
from torch import Tensor

from .._tools.parameters import Parameters
from .._tools.precision import agree, epsilon, probe, signed_probe, typical
from .._tools.process import hold, switches_for
from .data import Closure, Data
from .recording.formula import Memo
from .recording.graph import Graph
from .recording.modes import RESULT, Capture, Captured, Key
from .recording.reading import LinearTrace, read_linear_trace
from .recording.trace import Recorder
from .replay import Replay
from .validation import Lenient, WithinDomain, has_domain, is_from_distribution_constructor

# How torch's losses, distributions and factorizations refuse a value outside their domain.
DOMAIN_ERRORS = ValueError, RuntimeError


class Chunk:
    """The closure on some `rows` of `data`, or on whatever it captures if `data` is None.

    The rows are moved to the parameters' device for each call, or once if there is room to `keep`
    them. Only then is the recording replayed, since that holds on to the rows.
    """

    def __init__(
        self,
        closure: Closure,
        data: Data | None,
        rows: slice | Tensor,
        parameters: Parameters,
        keep: bool,
        memo: Memo,
    ) -> None:
        self.closure, self.data, self.rows, self._memo = closure, data, rows, memo
        self.parameters = parameters
        self.dtype, self.device = parameters.dtype, parameters.device
        self.replay, self._is_lenient = Replay(self.device), False
        self.trace: LinearTrace | None = None
        # The versions of the parameters in the latest call, unless that was tampered with.
        self._plain_call: list[int] | None = None
        self._keeps = keep
        self._kept = data.take(rows, self.device) if data and keep else []

    def examine(self, start: Tensor) -> None:
        """Make the first call, with θ at `start`. It sets `losses`, `count` and `graph`."""
        self._start = start
        try:
            self._record()
        except ValueError as error:
            # A fit may leave the rows that it set aside where their distribution is not defined.
            if not is_from_distribution_constructor(error):
                raise
            self.replay.undo()
            self.replay, self._is_lenient = Replay(self.device), True
            self._record()
            if 2 * self.losses.isnan().sum() >= self.count:
                raise
        trace = read_linear_trace(self.graph, self.count)
        self.trace = trace if trace and self.matches(trace.losses, "linear") else None
        # A closure that matches its trace is repeatable, and depends on the parameters.
        if self.count and not self.trace:
            self._memo.verified((self._signature, "repeats"), self._check_graph)
        self.graph.release()

    def __call__(self, *modes: AbstractContextManager) -> Tensor:
        """The losses at the parameters' current values, with their autograd graph."""
        arguments = self.arguments()
        hold(self._switches)
        self._plain_call = None if modes else self.parameters.versions()
        with self.replay.replaying(), ExitStack() as stack:
            # First, so that the other modes do not count its operations.
            for mode in (WithinDomain(), *modes) if self._has_domain else modes:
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

    def capture(self, key: Key, *modes: AbstractContextManager) -> Tensor | None:
        """The tensor with that key and its graph, unless the closure takes another path."""

        def run() -> Tensor | None:
            # Some forward hooks run even if the call is cut short, and would see no output.
            mode = Capture(key, stops_early=not self.replay.has_hooks)
            try:
                with suppress(Captured):
                    self(*modes, mode)
            except DOMAIN_ERRORS:
                if mode.value is None:
                    raise
            return mode.value

        return self._unless_rejected(run)

    def reproduces(self, losses: Tensor) -> bool:
        """Whether these are the first call's losses, though a GPU adds in any order."""
        size = (self.losses.abs() + typical(self.losses)) / (64 * epsilon(losses) ** 0.5)
        return agree(losses, self.losses, size) or agree(losses, self.losses, size + self._blur)

    def check_start(self) -> None:
        """Call the closure at the user's own θ. What it raises there is the user's to see."""
        with self.parameters.moved_to(self._start):
            self()

    def arguments(self) -> list[Tensor]:
        if self.data and not self._kept:
            return self.data.take(self.rows, self.device)
        return self._kept

    def call(self, arguments: list[Tensor]) -> Tensor:
        lenient = Lenient(parameters_only=True)
        with lenient if self._is_lenient else nullcontext():
            result = self.data.call(self.closure, arguments) if self.data else self.closure()
        return result.masked_fill(lenient.rejected(result), torch.nan) if lenient.failed else result

    def matches(self, replayed: Callable[[], Tensor | None], name: Hashable) -> bool:
        """Whether calls at other values of θ give the very losses that are `replayed` there."""
        return self._memo.verified((self._signature, name), lambda: self._matches(replayed))

    def refresh(self) -> None:
        """Leave no trace of a trial θ on a module that keeps what it computes, as pruning does."""
        if self._plain_call != self.parameters.versions():
            self.trial()

    def _matches(self, replayed: Callable[[], Tensor | None]) -> bool:
        # Large outputs round the targets away, and zero ones hide the features.
        with self.parameters.moved_to(torch.zeros_like(self._start)):
            if not self._gives(replayed()):
                return False
            self.parameters.write(signed_probe(self._start) - self._start)
            return self._gives(replayed())

    def _gives(self, losses: Tensor | None) -> bool:
        if losses is None:
            return False
        return torch.equal(self.trial().detach().nan_to_num(), losses.nan_to_num())

    def _record(self) -> None:
        arguments, recorder = self.arguments(), Recorder(self.device, self._keeps)
        with self.replay.recording(), recorder:
            result = self.call(arguments)
        losses = checked_losses(result, len(arguments[0]) if arguments else None)
        if self.replay.draws:
            self.replay.confirm_draws(lambda: self.call(arguments))
        recorder.note(result, (self.closure, 0, RESULT), [])
        self.graph = Graph(result, recorder, self.parameters.tensors)
        self._switches = recorder.switches
        self._has_domain = any(map(has_domain, recorder.counts))
        self._signature = _signature(self.closure, self.graph)
        if any(site.opaque for site in self.graph.sites):
            self._switches.update(switches_for(None, self.device))
        self.losses, self.count = losses.detach().to(self.dtype), len(losses)

    @cached_property
    def _blur(self) -> Tensor:
        """How far the losses move per relative change in θ, which is what rounding amounts to.

        Near a perfect fit they are all rounding, and their own size says nothing of their error.
        """
        # Far above rounding, so that a closure that is truly random does not excuse itself.
        start, share = self._start, epsilon(self._start) ** (1 / 3)
        with self.parameters.moved_to(start + share * start * probe(start)):
            change = (self.trial().detach() - self.losses).abs().nan_to_num(0, 0)
        return (change + typical(change)) / share

    def _unless_rejected(self, run: Callable[[], Tensor | None]) -> Tensor | None:
        """Only an error that comes with this θ each time, and not with the first, is about θ."""
        try:
            return run()
        except DOMAIN_ERRORS:
            self.check_start()
            try:
                run()
            except DOMAIN_ERRORS:
                return None
            raise

    def _check_graph(self) -> bool:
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
        if not self.reproduces(again.detach()):
            raise ValueError(
                "The closure returned other losses on a second call. Choose the batch outside "
                "it, and draw random numbers only from torch's global generator, which a step "
                "holds fixed unless another thread draws from it too."
            )
        return True


def _signature(closure: Closure, graph: Graph) -> tuple:
    """The same for calls of one piece of code that took one path, on equally many rows."""
    while isinstance(closure, partial):
        closure = closure.func
    sites = tuple((site.key[1:], site.name, site.shape) for site in graph.sites)
    return (
        getattr(closure, "__code__", type(closure)),
        graph.is_replayable,
        sites,
        tuple(graph.used),
    )


def checked_losses(result: object, rows: int | None) -> Tensor:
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
