"""Notices a trainer that would skip a step's closure, or leave its gradients unaveraged."""

import sys
import traceback
import warnings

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
    if _accelerate_is_accumulating():
        warnings.warn(
            "While it accumulates gradients, Accelerate skips step(), and with it the closure. So "
            f"only the last batch of each accumulation is trained on. {USE_A_LOSS_MODULE}",
            stacklevel=3,
        )


def _accelerate_is_accumulating() -> bool:
    if "accelerate.optimizer" not in sys.modules:
        return False
    frames = (frame for frame, _ in traceback.walk_stack(sys._getframe()))
    caller = next(
        (f for f in frames if f.f_globals.get("__name__") == "accelerate.optimizer"), None
    )
    return caller is not None and caller.f_locals["self"].gradient_state.num_steps > 1
