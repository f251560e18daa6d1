"""Every use of torch's private names. `tests/tools/test_internals.py` tries each of them."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.nn.modules import module as modules
from torch.nn.parallel import DistributedDataParallel
from torch.optim import optimizer as optimizers
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

T = TypeVar("T")

# Keeps torch.compile out of a method, without importing the compiler until that is called.
never_compiled = torch._disable_dynamo
# For a subclass of Tensor whose operations should give plain tensors.
plain_results = torch._C._disabled_torch_function_impl
is_transforming = torch._C._are_functorch_transforms_active
# Calls a function once the backward pass that is under way has ended.
after_backward = torch.autograd.Variable._execution_engine.queue_callback
active_ddp_module = DistributedDataParallel._get_active_ddp_module
# For the loss modules' hook, which `has_step_hooks` passes over.
before_every_step = optimizers.register_optimizer_step_pre_hook
# Autograd numbers each thread's nodes in the order in which they are made.
next_node_number = torch.autograd._get_sequence_nr


def node_number(node: Any) -> int:
    return node._sequence_nr()


def is_in_backward() -> bool:
    return torch._C._current_graph_task_id() >= 0


def version(tensor: Tensor) -> int:
    """It rises with every write to the tensor."""
    return tensor._version


def has_step_hooks(optimizer: torch.optim.Optimizer) -> bool:
    own = optimizer._optimizer_step_pre_hooks or optimizer._optimizer_step_post_hooks
    shared = optimizers._global_optimizer_pre_hooks | optimizers._global_optimizer_post_hooks
    # That of the loss modules leaves our optimizers alone.
    return bool(own) or any("_with_held_weights" not in repr(hook) for hook in shared.values())


def call_under(mode: TorchFunctionMode, function: Callable[[], T]) -> T:
    """Call `function` in this mode, which ends even if Ctrl-C strikes as it is being left."""
    depth = torch._C._len_torch_function_stack()
    try:
        with mode:
            return function()
    finally:
        while torch._C._len_torch_function_stack() > depth:
            torch._C._pop_torch_function_stack()


def call_with_module_hook(hook: Callable, function: Callable[[], T]) -> T:
    """Call `function` with a hook before every module's call, which Ctrl-C cannot leave behind."""
    hooks = modules._global_forward_pre_hooks
    try:
        with modules.register_module_forward_pre_hook(hook):
            return function()
    finally:
        for key in [key for key, other in list(hooks.items()) if other is hook]:
            del hooks[key]


class RandomDraws(TorchDispatchMode):
    """Sees whether this thread draws random numbers, and if so calls `rewind` first."""

    def __init__(self, rewind: Callable[[], None]) -> None:
        super().__init__()
        self.rewind, self.saw_one = rewind, False

    def __torch_dispatch__(
        self, func: Any, types: Any, args: Sequence = (), kwargs: dict | None = None
    ) -> Any:
        if torch.Tag.nondeterministic_seeded in func.tags and not self.saw_one:
            self.saw_one = True
            self.rewind()
        return func(*args, **(kwargs or {}))
