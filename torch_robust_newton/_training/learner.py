"""What a loss module learns, and when.

A call only reads what is known. Its batch is learned from when the backward pass reaches it, which
also shows the terms that the caller has masked. So a call can be repeated: for logging, under
activation checkpointing or under `vmap`. Until a first backward pass, each call learns at once.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._online.batches import Weights
from .._tools.internals import backward_pass, is_transforming
from .._tools.statistics import each_tensor
from .host import Alarms
from .ledger import Ledger
from .line_search import evaluation, watch_line_searches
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


@dataclass
class Call:
    """One call in training, up to its backward pass.

    Attributes:
        rows: Their positions in the data set, if those were given.
        before: The history that it found.
    """

    input: Tensor
    target: Tensor
    terms: Terms
    rows: Tensor | None
    before: Any
    has_learned: bool = False


class Learner:
    """`sizes` are those of the inputs' dimensions, with -1 for any that has changed."""

    def __init__(self, history: Any = None, sizes: tuple[int, ...] = ()) -> None:
        self.history, self.sizes, self.sees_backward = history, sizes, False
        self.ledger, self.alarms = Ledger(), Alarms()
        # The history that the latest call used, for its repetition in the backward pass.
        self._used = history
        # The latest backward pass, its call's input and target, and the history that it found.
        self._pass: tuple[int, int, int, Any] = -1, 0, 0, None
        self._is_mixing = self._is_paired = False
        self._validation: Any = 0.0
        watch_line_searches()

    def weigh(self, call: Call) -> tuple[Weights, bool]:
        """The weights, and whether to `learn` from the call once its backward pass runs."""
        terms, (held, replayed) = call.terms, evaluation.get((None, iter(())))
        if is_transforming():
            if self.history is None:
                self.alarms.warn_once(_TRANSFORMED)
            return terms.weigh(self.history), False
        if (weights := next(replayed, None)) and weights.gradient.shape == terms.is_present.shape:
            return weights, False
        if backward_pass() < 0:
            if not self.sees_backward:
                self._keep(call, self.history)
            self._used = self.history
        robustness, gradient = terms.weigh(self._used)
        if self._is_mixing:
            robustness, gradient = terms.is_present.to(gradient), torch.ones_like(gradient)
        if held is not None:  # a whole fit would learn any row that keeps a gradient
            gradient = gradient.where(robustness > 0, gradient.square())
            held.append(Weights(robustness, gradient))
        return Weights(robustness, gradient), True

    def learn(self, call: Call) -> None:
        """From a `call` whose backward pass has come."""
        self.sees_backward, known = True, call.before if call.has_learned else self.history
        task, input, target, found = self._pass
        self._pass = backward_pass(), id(call.input), id(call.target), known
        if task != backward_pass():
            self._is_mixing, self._is_paired = self._is_paired, False
        elif input == id(call.input) and target != id(call.target):
            self.alarms.warn_once(_MIXUP)
            self.history = None if call.has_learned else found
            self._is_mixing = self._is_paired = True
        if not self._is_mixing:
            self._keep(call, known)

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
        self.history = self._used = each_tensor(function, self.history)
        self._pass, self._validation = (-1, 0, 0, None), 0.0

    def _keep(self, call: Call, last: Any) -> None:
        self.history = call.terms.learn(last)
        if call.rows is not None and not call.has_learned:
            self.ledger.add(call.rows, call.terms, self.history)
        self.alarms.check(call.terms, self.history)
        call.has_learned = True
