"""The parameters of an optimizer's groups as one flat vector θ, and derivatives by that."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import torch
from torch import Tensor

from .checks import check_range
from .internals import version

Group = dict[str, Any]

OPTIONS = ("lr", "weight_decay", "l1")
# Schedulers and users keep their own keys in a group, so only known options can be refused.
_OF_THE_OPTIMIZER = (
    "estimator", "hessian_estimator", "line_search", "chunk_size", "process_group",
    "finite_difference",
)  # fmt: skip
_OF_OTHER_OPTIMIZERS = (
    "maximize", "differentiable", "momentum", "dampening", "nesterov", "betas", "eps", "amsgrad",
    "alpha", "centered", "rho", "lambd", "lr_decay", "momentum_decay", "decoupled_weight_decay",
    "max_iter", "max_eval", "tolerance_grad", "tolerance_change", "history_size", "line_search_fn",
)  # fmt: skip
# Backward passes are batched up to this many, and up to this many cells of losses or outputs.
_MAX_PASSES = 64
_MAX_CELLS = 2**17


class Parameters:
    """Reads and writes `tensors` as a vector. `groups[i]` holds the options of `tensors[i]`."""

    def __init__(self, tensors: Sequence[Tensor], groups: Sequence[Group]) -> None:
        self.tensors, self.groups = list(tensors), list(groups)
        self.sizes = [tensor.numel() for tensor in tensors]
        self.size = sum(self.sizes)
        self.dtype, self.device = tensors[0].dtype, tensors[0].device
        self._written: tuple[Tensor | None, list[int]] = None, []

    @classmethod
    def trainable(cls, groups: Iterable[Group]) -> "Parameters":
        """The parameters that a step may move, checked for what the solvers need."""
        found = {}
        for group in groups:
            check_options(group)
            found.update({p: group for p in group["params"] if p.requires_grad and p.numel()})
        # A group at lr=0 stays put, so the others must be solved for with it held fixed.
        found = {p: group for p, group in found.items() if group["lr"] > 0} or found
        _check_tensors(list(found))
        return cls(list(found), list(found.values()))

    def subset(self, keep: Sequence[bool]) -> "Parameters":
        chosen = [i for i, wanted in enumerate(keep) if wanted]
        return Parameters([self.tensors[i] for i in chosen], [self.groups[i] for i in chosen])

    def read(self) -> Tensor:
        return self.join([tensor.detach() for tensor in self.tensors])

    @torch.no_grad()
    def write(self, theta: Tensor) -> None:
        """Writing what was written last does nothing, and so leaves its autograd graphs valid."""
        if self._written[0] is theta and self._written[1] == self.versions(theta):
            return
        for tensor, value in zip(self.tensors, self.split(theta)):
            tensor.copy_(value)
        self._written = theta, self.versions(theta)

    def versions(self, *others: Tensor) -> list[int]:
        """They change with every write."""
        return list(map(version, [*others, *self.tensors]))

    @contextmanager
    def moved_to(self, theta: Tensor) -> Iterator[None]:
        before = self.read()
        self.write(theta)
        try:
            yield
        finally:
            self.write(before)

    def join(self, parts: Iterable[Tensor]) -> Tensor:
        return torch.cat([part.reshape(-1) for part in parts])

    def split(self, theta: Tensor) -> list[Tensor]:
        return [part.reshape(t.shape) for part, t in zip(theta.split(self.sizes), self.tensors)]

    def option(self, name: str) -> Tensor:
        """A group option, repeated for every coordinate."""
        return self.join(
            tensor.new_full((tensor.numel(),), float(group[name]))
            for tensor, group in zip(self.tensors, self.groups)
        )

    def zeros(self, *shape: int) -> Tensor:
        return torch.zeros(shape, dtype=self.dtype, device=self.device)


def check_options(group: Group) -> None:
    for name in OPTIONS:
        value = group.get(name, 0)
        check_range(name, value.item() if isinstance(value, Tensor) else value, 0, float("inf"))
    for name in filter(group.get, _OF_THE_OPTIMIZER):
        raise ValueError(f"{name} cannot differ between groups. Pass it to the optimizer itself.")
    for name in filter(group.get, _OF_OTHER_OPTIMIZERS):
        hint = ", and negate the losses instead" if name == "maximize" else ""
        raise ValueError(f"This optimizer has no option {name}. Remove it from the group{hint}.")


def device_of(groups: Iterable[Group]) -> torch.device:
    """Where the trained parameters are. Frozen ones may be anywhere."""
    tensors = [(p, group) for group in groups for p in group["params"] if p.requires_grad]
    moving = (p for p, group in tensors if group["lr"] and p.numel())
    return next(moving, tensors[0][0]).device if tensors else torch.device("cpu")


def _check_tensors(tensors: list[Tensor]) -> None:
    if not tensors:
        raise ValueError(
            "No parameter of this optimizer requires a gradient. Call requires_grad_() on those "
            "that should be fitted."
        )
    if any(tensor.is_complex() for tensor in tensors):
        raise TypeError(
            "Complex parameters are not supported. Fit a real tensor with a last dimension of 2, "
            "and call torch.view_as_complex on it in the closure."
        )
    dtypes = {tensor.dtype for tensor in tensors}
    if dtypes not in ({torch.float32}, {torch.float64}):
        raise TypeError(
            f"The parameters must be all float32 or all float64, but they are "
            f"{' and '.join(sorted(map(str, dtypes)))}. Half precision is too coarse for second "
            "derivatives. Call model.float() or model.double()."
        )
    if len({tensor.device for tensor in tensors}) > 1:
        raise ValueError("The parameters are on several devices. Move them to one with model.to().")


def vjp(
    output: Tensor, inputs: Sequence[Tensor], factors: Tensor, again: bool = False
) -> list[Tensor]:
    """The gradient of `factors · output`: zero for unused inputs, and differentiable `again`.

    With one dimension more than the output, the factors are a batch, and so are the gradients.
    """
    batch = factors.shape[: factors.ndim - output.ndim]
    parts: Sequence[Tensor | None] = [None] * len(inputs)
    try:
        if output.requires_grad:
            parts = torch.autograd.grad(
                output,
                inputs,
                factors,
                True,
                again,
                allow_unused=True,
                is_grads_batched=bool(batch),
            )
    except NotImplementedError as error:
        raise RuntimeError(
            f"An operation in the closure has no second derivative: {error} Replace it (an "
            "Embedding needs sparse=False), or use RobustNewtonCG(finite_difference=...)."
        ) from error
    return [
        t.new_zeros(batch + t.shape) if part is None else part.to_dense()
        for part, t in zip(parts, inputs)
    ]


def backward(
    output: Tensor, parameters: Parameters, factors: Tensor, again: bool = False
) -> Tensor:
    """The gradient of `factors · output` with respect to θ."""
    batch = factors.shape[: factors.ndim - output.ndim]
    parts = vjp(output, parameters.tensors, factors, again)
    return torch.cat([part.reshape(*batch, -1) for part in parts], dim=-1)


def pushforward(values: Tensor, parameters: Parameters) -> Callable[[Tensor], Tensor]:
    """v ↦ Jv. A backward pass is linear in its factors, so this is its derivative by them."""
    factors = torch.ones_like(values, requires_grad=True)
    total = backward(values, parameters, factors, again=True)
    return lambda vector: vjp(total, [factors], vector)[0]


def on_basis(
    linear: Callable[[Tensor], Tensor], like: Tensor, cells: float, chosen: Tensor | None = None
) -> Tensor:
    """`linear` at all unit vectors of `like`'s length, or the `chosen` ones, in batches if it can.

    Each vector takes memory for about so many `cells`.
    """
    places = torch.arange(len(like), device=like.device)
    chosen = places if chosen is None else chosen
    if (block := min(_MAX_PASSES, len(chosen), int(_MAX_CELLS / max(cells, 1)))) > 1:
        with suppress(RuntimeError):  # an operation that cannot be batched
            return torch.cat([linear((p[:, None] == places).to(like)) for p in chosen.split(block)])
    return torch.stack([linear((place == places).to(like)) for place in chosen])
