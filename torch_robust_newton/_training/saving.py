"""What a loss module has learned, as one entry of a `state_dict`, and as part of a pickle."""

import io
from dataclasses import fields
from typing import Any

import torch
from torch import Tensor

from .._fit.history import History
from .._measurements.stream import ResidualHistory
from .._tools.internals import plain_results
from .learner import Learner
from .ledger import Ledger

# That of the named tensors. Format 1 had them as keys of the `state_dict`, behind a prefix.
_FORMAT_VERSION = 2
OLD_PREFIX = "robust_"


class Blob(Tensor):
    """Bytes, as a tensor for safetensors and the like, and saved as a plain one.

    torch.distributed.checkpoint loads a tensor only into one of the same size, which a new module
    cannot know. So this asks it to be stored as an object.
    """

    __torch_function__ = plain_results  # type: ignore[assignment]

    def __create_write_items__(self, name: str, _: object) -> list[Any]:
        from torch.distributed.checkpoint.metadata import MetadataIndex
        from torch.distributed.checkpoint.planner import WriteItem, WriteItemType

        return [WriteItem(MetadataIndex(name), WriteItemType.BYTE_IO)]

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self.as_subclass(Tensor).__reduce_ex__(protocol)

    def __deepcopy__(self, memo: dict) -> "Blob":
        return self.clone().as_subclass(Blob)


def packed(parts: dict[str, Tensor]) -> Blob:
    file = io.BytesIO()
    torch.save({name: part.cpu().clone() for name, part in parts.items()}, file)
    return torch.frombuffer(bytearray(file.getvalue()), dtype=torch.uint8).as_subclass(Blob)


def unpacked(blob: Tensor) -> dict[str, Tensor]:
    try:
        file = io.BytesIO(blob.to("cpu", torch.uint8).numpy().tobytes())
        return torch.load(file, weights_only=True)
    except Exception as error:  # torch raises one of many kinds
        raise ValueError(
            "A robust loss's _extra_state is damaged, as by averaging checkpoints. Delete that "
            "key, and the loss starts afresh."
        ) from error


def tensors_of(learner: Learner) -> dict[str, Tensor]:
    if learner.history is None:
        return {}
    history, ledger = learner.history, learner.ledger
    if isinstance(history, ResidualHistory):
        history, ledger = history.without_targets(), ledger.without_kept_targets()
    parts = vars(history) | ledger.tensors()
    parts |= {"sizes": learner.sizes, "sees_backward": learner.sees_backward}
    parts["format_version"] = _FORMAT_VERSION
    return {
        name: part if isinstance(part, Tensor) else torch.tensor(part, device="cpu")
        for name, part in parts.items()
        if part is not None
    }


def restored(saved: dict[str, Tensor], kind: type[History]) -> Learner:
    learner = Learner()
    if not saved:
        return learner
    try:
        if (version := int(saved["format_version"])) > _FORMAT_VERSION:
            raise ValueError(f"Upgrade torch_robust_newton to read a loss of format {version}.")
        learner.history = kind(**{field.name: _field(saved, field) for field in fields(kind)})
        learner.ledger = Ledger(saved["rows"], saved["entries"])
        if version == 1:
            learner.sizes = (-1, -1) if saved["is_pooled"] else ()
        else:
            learner.sizes = tuple(saved["sizes"].tolist())
            learner.sees_backward = bool(saved["sees_backward"])
    except KeyError as error:
        raise ValueError(
            f"This state_dict lacks a robust loss's {error.args[0]}, so it is damaged, or another "
            "kind of loss saved it."
        ) from None
    return learner


def _field(saved: dict[str, Tensor], field: Any) -> Any:
    if field.name not in saved and field.type == Tensor | None:
        return None
    return int(saved[field.name]) if field.type is int else saved[field.name].clone()
