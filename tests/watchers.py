"""Ways to see what a step reads, allocates and switches."""

import sys

import torch
from torch._dynamo import eval_frame
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode


class Reads(TorchFunctionMode):
    """Counts the calls that make a GPU wait for the host, and forbids leaving the device."""

    WAITS = {
        "item",
        "tolist",
        "__bool__",
        "__float__",
        "__int__",
        "__index__",
        "equal",
        "nonzero",
        "unique",
        "masked_select",
    }
    count = 0

    def __torch_function__(self, func, types, args=(), kwargs=None):
        name = getattr(func, "__name__", "")
        # The sorts hand a CPU's tensors to NumPy, and only those.
        is_selection = sys._getframe(1).f_code.co_name in ("ascending", "sorting_order")
        assert name not in ("cpu", "numpy", "__array__") or (name == "numpy" and is_selection)
        by_mask = name == "__getitem__" and getattr(args[1], "dtype", None) == torch.bool
        self.count += name in self.WAITS or by_mask
        return func(*args, **(kwargs or {}))


class Largest(TorchDispatchMode):
    """The most cells in any newly allocated dense tensor."""

    cells = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor) and result.layout == torch.strided and not func.is_view:
            self.cells = max(self.cells, result.numel())
        return result


def switches():
    backends = torch.backends
    return backends.cuda.flash_sdp_enabled(), backends.cudnn.enabled, eval_frame._stance.stance
