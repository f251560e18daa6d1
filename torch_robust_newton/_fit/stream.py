"""The same rows keep their detector, and get plain steps. New rows add to a memory.

That memory has two parts. A quadratic stands for the earlier losses (`past.py`). A reservoir
holds a sample of the rows, so that the detector has more to go on than a batch (`review.py`).
"""

import math
from dataclasses import replace
from typing import Any

from torch import Tensor

from .._newton.line_search import Move
from .._newton.past import BatchObjective, Quadratic, fit_with_past, remembering
from .._online.newton import weigh_online
from .._outliers.detector import Detector
from .._outliers.standards import MAX_WIDTH, MIN_SURVEY
from .._problem.base import Point
from .._problem.linear import LinearProblem
from .._tools.numerics import checksum, is_same
from .._tools.statistics import moved
from .memory import Memory, Stream
from .reservoir import as_known, is_exact, kind_for, reservoir_of
from .review import Review, weigh_batch
from .solver import Rate, Solver, StepResult, capped

# A batch that is repeated for so many rows is the whole data, however long the stream was.
_MAX_BACKLOG = 4000
# A diagonal misses the features' correlations, so its fit follows each batch too far. The
# parameters are an average of that fit, over the latest of so many parts of the rows.
_AVERAGING = 4


class StreamSolver(Solver):
    """For any model but a network."""

    _has_stepped = False

    def step(self, theta: Tensor, memory: Memory, lr: Rate, is_full_batch: bool) -> StepResult:
        if is_full_batch and not self.method.is_weighted:  # it has no detector to keep
            return super().step(theta, replace(memory, stream=None), lr, is_full_batch)
        point, stream = self.point_at(theta), memory.stream
        is_repeat = self._has_same_rows(point, memory)
        # A plain step would fit the first few rows of a wide model or a likelihood by heart.
        is_open = self.problem.likelihood or not self._is_whole
        is_early = self.rows.total < self.problem.size and not (stream or is_repeat)
        if is_open and is_early and self.method.has_true_hessian:
            stream = Stream(0, self.rows.unit)
        # A small batch can equal the last one by chance, so repeats must outweigh the earlier rows.
        if stream and not is_full_batch and (stream.backlog > 0 or not is_repeat):
            earlier, new = min(stream.rows, _MAX_BACKLOG), self.rows.total
            backlog = (stream.backlog if is_repeat else earlier) - new
            stream = replace(moved(stream, theta), rows=stream.rows + new, backlog=backlog)
            result = self._on_new_rows(point, memory, stream, lr)
        else:
            memory = self._recalled(memory, is_repeat)
            result = super().step(theta, memory, lr, is_full_batch)
            begun = self._begun(result, is_full_batch, is_first=not (is_full_batch or is_repeat))
            result.memory = replace(result.memory, stream=begun, penalty=self._penalty_checksum())
        if not self._has_stepped:
            end, self._has_stepped = self._point or point, True
            result.memory = replace(result.memory, witness=end.theta, fingerprint=end.fingerprint)
        return result

    def recalled(self, point: Point, memory: Memory) -> Memory:
        return self._recalled(memory, self._has_same_rows(point, memory))

    def _recalled(self, memory: Memory, is_repeat: bool) -> Memory:
        """A detector holds only if it was fitted to these rows alone, and under this penalty."""
        was_alone = memory.stream is None or memory.stream.rows <= self.rows.total
        has_penalty = math.isclose(self._penalty_checksum(), memory.penalty, rel_tol=1e-6)
        holds = is_repeat and was_alone and has_penalty
        return memory if holds else replace(memory, detector=None)

    def _penalty_checksum(self) -> float:
        return float(checksum(self.penalty.strengths)) if self.penalty else 0.0

    def _has_same_rows(self, point: Point, memory: Memory) -> bool:
        if self._has_stepped:
            return True
        if memory.witness is None or len(memory.witness) != len(point.theta):
            return False
        witness = memory.witness.to(point.theta)
        seen = point if witness.equal(point.theta) else self.problem.at(witness)
        return is_same(seen.fingerprint, memory.fingerprint, witness)

    def _begun(self, result: StepResult, is_full_batch: bool, is_first: bool) -> Stream:
        """The memory of these rows alone. Those of a whole table leave only their detector."""
        rows, point = self.rows, self._point
        assert point is not None
        past = reservoir = None
        if self.method.has_true_hessian and (result.has_ended or not is_full_batch):
            is_whole = self.problem.size <= MAX_WIDTH and (self.method.is_direct or is_first)
            # A fit that has ended has hardly moved since its last Hessian.
            batch: Any = result.move.objective
            batch = batch if result.has_ended else self.objective(point, result.weights)
            past = remembering(batch, Quadratic.blank(point, is_whole)).remembered()
        if self.method.is_weighted and is_first and (kind := kind_for(point, None)):
            assert isinstance(self.problem, LinearProblem)
            reservoir = reservoir_of(as_known(self.problem, kind), kind, self.trusted)
        return Stream(rows.total, rows.unit, past, reservoir)

    def _on_new_rows(self, point: Point, memory: Memory, stream: Stream, lr: Rate) -> StepResult:
        self.rows.count_in(stream.unit, point.losses)
        if stream.past:
            self.problem.adopt(stream.past.anchor, stream.past.centre)
        found = review = None
        if self.method.is_weighted and (kind := kind_for(point, stream.reservoir)):
            found, stream, review = weigh_batch(self, point, kind, memory.detector, stream)
        elif self.method.is_adaptive:
            found = weigh_online(point, memory.detector, self.trusted, self.method.noise_rate)
        batch = self.objective(point, found)
        if self.method.remembers(self.problem):
            rebuilt = review and self._rebuilt(review, batch, memory.detector, stream)
            move, past = rebuilt or self._updated(batch, stream)
            pace = self._pace(lr, past)
        else:
            (move, pace), past = self._move(batch, memory.damping, self._decayed(lr, memory)), None
        memory = replace(memory, stream=replace(stream, past=past), damping=move.damping)
        return self._result(batch, point, move, pace, memory, found)

    def _updated(self, batch: BatchObjective, stream: Stream) -> tuple[Move, Quadratic]:
        past = stream.past or Quadratic.blank(batch.point, self._is_whole)
        if self._is_whole and not past.is_whole:
            past = replace(past, hessian=past.hessian.diag())
        horizon = self.method.remembered_rows
        # Without a reservoir, nothing else would mend quadratics that were taken far from the fit.
        horizon = horizon if stream.reservoir else min(horizon, stream.rows)
        return fit_with_past(self.method, batch, past.scaled(math.exp(-self.rows.total / horizon)))

    def _rebuilt(
        self, review: Review, batch: BatchObjective, last: object, stream: Stream
    ) -> tuple[Move, Quadratic] | None:
        """A new start, if the past holds no other rows than the reservoir, or has gone wrong."""
        count, point = len(review.reservoir.cells), batch.point
        # A few rows refute nothing, and to have them under a like loss soon ceases to matter.
        if is_exact(self.problem, review.reservoir.kind) or stream.rows <= MIN_SURVEY:
            if stream.rows > count and not review.refutes(point.theta):
                return None
            move, past = self._afresh(review.objective)
            return move, past.scaled(min(stream.rows, self.method.remembered_rows) / count)
        # The reservoir is held under another loss than the closure's, so it cannot test the running
        # fit. It tests its own fit under the last detector, and gives no more than a new start.
        if not isinstance(last, Detector) or len(last.theta) != len(point.theta):
            return None
        if not review.refutes(self._afresh(review.under(last))[0].point.theta):
            return None
        start = self._afresh(review.objective)[0].point.theta
        return self._afresh(batch.at(self.problem.at(start)))

    def _afresh(self, objective: BatchObjective) -> tuple[Move, Quadratic]:
        return fit_with_past(
            self.method, objective, Quadratic.blank(objective.point, self._is_whole)
        )

    @property
    def _is_whole(self) -> bool:
        """Of a large Hessian only the diagonal is kept, unless steps need all of it."""
        is_needed = self.method.is_direct or not self.method.has_true_hessian
        return is_needed or self.problem.size <= MAX_WIDTH

    def _pace(self, lr: Rate, past: Quadratic) -> Rate:
        """A batch moves the fit by its share of the rows, so `lr` matters only once it is less."""
        share = self.rows.total / past.rows
        return lr / share if past.is_whole else capped(lr / share, _AVERAGING * share)
