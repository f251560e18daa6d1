"""What a loss module learns, and when.

A call only reads what is known. Its batch is learned from when the backward pass reaches it, which
also shows the terms that the caller has masked. So a call can be repeated: for logging, under
activation checkpointing or under `vmap`. Until a first backward pass, each call learns at once.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._fit.history import History
from .._rows.batches import Weights
from .._tools.internals import backward_pass, is_transforming
from .host import Alarms
from .ledger import Ledger
from .line_search import LineSearch
from .targets import Terms

_MIXUP = (
    "The same input came with two targets, as under mixup. Such labels cannot be judged, and are "
    "trained on plainly."
)
_TRANSFORMED = (
    "Inside torch.func, a robust loss learns nothing, and so far it is torch's loss. Also call it "
    "outside, on the same outputs and targets."
)


@dataclass(frozen=True)
class Call:
    """One call in training, up to its backward pass.

    Attributes:
        identity: That of its input and its target, which the `terms` keep alive.
        rows: Their positions in the data set, if those were given.
        before: The history that it found.
        after: That with its `weights` counted, and if it `has_learned`, with its batch.
    """

    terms: Terms
    identity: tuple[int, int]
    rows: Tensor | None
    weights: Weights
    before: History | None
    after: History
    has_learned: bool


class Learner:
    """`sizes` are those of the inputs' dimensions, with -1 for any that has changed."""

    def __init__(self) -> None:
        self.history: History | None = None
        self.ledger, self.alarms = Ledger(), Alarms()
        self.sizes: tuple[int, ...] = ()
        self.sees_backward = False
        # The history that the latest call used, for its repetition in the backward pass.
        self._used: History | None = None
        # The latest backward pass, its call's identity, and the history that it found.
        self._pass: tuple[int, tuple[int, int], History | None] = -1, (0, 0), None
        self._is_mixing = self._is_paired = False
        self._search = LineSearch()

    def weigh(
        self, terms: Terms, identity: tuple[int, int], rows: Tensor | None
    ) -> tuple[Weights, Call | None]:
        """The weights, and the call to `learn` from once its backward pass runs."""
        if is_transforming():
            if self.history is None:
                self.alarms.warn_once(_TRANSFORMED)
            return terms.weigh(self.history)[0], None
        if (held := self._search.held(terms)) is not None:
            return held, None
        is_repeated = backward_pass() >= 0 and self._used is not None
        before, is_eager = self.history, not (self.sees_backward or is_repeated)
        if is_eager:
            weights, after = terms.judge(before)
            self._keep(terms, weights, after, rows)
        else:
            weights, after = terms.weigh(self._used if is_repeated else before)
        if not is_repeated:
            self._used = self.history
        if self._is_mixing:
            weights = Weights(
                terms.is_present.to(weights.gradient), torch.ones_like(weights.gradient)
            )
        weights = self._search.hold(weights)
        return weights, Call(terms, identity, rows, weights, before, after, is_eager)

    def learn(self, call: Call, is_used: Tensor | None) -> None:
        """From a `call` whose backward pass has come. `is_used` is None if no term is masked."""
        self.sees_backward = True
        is_current = self.history is (call.after if call.has_learned else call.before)
        known = call.before if is_current else self.history
        if self._mixes(call, known):
            return
        if is_used is None and call.has_learned:
            return
        if is_used is None and is_current:
            terms, weights, history = call.terms, call.weights, call.after
        else:
            terms = call.terms if is_used is None else call.terms.masked(is_used)
            weights, history = terms.weigh(known)
        self._keep(
            terms, weights, terms.batch.learn(history), None if call.has_learned else call.rows
        )

    def _keep(self, terms: Terms, weights: Weights, history: History, rows: Tensor | None) -> None:
        self.history = history
        if rows is not None:
            self.ledger.add(rows, terms, weights.robustness, history)
        self.alarms.check(terms, history)

    def _mixes(self, call: Call, known: History | None) -> bool:
        """Whether this backward pass, or the last, has reached one input by two targets."""
        task = backward_pass()
        last_task, (last_input, last_target), found = self._pass
        if task != last_task:
            self._is_mixing, self._is_paired = self._is_paired, False
        elif call.identity[0] == last_input and call.identity[1] != last_target:
            self.alarms.warn_once(_MIXUP)
            self.history = found if not call.has_learned else None
            self._is_mixing = self._is_paired = True
        self._pass = task, call.identity, known
        return self._is_mixing
