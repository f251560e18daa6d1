"""What a loss module has learned, as one entry of a `state_dict`, and as part of a pickle."""

import io
from dataclasses import fields
from typing import Any

import torch
from torch import Tensor

from .._fit.memory import flattened
from .._tools.internals import plain_results
from .learner import Learner

# That of the named tensors. Format 1 had them as keys of the `state_dict`, behind a prefix.
_FORMAT_VERSION = 3
OLD_PREFIX = "robust_"
# A moving average of a model copies its state tensor by tensor. So the bytes are padded to this
# many, which only a ledger can exceed. The last few follow the archive, whose size is not exact.
_SIZE, _SLACK = 2**17, 1024


class Blob(Tensor):
    """Bytes, as a tensor for safetensors and the like, and saved as a plain one.

    torch.distributed.checkpoint loads a tensor only into one of the same size, which a new module
    cannot know if there is a ledger. So this asks it to be stored as an object.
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


def packed(parts: dict[str, Any]) -> Blob:
    room = _SIZE - _SLACK - len(_archive(parts))
    padded = _archive(
        parts | {"padding": torch.zeros(max(room, 0), dtype=torch.uint8, device="cpu")}
    )
    return torch.frombuffer(bytearray(padded.ljust(_SIZE, b"\0")), dtype=torch.uint8).as_subclass(
        Blob
    )


def _archive(parts: dict[str, Any]) -> bytes:
    torch.save(parts, file := io.BytesIO())
    return file.getvalue()


def unpacked(blob: Tensor) -> dict[str, Any]:
    try:
        file = io.BytesIO(blob.to("cpu", torch.uint8).numpy().tobytes())
        return torch.load(file, weights_only=True)
    except Exception as error:  # torch raises one of many kinds
        raise ValueError(
            "A robust loss's _extra_state is damaged, as by averaging checkpoints. Delete that "
            "key, and the loss starts afresh."
        ) from error


def state_of(learner: Learner) -> dict[str, Any]:
    """Of very many classes or outputs, the sums that have no room start again from nothing."""
    if learner.history is None:
        return {}
    parts, room = flattened(learner.history), 0.9 * _SIZE
    tensors = [(part.nbytes, name) for name, part in parts.items() if isinstance(part, Tensor)]
    for size, name in sorted(tensors):
        if (room := room - size) < 0:
            blank = parts[name].new_tensor(torch.inf if name in ("limit", "scale") else 0)
            parts[name] = blank.expand_as(parts[name])
    known = {"sizes": learner.sizes, "sees_backward": learner.sees_backward}
    return parts | learner.ledger.saved() | known | {"format_version": _FORMAT_VERSION}


def restored(saved: dict[str, Any], kind: type) -> Learner:
    if not saved.keys() - {"padding"}:
        return Learner()
    try:
        if (version := int(saved["format_version"])) > _FORMAT_VERSION:
            raise ValueError(f"Upgrade torch_robust_newton to read a loss of format {version}.")
        known = (field for field in fields(kind) if field.name in saved)
        parts = {f.name: int(saved[f.name]) if f.type is int else saved[f.name] for f in known}
        sizes = saved["sizes"] if version > 1 else [-1, -1] * bool(saved["is_pooled"])
        learner = Learner(kind(**parts), tuple(map(int, sizes)))
        learner.ledger.load(saved["rows"], saved["entries"])
    except (KeyError, TypeError) as error:
        raise ValueError(
            f"This robust loss's state is damaged ({error!r}), or another kind of loss saved it."
        ) from None
    learner.sees_backward = bool(saved.get("sees_backward", True))
    return learner
