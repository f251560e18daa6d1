"""What the loss modules share: they weigh their namesake's terms, and keep what they learn."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from .._online import History
from .._online.labels import LabelHistory
from .._outliers.labels.noise import FIRST_RATE, NoiseRate, check_noise_rate, is_per_class
from .._outliers.suspects import Suspects
from .._tools.internals import is_transforming
from .._tools.numerics import at_least_float32
from . import saving
from .learner import Call, Learner
from .ledger import checked_index
from .targets import Terms

_REPLICATED = (
    "nn.DataParallel throws away what a robust loss learns in each pass. Compute the loss outside "
    "the wrapped model, or use DistributedDataParallel."
)
_UNSURE_INDEX = (
    "There are more losses than numbers in index, so each row is taken to have equally many, in "
    "order. That is wrong if some were dropped, as by logits[mask]. Pass one index for each loss, "
    "or mask with ignore_index."
)


class RobustLoss(nn.Module, ABC):
    """Comes before a loss of `torch.nn` among a class's bases."""

    reduction: str
    weights: Tensor | None = None
    _history_class: type[History]
    # What a pickle from an earlier release lacks.
    robust_eval = False
    _given_rate: NoiseRate = "auto"

    def _start(self, robust_eval: bool, noise_rate: NoiseRate, classes: int | None) -> None:
        check_noise_rate(noise_rate, classes)
        if not isinstance(robust_eval, bool):
            raise ValueError(f"robust_eval must be True or False, but it is {robust_eval!r}.")
        # No buffers, which have fixed shapes, are cast by half(), and are overwritten by rank 0's.
        self.robust_eval, self._given_rate, self._learner = robust_eval, noise_rate, Learner()

    def forward(
        self, input: Tensor, target: Tensor, *, index: Tensor | ArrayLike | None = None
    ) -> Tensor:
        """The weighted loss. `index` holds each row's position in the data set, for `suspects`."""
        if self.reduction not in ("none", "mean", "sum"):
            raise ValueError(f"{self.reduction} is not a valid value for reduction")
        losses, count = self._losses(input, target)
        weighted = self._weighted(losses, input, target, index)
        if self.reduction != "none":
            weighted = at_least_float32(weighted).sum() / (count if self.reduction == "mean" else 1)
        is_half = torch.result_type(input, target).itemsize < 4 and not torch.is_autocast_enabled(
            input.device.type
        )
        return weighted.to(input.dtype if is_half else losses.dtype)

    @property
    def noise_rate(self) -> float | tuple[float, ...]:
        """The share of wrong targets, or of each class's. Reading it waits for the device."""
        given: Any = self._given_rate
        history = self._learner.history
        if is_per_class(given):
            rates = history.by_class(given).rates.tolist() if history else [FIRST_RATE] * len(given)
            return tuple(rate if isinstance(e, str) else float(e) for e, rate in zip(given, rates))
        return float((history.noise_rate if history else 0) if isinstance(given, str) else given)

    def suspects(self) -> Suspects:
        """A table of the rows whose `index` was passed in training, the most suspect first."""
        table = self._learner.ledger.suspects(has_labels=self._history_class is LabelHistory)
        if not len(table["row"]):
            warnings.warn("No rows are known. In training, pass their index=.", stacklevel=2)
        return table

    @abstractmethod
    def _losses(self, input: Tensor, target: Tensor) -> tuple[Tensor, Tensor | int]:
        """The namesake's unreduced loss, which checks the arguments, and its divisor for a mean."""

    @abstractmethod
    def _terms(self, losses: Tensor, input: Tensor, target: Tensor) -> Terms | None:
        """None if these targets cannot be judged."""

    def _factors(self, target: Tensor) -> Tensor | float:
        """What each cross-entropy is multiplied by, as by a class weight."""
        return 1.0

    # Compiled code would be traced anew whenever the history changes its shape.
    @torch.compiler.disable
    def _weighted(
        self, losses: Tensor, input: Tensor, target: Tensor, index: Tensor | ArrayLike | None
    ) -> Tensor:
        learner = self._learner
        rows = checked_index(index, losses) if index is not None and losses.numel() else None
        if not (terms := losses.numel() and self._terms(losses, input, target)):
            self.weights = torch.ones_like(losses)
            return losses
        if not (self.training and torch.is_grad_enabled()):
            return self._evaluated(losses, terms, target)
        if rows is not None and losses.ndim and not _is_flattened(len(rows), losses, input, target):
            learner.alarms.warn_once(_UNSURE_INDEX)
        weights, call = learner.weigh(Call(input, target, terms, rows))
        if not is_transforming():  # their tensors must not escape
            self.weights, learner.sizes = weights.robustness, terms.sizes
        weighted = losses * weights.gradient
        if call and weighted.requires_grad:
            weighted.register_hook(partial(learner.reach, [call], self.reduction == "none"))
        return weighted

    def _evaluated(self, losses: Tensor, terms: Terms, target: Tensor) -> Tensor:
        learner, history = self._learner, terms.batch.resumed(self._learner.history)
        if not is_transforming():
            self.weights = terms.weigh(history).robustness
            if learner.history and not (self.training or self.robust_eval):
                learner.check_validation(losses, terms, self.weights)
        if not self.robust_eval:
            return losses
        # The weighted loss could not choose an epoch: it falls as a model sets more rows aside.
        robust, applies = map(terms.in_loss_shape, history.robust_losses(terms.batch))
        return (self._factors(target) * robust).where(applies, losses)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        """What was learned follows the module to a device, and keeps its precision."""
        self._learner.move(lambda tensor: tensor.to(fn(tensor.new_zeros(())).device))
        self.weights = None if self.weights is None else fn(self.weights)
        return super()._apply(fn, recurse)

    def get_extra_state(self) -> Tensor:
        return saving.packed(saving.state_of(self._learner))

    def set_extra_state(self, state: Tensor) -> None:
        self._learner = saving.restored(saving.unpacked(state), self._history_class)

    def _load_from_state_dict(self, state: Any, prefix: str, *args: Any) -> None:
        """A namesake's state, or a partial one, has no key for what was learned, and leaves it."""
        old, missing = prefix + saving.OLD_PREFIX, args[2]
        if parts := {k.removeprefix(old): state.pop(k) for k in list(state) if k.startswith(old)}:
            self._learner = saving.restored(parts, self._history_class)
        super()._load_from_state_dict(state, prefix, *args)
        missing[:] = (key for key in missing if key != prefix + "_extra_state")

    def _replicate_for_data_parallel(self) -> Any:
        self._learner.alarms.warn_once(_REPLICATED)
        replica = super()._replicate_for_data_parallel()
        # Replicas run in threads, on several devices.
        replica._learner = Learner(self._learner.history, self._learner.sizes)
        return replica

    def __getstate__(self) -> dict[str, Any]:
        """Plain tensors in place of private classes, so that a pickle outlives those."""
        state = super().__getstate__()
        return state | {"_history": saving.state_of(state.pop("_learner")), "_learner": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._learner = saving.restored(vars(self).pop("_history"), self._history_class)


def _is_flattened(rows: int, losses: Tensor, *tensors: Tensor) -> bool:
    """Whether the losses are sure to be those of so many rows, with equally many for each."""
    wholes = (t._base for t in tensors if t._base is not None and t._base.numel() == t.numel())
    return rows in (1, len(losses), *map(len, wholes))
