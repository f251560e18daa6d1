"""Brings values from a device to the host, and warns of them, without making either wait."""

import torch
from torch import Tensor

from .._online import History
from .._online.labels import LabelHistory
from .._tools.checks import warn
from .targets import Terms

# The targets are checked once in this many batches.
_ALARM_PERIOD = 64
_SOFT_LABELS = (
    "Some labels lie between 0 and 1, as under mixup. Those cannot be judged, and are trained on "
    "plainly."
)
_REJECTED_CLASS = (
    "The model takes nearly all labels of class {:g} for wrong ones. They keep their weight, "
    "as it may have yet to learn that class. If this lasts, check the class's labels."
)
_REJECTED_VALUE = (
    "Most targets of exactly {:g} are being set aside, as if that were a code for a missing "
    "value. If they are real, train on torch's own loss."
)


class HostCopy:
    """A copy to the CPU that is under way."""

    def __init__(self, tensor: Tensor) -> None:
        self._copy = tensor.to("cpu", non_blocking=True)
        stream = None if tensor.is_cpu else torch.accelerator.current_stream(tensor.device)
        self._event = stream and stream.record_event()

    def has_arrived(self) -> bool:
        return not self._event or self._event.query()

    def read(self) -> Tensor:
        if self._event:
            self._event.synchronize()
        return self._copy


class Alarms:
    """Warns once of each thing that a user should know about the detector's work."""

    def __init__(self) -> None:
        self._said: set[str] = set()
        self._pending: dict[str, HostCopy] = {}

    def warn_once(self, message: str, *values: float) -> None:
        if message not in self._said:
            self._said.add(message)
            warn(message.format(*values))

    def warn_if(self, message: str, *findings: Tensor) -> None:
        """If the first of the `findings` is true. On a GPU, that is said at a later call."""
        if findings[0].is_meta:
            return
        if self._pending.setdefault(message, HostCopy(torch.stack(findings))).has_arrived():
            is_true, *values = self._pending.pop(message).read().tolist()
            if is_true:
                self.warn_once(message, *values)

    def check(self, terms: Terms, history: History) -> None:
        if history.batches % _ALARM_PERIOD == 1:
            self.warn_if(_SOFT_LABELS, terms.is_present.sum() > terms.batch.counted.sum())
            message = _REJECTED_CLASS if isinstance(history, LabelHistory) else _REJECTED_VALUE
            self.warn_if(message, *history.rejected_target())
