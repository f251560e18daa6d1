"""A term that the closure adds to every row's loss, such as `0.01 * weight.square().sum()`.

Split off from the loss function, it leaves a linear model on the factored route.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..._tools.parameters import Parameters
from ..._tools.precision import agree, probe
from ..._tools.ranks import Ranks, Rows
from ..nonlinear.general import GeneralProblem
from ..recording.cut import Cut


def adds_common_term(cut: Cut, parameters: Parameters, theta: Tensor, outputs: Tensor) -> bool:
    """Whether θ moves all losses alike while the outputs stay fixed. Changes the parameters."""
    losses = []
    for point in (theta, theta + probe(theta) / 4):
        parameters.write(point)
        losses.append(torch.cat([cut.loss_fn(sign * probe(outputs)).detach() for sign in (1, -1)]))
    change, size = losses[1] - losses[0], losses[0].abs() + losses[1].abs()
    if not change.isfinite().any():  # the closure rejected the probe, which so shows nothing
        return False
    return agree(change.nanmedian() + 0 * change, change, size + size.nanmedian())


def common_penalty(
    cuts: Sequence[Cut], parameters: Parameters, outputs: Tensor
) -> GeneralProblem | None:
    """The change in the penalty from its present value, as the loss of a model with one row."""
    cut, outputs = cuts[0], outputs[: cuts[0].chunk.count]
    losses = cut.loss_fn(outputs).detach()
    # The row with the smallest loss shows the change with the least rounding.
    row = losses.abs().nan_to_num(torch.inf).argmin()[None]
    if not losses[row].isfinite():
        return None
    rows = Rows(1, Ranks(None, parameters.device))
    return GeneralProblem(parameters, rows, [lambda: cut.loss_fn(outputs)[row] - losses[row]], [])
