"""Brings values from a device to the host without making either wait."""

import math

import torch
from torch import Tensor

from .._fit.history import History
from .._labels.stream import LabelHistory
from .._tools.checks import warn
from .targets import Terms

# The alarms are read once in this many batches.
_ALARM_PERIOD = 64
# Those about validation once in this many, from sums that fade by this factor with each.
_VALIDATION_PERIOD = 8
_FADING = 0.98
# Its targets are wrong too if this many are set aside, and this share of what noise would give. At
# 0.86, noisy binary labels go unreported (tests/training/test_losses.py).
_MIN_ASIDE = 20
_MIN_SHARE = 0.75
_NOISY_VALIDATION = (
    "Most of this validation loss comes from targets that look wrong, so it rises as the model "
    "learns to ignore such. To choose an epoch by it, pass robust_eval=True."
)
_SOFT_LABELS = (
    "Some labels lie between 0 and 1, as under mixup. Those cannot be judged, and are trained on "
    "plainly."
)
_REJECTED_CLASS = (
    "The model takes nearly all labels of class {value:g} for wrong ones. They keep their weight, "
    "as it may have yet to learn that class. If this lasts, check the class's labels."
)
_REJECTED_VALUE = (
    "Most targets of exactly {value:g} are being set aside, as if that were a code for a missing "
    "value. If they are real, train on torch's own loss."
)


class HostCopy:
    """A copy to the CPU that is under way. Read it some steps later, when it has long arrived."""

    def __init__(self, tensor: Tensor) -> None:
        self._copy = tensor.to("cpu", non_blocking=True)
        self._event = None
        if tensor.device.type != "cpu":
            self._event = torch.Event(tensor.device)
            self._event.record(torch.accelerator.current_stream(tensor.device))

    def read(self) -> Tensor:
        if self._event is not None:
            self._event.synchronize()
        return self._copy


class Alarms:
    """Warns once of each thing that a user should know about the judge's work."""

    def __init__(self) -> None:
        self._said: set[str] = set()
        self._pending: tuple[HostCopy, str] | None = None
        self._validation: Tensor | float = 0.0
        self._validated = 0
        self._sums: HostCopy | None = None

    def warn_once(self, message: str, **values: float) -> None:
        if message not in self._said:
            self._said.add(message)
            warn(message.format(**values))

    def check(self, terms: Terms, history: History) -> None:
        """On a GPU, what one check finds is said at the next."""
        if (history.batches - 1) % _ALARM_PERIOD or terms.is_present.is_meta:
            return
        self._report()
        findings = torch.stack([terms.has_soft_labels(), history.rejected_target()])
        message = _REJECTED_CLASS if isinstance(history, LabelHistory) else _REJECTED_VALUE
        self._pending = HostCopy(findings), message
        if findings.is_cpu:
            self._report()

    def check_validation(
        self, losses: Tensor, terms: Terms, weights: Tensor, history: History
    ) -> None:
        """Whether targets that are as wrong as in training make up most of a plain loss."""
        if _NOISY_VALIDATION in self._said or losses.is_meta:
            return
        losses, is_aside = (
            losses.detach().float().where(terms.is_present, 0),
            terms.is_present & (weights < 0.5),
        )
        expected = history.noise_rate * terms.is_present.sum()
        sums = torch.stack(
            [losses.sum(), losses.where(is_aside, 0).sum(), is_aside.sum(), expected]
        )
        self._validation = sums + _FADING * self._validation
        self._validated += 1
        if sums.is_cpu or self._validated % _VALIDATION_PERIOD == 1:
            # On a GPU, what one check finds is said at the next.
            last, self._sums = self._sums, HostCopy(self._validation)
            if copy := self._sums if sums.is_cpu else last:
                total, of_aside, aside, expected = copy.read().tolist()
                if 2 * of_aside > total and aside > max(_MIN_ASIDE, _MIN_SHARE * expected):
                    self.warn_once(_NOISY_VALIDATION)

    def _report(self) -> None:
        if self._pending is None:
            return
        (findings, message), self._pending = self._pending, None
        has_soft_labels, rejected = findings.read().tolist()
        if has_soft_labels:
            self.warn_once(_SOFT_LABELS)
        if not math.isnan(rejected):
            self.warn_once(message, value=rejected)
