"""One call's worth of rows: the closure, made repeatable and checked."""

from collections import deque
from collections.abc import Callable, Hashable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._tape.tape import Node, Program, edges_behind
from .._tools.internals import call_under
from .._tools.numerics import epsilon, probe, typical
from .._tools.parameters import Parameters
from .._tools.process import PLAIN_KERNELS, hold
from .data import Closure, Data
from .effects import Effects
from .recorder import DOMAINS, FUSED, Recorder

# How torch's losses, distributions and factorizations refuse a value outside their domain.
DOMAIN_ERRORS = ValueError, RuntimeError
# From the values of some nodes to those of others.
Evaluation = Callable[[Mapping[Node, Tensor]], list[Tensor]]


class Chunk:
    """The closure on some `rows` of `data`, or on whatever it captures if `data` is None.

    The rows are moved to the parameters' device for each call, unless there is room to `keep` them.

    Attributes:
        passed: The checks that earlier tapes have passed. The same operations are spared them.
        used: For each parameter, whether the losses depend on it.
        replays: Whether the tape stands in for the closure, which it can only if it is kept.
    """

    def __init__(
        self,
        closure: Closure,
        data: Data | None,
        rows: slice | Tensor,
        parameters: Parameters,
        passed: deque[Hashable],
    ) -> None:
        self.closure, self.data, self.rows, self.passed = closure, data, rows, passed
        self.parameters, self.start = parameters, parameters.read()
        self.effects = Effects(parameters.device)
        self._kept: Recorder | None = None

    def examine(self, keep: bool) -> None:
        """Make the first call, and check that later ones can repeat it."""
        tape = self.effects.first_call(self._record)
        self.losses, self.count = tape.losses.detach().to(self.start), len(tape.losses)
        self._kept, self.has_escape = tape if keep else None, tape.has_escape
        self.may_be_fused = any(FUSED.search(node.name) for node in tape.nodes)
        self._needs_guard = any(node.name in DOMAINS for node in tape.nodes)
        if self.may_be_fused:
            hold(PLAIN_KERNELS)
        graph = [node for node, _ in edges_behind((tape.losses.grad_fn, 0))]
        leaves = {getattr(node, "variable", None) for node in graph}
        self.used = [tensor in leaves for tensor in self.parameters.tensors]
        self.has_custom_function = any(hasattr(node, "saved_tensors") for node in graph)
        self._plan = tuple((n.name, n.shape, *(s.index for s in n.sources)) for n in tape.nodes)
        may_replay = keep and tape.is_replayable and not self.effects.has_any and any(self.used)
        self.replays = may_replay and self.verified("replays", lambda: self._is_replay_of(tape))
        if self.count and not self.replays:
            self.verified("repeats", lambda: self._check_repeats(tape))
        tape.release()

    def verified(self, name: Hashable, check: Callable[[], bool]) -> bool:
        """Whether the `check` passes, or has passed for a tape of the same operations."""
        if (key := (self._plan, name)) not in self.passed and check():
            self.passed.append(key)
        return key in self.passed

    def tape(self) -> Recorder:
        return self._kept or self.record()

    def detached(self, nodes: list[Node]) -> list[Node]:
        """Nodes to hold on to. Those of a tape that is not kept would keep its rows alive."""
        return nodes if self._kept else [Node(n.index, n.name, n.shape, n.dtype) for n in nodes]

    def record(self, *choices: Any) -> Recorder:
        """Call the closure at the parameters' present values, with the `Recorder`'s `choices`."""
        with self.effects.repeated():
            tape = self._record(*choices)
        if len(tape.losses) != self.count:
            raise ValueError(
                f"The closure returned {self.count} losses, and then something else. It must "
                "return the same rows on every call within a step: choose the batch outside it."
            )
        return tape

    def evaluation(self, nodes: list[Node], with_losses: bool = True) -> Evaluation:
        """It gives the losses or a stand-in, then the `nodes`: NaN where the closure rejects θ."""
        if not (self.replays and self._kept and self._kept.end):
            # Not the nodes themselves, which would keep the rows alive.
            return partial(self.by_closure, {node.index: node.shape for node in nodes})
        program = Program([self._kept.end if with_losses else nodes[0], *nodes])

        def by_tape(given: Mapping[Node, Tensor]) -> list[Tensor]:
            try:
                return program(given)
            except torch.linalg.LinAlgError:
                return [self._blank(node.shape) for node in program.results]

        return by_tape

    def by_closure(self, shapes: dict[int, torch.Size], given: Mapping[Node, Tensor]) -> list:
        values: dict[int, Tensor] = {}
        choices = {node.index: tensor for node, tensor in given.items()}, shapes, values
        tape = self._unless_rejected(lambda: self.record(*choices))
        losses = tape.losses if tape else self._blank(self.losses.shape)
        return [losses, *(values.get(index, self._blank(shape)) for index, shape in shapes.items())]

    def _blank(self, shape: torch.Size) -> Tensor:
        return self.start.new_full(shape, torch.nan)

    def _record(self, *choices: Any) -> Recorder:
        # A call for the losses alone needs no tape, unless that guards some operation.
        is_bare = bool(choices) and not (any(choices) or self._needs_guard)
        try:
            return self._call(Recorder(self.parameters, False, *choices), is_bare)
        except ValueError:
            # A fit may leave the rows that it set aside where their distribution is not defined.
            tape = self._call(Recorder(self.parameters, True, *choices))
            if not 0 < tape.losses.isnan().sum() < len(tape.losses) / (1 if choices else 2):
                raise
            return tape

    def _call(self, tape: Recorder, is_bare: bool = False) -> Recorder:
        rows = self.data.take(self.rows, self.parameters.device) if self.data else []
        call = partial(self.data.call, self.closure, rows) if self.data else self.closure
        result = call() if is_bare else call_under(tape, call)
        tape.finish(checked_losses(result, len(rows[0]) if rows else None))
        return tape

    def _unless_rejected(self, call: Callable[[], Recorder]) -> Recorder | None:
        """Only an error that comes with these values each time, and not at the start, is theirs."""
        try:
            return call()
        except DOMAIN_ERRORS:
            with self.parameters.moved_to(self.start):
                self.record()
            try:
                call()
            except DOMAIN_ERRORS:
                return None
            raise

    def _is_replay_of(self, tape: Recorder) -> bool:
        """Large outputs round the targets away and zero ones hide the features, so try both."""
        assert tape.end
        differences = []
        for theta in (0 * self.start, nudged(self.start)):
            with self.parameters.moved_to(theta), suppress(torch.linalg.LinAlgError):
                replayed, called = Program([tape.end])({}) + self.by_closure({}, {})
                differs = called.nan_to_num() != replayed.nan_to_num()
                differences.append(differs.any() & ~called.isnan().all())
        return not sum(differences)

    def _check_repeats(self, first: Recorder) -> bool:
        if not any(self.used):
            raise ValueError(
                "The closure's losses do not depend on this optimizer's parameters. Remove "
                "detach(), item() and no_grad() from it, and check that the optimizer was given "
                "this model's parameters."
            )
        again = self.record()
        if any(isinstance(key, tuple) and key in first.known for key in again.known):
            raise ValueError(
                "The closure uses a tensor that was computed from the parameters before the step, "
                "so it cannot follow them. Call the model inside the closure."
            )
        if not are_close(again.losses, self.losses):
            # Near a perfect fit the losses are all rounding, which on a GPU differs between calls.
            with self.parameters.moved_to(nudged(self.start)):
                if not are_close(*self.by_closure({}, {}), *self.by_closure({}, {})):
                    raise ValueError(
                        "The closure returned other losses on a second call. Choose the batch "
                        "outside it, and draw random numbers only from torch's global generator, "
                        "which a step holds fixed unless another thread draws from it too."
                    )
        return True


def nudged(theta: Tensor) -> Tensor:
    """Far enough off θ to show each parameter's effect, and seldom enough to leave its domain."""
    return theta + probe(theta) * theta.abs().where(theta != 0, 1) / 64


def are_close(one: Tensor, other: Tensor) -> bool:
    """Whether two calls' losses have half their digits in common, on the whole."""
    gaps = (one - other).abs() / (one.abs() + typical(one))
    return not gaps.nanmean() > epsilon(one) ** 0.5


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
    return result


def _slip(shape: tuple[int, ...]) -> str:
    if shape == (shape[0], shape[0]):
        return (
            f"they have shape {shape}. An (n, 1) output was probably broadcast against an (n,) "
            "target: use output.squeeze(-1). If each row does have n outputs, use sum(dim=1)."
        )
    return f"they have shape {shape}. Add up each row's losses with flatten(1).sum(dim=1)."
