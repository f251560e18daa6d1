"""Keeps a loss the same function throughout one step of `torch.optim.LBFGS`.

Its line search tries wild points. Weights that followed those would fall to zero, and the loss
with them, and a detector that learned from them would be misled.
"""

from collections.abc import Callable, Iterator
from contextvars import ContextVar
from functools import cache, partial
from typing import Any

from torch.optim.optimizer import Optimizer, register_optimizer_step_pre_hook

from .._online.batches import Weights
from .._tape.tape import mapped

# In such a step: the weights of the closure's first evaluation, and those yet to be used again.
evaluation: ContextVar[tuple[list[Weights], Iterator[Weights]]] = ContextVar("evaluation")


@cache
def watch_line_searches() -> None:
    """A loss is not told of its optimizer, so this hook serves all of them."""
    register_optimizer_step_pre_hook(_with_held_weights)


def _with_held_weights(optimizer: Optimizer, *arguments: Any) -> Any:
    if "line_search_fn" not in optimizer.defaults:
        return None
    return mapped(lambda closure: partial(_evaluate, closure, []), Callable, arguments)


def _evaluate(closure: Callable[[], Any], held: list[Weights]) -> Any:
    token = evaluation.set((held, iter(held.copy())))
    try:
        return closure()
    finally:
        evaluation.reset(token)
