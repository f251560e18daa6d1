"""What a loss module learns, and when.

A call only reads what is known. Its batch is learned from in its backward pass, which
also shows the terms that the caller has masked. So a call can be repeated: for logging, under
activation checkpointing or under `vmap`. Until a first backward pass, each call learns at once.
"""

from collections.abc import Callable, Iterator
from contextvars import ContextVar
from functools import cache, partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._online.batches import Weights
from .._tape.tape import mapped
from .._tools.internals import after_backward, before_every_step, is_in_backward, is_transforming
from .._tools.statistics import each_tensor
from .host import Alarms
from .ledger import Ledger
from .targets import Terms

# The sums over validation batches fade by this factor with each.
_FADING = 0.98
# Their targets are wrong too if this many are set aside, and this share of what noise would give.
# At 0.86, noisy binary labels go unreported (tests/training/test_losses.py).
_MIN_ASIDE = 20
_MIN_SHARE = 0.75
_NOISY_VALIDATION = (
    "Most of this validation loss comes from targets that look wrong, so it rises as the model "
    "learns to ignore such. To choose an epoch by it, pass robust_eval=True."
)
_MIXUP = (
    "The same input came with two targets, as under mixup. Such labels cannot be judged, and are "
    "trained on plainly."
)
_TRANSFORMED = (
    "Inside torch.func, a robust loss learns nothing, and so far it is torch's loss. Also call it "
    "outside, on the same outputs and targets."
)
# A line search, as in `torch.optim.LBFGS`, tries wild points. Weights that followed those would
# fall to zero, and the loss with them. So within such a step, this holds the weights of the
# closure's first evaluation, and those yet to be used again.
evaluation: ContextVar[tuple[list[Weights], Iterator[Weights]]] = ContextVar("evaluation")


class Call(NamedTuple):
    """One call in training. `rows` are the positions in the data set that are yet to be listed."""

    input: Tensor
    target: Tensor
    terms: Terms
    rows: Tensor | None


class Learner:
    """`sizes` are those of the inputs' dimensions, with -1 for any that has changed."""

    def __init__(self, history: Any = None, sizes: tuple[int, ...] = ()) -> None:
        self.history, self.sizes, self.sees_backward = history, sizes, False
        self.ledger, self.alarms, self._is_mixing = Ledger(), Alarms(), False
        self._pairs, self._learned = set[tuple[int, int]](), None
        self._validation: Any = 0.0
        watch_line_searches()

    def weigh(self, call: Call) -> tuple[Weights, Call | None]:
        """The weights, and what to pass to `reach` in the backward pass."""
        terms, (held, replayed) = call.terms, evaluation.get((None, iter(())))
        if is_transforming():
            if self.history is None:
                self.alarms.warn_once(_TRANSFORMED)
            return terms.weigh(self.history), None
        if (weights := next(replayed, None)) and weights.gradient.shape == terms.is_present.shape:
            return weights, None
        if not (self.sees_backward or is_in_backward()):
            self.history = self._learn(terms, call.rows, self.history)
            call = call._replace(rows=None)
        robustness, gradient = terms.weigh(self.history)
        if self._is_mixing:
            robustness, gradient = terms.is_present.to(gradient), torch.ones_like(gradient)
        if held is not None:  # a whole fit would learn any row that keeps a gradient
            gradient = gradient.where(robustness > 0, gradient.square())
            held.append(Weights(robustness, gradient))
        return Weights(robustness, gradient), call

    def reach(self, pending: list[Call], may_be_masked: bool, gradient: Tensor) -> None:
        """A hook on the losses. It empties `pending`, so that the outputs are free to go."""
        while pending:
            call = pending.pop()
            terms = call.terms.masked(gradient.detach() != 0) if may_be_masked else call.terms
            # What was learned at once may have been of terms that prove to be masked or mixed.
            last = self.history if self.sees_backward else None
            self._learned = self._learn(terms, call.rows, self._learned or last)
            self._pairs.add((id(call.input), id(call.target)))
            after_backward(self._commit)

    def check_validation(self, losses: Tensor, terms: Terms, weights: Tensor) -> None:
        """Whether targets that are as wrong as in training make up most of a plain loss."""
        losses, is_present = losses.detach().float().where(terms.is_present, 0), terms.is_present
        is_aside, rate = is_present & (weights < 0.5), terms.batch.resumed(self.history).noise_rate
        parts = losses, losses * is_aside, is_aside, rate * is_present
        self._validation = torch.stack(parts).flatten(1).sum(dim=1) + _FADING * self._validation
        total, of_aside, aside, expected = self._validation
        is_many = aside > (_MIN_SHARE * expected).clamp_min(_MIN_ASIDE)
        self.alarms.warn_if(_NOISY_VALIDATION, is_many & (2 * of_aside > total))

    def move(self, function: Callable[[Tensor], Tensor]) -> None:
        self.history, self._validation = each_tensor(function, self.history), 0.0

    def _commit(self) -> None:
        """Until now, a forward pass that is run again had to find the same history."""
        if not self._pairs:
            return
        self._is_mixing = len(dict(self._pairs)) < len(self._pairs)
        if self._is_mixing:
            self.alarms.warn_once(_MIXUP)
            self._learned = self.history if self.sees_backward else None
        self.history, self._learned = self._learned, None
        self._pairs, self.sees_backward = set(), True

    def _learn(self, terms: Terms, rows: Tensor | None, last: Any) -> Any:
        history = terms.learn(last)
        if rows is not None and not self._is_mixing:
            self.ledger.add(rows, terms, history)
        self.alarms.check(terms, history)
        return history


@cache
def watch_line_searches() -> None:
    """A loss is not told of its optimizer, so this hook serves all of them."""
    before_every_step(_with_held_weights)


def _with_held_weights(optimizer: torch.optim.Optimizer, *arguments: Any) -> Any:
    if "line_search_fn" not in optimizer.defaults:
        return None
    return mapped(lambda closure: partial(_evaluate, closure, []), Callable, arguments)


def _evaluate(closure: Callable[[], Any], held: list[Weights]) -> Any:
    token = evaluation.set((held, iter(held.copy())))
    try:
        return closure()
    finally:
        evaluation.reset(token)
