"""The torch.optim.Optimizer face: atomic steps, and the loop over them."""

import math
import zlib
from collections import deque
from collections.abc import Hashable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT
from tqdm.auto import tqdm

from .._closure.batch import Batch, Inputs, NoUsableRowsError
from .._closure.data import Closure, DataLike
from .._fit.memory import Memory
from .._fit.method import Method
from .._fit.standard_errors import standard_errors
from .._online.newton import UNKNOWN
from .._tools.checks import WeightsLike, check_count, check_trainer, warn
from .._tools.internals import has_step_hooks, never_compiled
from .._tools.parameters import OPTIONS, Parameters, check_options, device_of
from .._tools.process import PLAIN_KERNELS, hold, twice_differentiable
from .._tools.ranks import Ranks, WeakGroup, check_group
from .checkpoint import Checkpointed
from .migrations import old_method
from .report import Report
from .run import Posed, Run


class RobustOptimizer(Checkpointed):
    """What the three optimizers share. They differ only in their `Method`."""

    def __init__(
        self,
        params: ParamsT,
        defaults: dict[str, float],
        method: Method,
        chunk_size: int | None,
        process_group: Any,
    ) -> None:
        check_options(defaults)
        if process_group is not None:
            check_group(process_group)
            method.check_shardable()
        if chunk_size is not None:
            check_count("chunk_size", chunk_size)
        self._method, self._chunk_size, self._group = method, chunk_size, WeakGroup(process_group)
        self._memory = Memory()
        self._run: Run | None = None
        self.report: Report | None = None
        super().__init__(params, defaults)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        if isinstance(param_group, dict):
            check_options(options := self.defaults | param_group)
            if options["l1"]:
                self._method.check_l1()
        super().add_param_group(param_group)

    @never_compiled
    def step(  # type: ignore[override]
        self,
        closure: Closure | None = None,
        *,
        data: DataLike | None = None,
        sample_weight: WeightsLike | None = None,
        trusted: WeightsLike | None = None,
    ) -> Tensor:
        """Take one robust step, and return the robust loss before it.

        If anything is raised, parameters, buffers and state are as they were. After the first
        step, a batch without a usable row is skipped, and its loss is NaN.

        Args:
            closure: Returns one loss per sample, in shape (n,) or (n, 1). It is called several
                times, and must not call `backward`.
            data: Tensors with one row per sample, which the closure then takes: a tuple as
                positional arguments, a dict as keywords.
            sample_weight: How much each row counts: one number ≥ 0 per row.
            trusted: A mask of the rows that are never set aside, unless a cell is missing.
        """
        check_trainer(is_sharded=self._group() is not None)
        try:
            return self._step(Inputs(closure, data, sample_weight, trusted))
        except NoUsableRowsError as error:
            if self._run or not self._memory.steps:
                raise
            nothing = self._tensors()[0].new_zeros(error.own_rows)
            weights = nothing if self._method.is_adaptive else None
            reason = f"The batch was skipped. {error}"
            self.report = Report(False, reason, 1, [math.nan], weights, error.invalid_rows)
            return nothing.mean() * math.nan

    def _step(self, inputs: Inputs) -> Tensor:
        run, setup = self._run or Run(max_steps=1), (self._setup(), *map(id, inputs))
        if setup != run.setup:
            run.setup, run.posed = setup, None
        with self._atomic(inputs, run.posed) as posed:
            is_full_batch = self._run is not None  # only `minimize` says that these are all rows
            theta = posed.parameters.read()
            memory = self._memory_of(posed.parameters)
            if run.result is None:  # a network may have settled on other rows
                memory = replace(memory, plateau=0, best_loss=math.inf)
            result = posed.solver.step(theta, memory, posed.lr, is_full_batch)
            if not is_full_batch and result.warning == UNKNOWN:
                warn(UNKNOWN)
            posed.parameters.write(_finite(posed.ranks.first(result.theta)))
            # A hook runs between the steps of `minimize`, and could change the closure.
            is_outdated = posed.ranks.any(has_step_hooks(self) or not posed.batch.is_reusable)
            if is_outdated or result.has_ended or len(run.history) + 1 == run.max_steps:
                posed.batch.refresh()
            posed.batch.commit()
            run.posed = None if is_outdated else posed
            self._memory, self.report, run.result = result.memory, posed.report(result), result
        return result.loss

    @never_compiled
    def minimize(
        self,
        closure: Closure,
        *,
        data: DataLike | None = None,
        sample_weight: WeightsLike | None = None,
        trusted: WeightsLike | None = None,
        max_steps: int = 100,
        progress: bool = False,
    ) -> Report:
        """Step on the same rows until converged, and return the report.

        It warns if it stops without converging, or the data look beyond the method's range.

        Args:
            closure: As for `step`.
            data: As for `step`.
            sample_weight: As for `step`.
            trusted: As for `step`.
            max_steps: The most steps to take.
            progress: Whether to show a tqdm bar.
        """
        check_count("max_steps", max_steps)
        # A subclass may override `step` without this argument.
        run, options = Run(max_steps), {} if trusted is None else {"trusted": trusted}
        try:
            self._run = run
            # Even a disabled tqdm would fix multiprocessing's start method.
            with tqdm(total=max_steps, unit="step") if progress else nullcontext() as bar:
                while run.goes_on(self._setup()):
                    self.step(closure, data=data, sample_weight=sample_weight, **options)
                    run.note(self.report, bar)
        finally:
            self._run = None
        self.report, messages = run.conclude(self.report)
        for message in messages:
            warn(message)
        return self.report

    @never_compiled
    def standard_errors(
        self,
        closure: Closure,
        *,
        data: DataLike | None = None,
        sample_weight: WeightsLike | None = None,
        trusted: WeightsLike | None = None,
    ) -> list[Tensor]:
        """Sandwich standard errors of a finished fit, in the order and shapes of the parameters.

        Pass the closure, data and weights of the fit. Frozen and unused parameters get NaN.
        """
        with self._atomic(Inputs(closure, data, sample_weight, trusted)) as posed:
            theta = posed.parameters.read()
            errors = posed.parameters.split(standard_errors(posed.solver, theta, self._memory))
            posed.parameters.write(theta)
            posed.batch.refresh()
            posed.batch.undo()
        found = dict(zip(posed.parameters.tensors, errors))
        return [found.get(t, torch.full_like(t.detach(), torch.nan)) for t in self._tensors()]

    def __getstate__(self) -> dict[str, Any]:
        options = {"_chunk_size": self._chunk_size, "_group": self._group(), "_run": None}
        return super().__getstate__() | options | {"_method": vars(self._method)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_method" in state:
            method, group = Method(**old_method(**state["_method"])), WeakGroup(state["_group"])
            state = state | {"_method": method, "_group": group}
        super().__setstate__(state)
        # Checkpoints and pickles can be older than this option.
        for options in (self.defaults, *self.param_groups):
            options.setdefault("l1", 0.0)

    def _reserve_places(self) -> None:
        """Without a `state`, torch.distributed.checkpoint would try a step without a closure."""
        super()._reserve_places()
        for tensor in self._tensors():
            self.state.setdefault(tensor, {})

    @cached_property
    def _passed(self) -> deque[Hashable]:
        """The checks that closures have passed. They only save time, and so are never saved."""
        return deque(maxlen=32)

    def _memory_of(self, parameters: Parameters) -> Memory:
        """What earlier rows said of other parameters, as of one that is frozen now, is no help."""
        moving = set(parameters.tensors)
        shapes = [tuple(tensor.shape) if tensor in moving else None for tensor in self._tensors()]
        fitted, memory = zlib.crc32(repr(shapes).encode()), self._memory
        stream = memory.stream if memory.fitted in (None, fitted) else None
        return replace(memory, fitted=fitted, stream=stream)

    def _setup(self) -> list[tuple]:
        """What is fitted, and under which penalties. The size of `lr` only sets the pace."""
        return [
            (
                id(group),
                bool(group["lr"]),
                [repr(group.get(name)) for name in self.defaults if name != "lr"],
                [id(tensor) for tensor in group["params"] if tensor.requires_grad],
            )
            for group in self.param_groups
        ]

    @contextmanager
    def _atomic(self, inputs: Inputs, posed: Posed | None = None) -> Iterator[Posed]:
        """The problem to work on. If anything is raised, on any rank, all is put back."""
        ranks = Ranks(self._group(), device_of(self.param_groups))
        memory, report, theta, batch = self._memory, self.report, None, None
        try:
            with ranks.together(), twice_differentiable(ranks.device):
                parameters = Parameters.trainable(self.param_groups)
                theta = parameters.read()
                if posed is None:
                    self._method.check_weighable(inputs.sample_weight, inputs.trusted)
                    batch = Batch(inputs, self._chunk_size, self._passed)
                    _check_in_step(parameters, memory, ranks)
                    parameters.write(_finite(ranks.first(theta)))
                    posed = Posed(batch, parameters, ranks, self._method)
                batch = posed.batch
                if any(chunk.may_be_fused for chunk in batch.chunks):
                    hold(PLAIN_KERNELS)
                yield posed
        except BaseException:
            if theta is not None:
                parameters.write(theta)
            self._memory, self.report = memory, report
            if batch is not None:
                batch.undo()
            raise


def _check_in_step(parameters: Parameters, memory: Memory, ranks: Ranks) -> None:
    """Ranks that differ in these would take different paths, and their sums would not meet."""
    options = [[float(group[name]) for name in OPTIONS] for group in parameters.groups]
    summary = repr((memory.steps, options, parameters.sizes, parameters.dtype))
    if ranks.agree([[zlib.crc32(summary.encode())]]) is None:
        raise ValueError(
            "The ranks' optimizers differ in their parameters, options or state. Build them alike, "
            "and load a checkpoint on every rank."
        )


def _finite(theta: Tensor) -> Tensor:
    if not theta.isfinite().all():
        raise ValueError(
            "Some parameters are NaN or infinite, or the step would make them so. Initialize "
            "them anew, lower lr, or rescale the data."
        )
    return theta
