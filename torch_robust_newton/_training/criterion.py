"""What the loss modules share: they weigh their namesake's terms, and keep what they learn."""

import warnings
import weakref
from abc import ABC, abstractmethod
from dataclasses import fields
from typing import Any

import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from .._online import History, LabelHistory
from .._tools.suspects import Suspects
from .host import Alarms
from .ledger import Ledger, checked_index
from .targets import Terms

# That of the tensors in a `state_dict`, which are the fields of the history and of the ledger.
_FORMAT_VERSION = 1
_PREFIX = "robust_"
_MIXUP = (
    "The same input came with two targets, as under mixup. Such labels cannot be judged, and are "
    "trained on plainly."
)


class RobustLoss(nn.Module, ABC):
    """Comes before a loss of `torch.nn` among a class's bases, and takes that one's arguments."""

    reduction: str
    weights: Tensor | None = None
    _history_class: type[History]
    _history: History | None = None
    # Whether the dimension that looked like tags or outputs changes its size, as a length does.
    _is_pooled = False

    def forward(
        self, input: Tensor, target: Tensor, *, index: Tensor | ArrayLike | None = None
    ) -> Tensor:
        """The weighted loss. `index` holds each row's position in the data set, for `suspects`."""
        if self.reduction not in ("none", "mean", "sum"):
            raise ValueError(f"{self.reduction} is not a valid value for reduction")
        losses = self._losses(input, target)
        gradient_weights = self._weigh(losses, input, target, index)
        if gradient_weights is None and self.reduction == "none":
            return losses
        weighted = losses if gradient_weights is None else losses * gradient_weights
        if self.reduction != "none":
            weighted = weighted.sum(dtype=torch.promote_types(losses.dtype, torch.float32))
        if self.reduction == "mean":
            weighted = weighted / self._count(losses, target)
        return weighted.to(losses.dtype)

    @property
    def noise_rate(self) -> float:
        """The estimated share of wrong targets. Reading it waits for the device."""
        return 0.0 if self._history is None else float(self._history.noise_rate)

    def suspects(self) -> Suspects:
        """A table of the rows whose `index` was passed in training, the most suspect first."""
        table = self._notes.ledger.suspects(has_labels=self._history_class is LabelHistory)
        if not len(table["row"]):
            warnings.warn("No rows are known. In training, pass their index=.", stacklevel=2)
        return table

    @abstractmethod
    def _losses(self, input: Tensor, target: Tensor) -> Tensor:
        """The namesake's unreduced loss, which also checks the arguments."""

    @abstractmethod
    def _terms(self, losses: Tensor, input: Tensor, target: Tensor) -> Terms | None:
        """None if these targets cannot be judged."""

    def _count(self, losses: Tensor, target: Tensor) -> Tensor | int:
        """What the namesake divides by for a mean."""
        return losses.numel()

    @property
    def _notes(self) -> "_Notes":
        if "_kept_notes" not in vars(self):
            self._kept_notes = _Notes()
        return self._kept_notes

    # Compiled code would be traced anew whenever the history changes its shape.
    @torch.compiler.disable
    def _weigh(
        self, losses: Tensor, input: Tensor, target: Tensor, index: Tensor | ArrayLike | None
    ) -> Tensor | None:
        """Sets `weights`, and returns the gradient weights unless the loss is to be torch's."""
        notes, is_learning = self._notes, self.training and torch.is_grad_enabled()
        rows = checked_index(index, losses) if index is not None and losses.numel() else None
        if is_learning and notes.is_mixing(input, target):
            notes.alarms.warn_once(_MIXUP)
        elif losses.numel():
            with torch.autocast("cpu" if losses.is_meta else losses.device.type, enabled=False):
                if (terms := self._terms(losses, input, target)) is not None:
                    return self._judge(terms, rows, is_learning, (losses, input, target))
        self.weights = torch.ones_like(losses)
        return None

    def _judge(
        self, terms: Terms, rows: Tensor | None, is_learning: bool, arguments: tuple
    ) -> Tensor | None:
        last = self._history
        if is_learning and last and terms.channel is not None and not terms.batch.suits(last):
            self._is_pooled = True
            terms = self._terms(*arguments) or terms
        (self.weights, gradient_weights), history = terms.judge(last)
        if not is_learning:
            return None
        self._history = history
        if rows is not None:
            self._notes.ledger.add(rows, terms, self.weights, history)
        self._notes.alarms.check(terms, history)
        return gradient_weights

    def _learned(self) -> dict[str, Tensor]:
        if self._history is None:
            return {}
        parts = vars(self._history) | self._notes.ledger.tensors()
        parts |= {"is_pooled": self._is_pooled, "format_version": _FORMAT_VERSION}
        return {name: torch.as_tensor(part) for name, part in parts.items() if part is not None}

    def _restore(self, saved: dict[str, Tensor]) -> None:
        """A namesake's state has nothing `saved`, and starts this one afresh."""
        history, ledger = None, Ledger()
        if saved:
            if (version := int(saved["format_version"])) > _FORMAT_VERSION:
                raise ValueError(f"Upgrade torch_robust_newton to read a loss of format {version}.")
            parts: dict[str, Any] = {}
            for field in fields(self._history_class):
                if field.name in saved or field.type != Tensor | None:
                    part = saved[field.name]
                    parts[field.name] = int(part) if field.type is int else part.clone()
                else:
                    parts[field.name] = None
            history, ledger = self._history_class(**parts), Ledger(saved["rows"], saved["entries"])
        self._history, self._notes.ledger = history, ledger
        self._is_pooled = bool(saved.get("is_pooled", False))

    # Not buffers, which have fixed shapes, are cast by half(), and are overwritten by rank 0's.
    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        destination.update({prefix + _PREFIX + k: part for k, part in self._learned().items()})

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        ours = [key for key in state_dict if key.startswith(prefix + _PREFIX)]
        try:
            self._restore({key.removeprefix(prefix + _PREFIX): state_dict.pop(key) for key in ours})
        except KeyError as error:
            raise ValueError(
                f"This state_dict lacks {prefix}{_PREFIX}{error.args[0]}, so it is damaged, or "
                "another kind of loss saved it."
            ) from None
        super()._load_from_state_dict(state_dict, prefix, *args)

    def __getstate__(self) -> dict[str, Any]:
        """Plain tensors in place of private classes, so that a pickle outlives those."""
        state = super().__getstate__() | {"_history": self._learned()}
        state.pop("_kept_notes", None)
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._restore(state["_history"])


class _Notes:
    """What a loss module keeps beside the judge's history."""

    def __init__(self) -> None:
        self.ledger, self.alarms = Ledger(), Alarms()
        self._latest: tuple[weakref.ref, ...] = ()
        self._was_paired = False

    def is_mixing(self, input: Tensor, target: Tensor) -> bool:
        """Whether this output of a model, or the one before it, came with a second target."""
        repeats = [old() is new for old, new in zip(self._latest, (input, target))]
        is_paired, was_paired = repeats == [True, False] and not input.is_leaf, self._was_paired
        self._latest, self._was_paired = (weakref.ref(input), weakref.ref(target)), is_paired
        return is_paired or was_paired
