"""Notices a trainer that would skip a step's closure, or leave its gradients unaveraged."""

from .._tools.checks import is_under_accumulation, warn
from .._tools.internals import active_ddp_module

USE_A_LOSS_MODULE = "Use a loss from torch_robust_newton.nn, with any of torch's optimizers."


def check_trainer(is_sharded: bool = False) -> None:
    """`is_sharded` says that the optimizer sums over the ranks by itself."""
    wrapper = active_ddp_module()
    if wrapper is not None and wrapper.process_group.size() > 1 and not is_sharded:
        raise RuntimeError(
            "step() was called inside DistributedDataParallel's forward pass, as under Lightning's "
            f"manual optimization, so the ranks would drift apart. {USE_A_LOSS_MODULE}"
        )
    if is_under_accumulation():
        warn(
            "While it accumulates gradients, Accelerate skips step(), and with it the closure. So "
            f"only the last batch of each accumulation is trained on. {USE_A_LOSS_MODULE}"
        )
