"""The weights of a model that has no features to screen and no start to search for."""

from dataclasses import replace

from ..._derivatives.base import Model, Point
from ..._memory import Memory
from ..._penalty import Penalty
from ..tuning import Tuning
from ..weigher import Weigher


class Learner(Weigher):
    """Judges the rows by their loss alone, and with patience, since it has yet to learn them."""

    def __init__(self, model: Model) -> None:
        super().__init__(model, None)

    def advance(
        self, point: Point, penalty: Penalty | None, memory: Memory, is_all: bool, afresh: bool
    ) -> tuple[Point, Tuning]:
        tuning = super().advance(point, penalty, memory, is_all, afresh)[1]
        return point, replace(
            tuning, patience=self._fading(memory, is_all) if memory.tuning else 1.0
        )

    def _fading(self, memory: Memory, is_all: bool) -> float:
        """Patience fades with each step, and fast once progress ends."""
        last = memory.tuning
        assert last is not None
        is_gaining = last.calm < 2 and memory.predicted > 1e-5 * last.scale
        patience = last.patience * (0.9 ** self._worth(is_all) if is_gaining else 0.3)
        return patience if patience > 0.02 else 0.0

    def _worth(self, is_all: bool) -> float:
        """How much of a full step one on these rows is."""
        return 1.0
