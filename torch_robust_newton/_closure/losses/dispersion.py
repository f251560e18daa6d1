"""Tells the outputs that predict the target from those that model its dispersion.

The best location for a row is its target, whatever the dispersion. The best dispersion depends on
how far off the location is.
"""

import torch
from torch import Tensor

from ..._problem.linear import LinearPoint
from ..._problem.local import nudge
from ..._problem.losses import LossFn
from ..._tools.precision import epsilon, probe
from ..._tools.ranks import Rows
from .saturation import FEW_OUTPUTS, Iterate, descend_rows

# A change in the other outputs leaves less than this share of a row's descent to do again.
_UNMOVED = 1e-4
# The descents start this share of each output away from it.
_OFFSET = 1 / 8
# The share by which rounding may make a convex loss look otherwise.
_SLACK = 0.01


def holding(loss_fn: LossFn, outputs: Tensor, columns: Tensor) -> LossFn:
    """The loss function of some `columns` alone. The others keep their values in `outputs`."""
    return lambda part: loss_fn(outputs.index_copy(1, columns, part))


def location_columns(loss_fn: LossFn, outputs: Tensor, rows: Rows) -> Tensor | slice:
    """The columns of the location: a slice of all, unless some others are a dispersion."""
    if not 1 < outputs.shape[1] <= FEW_OUTPUTS or _sees_only_differences(loss_fn, outputs, rows):
        return slice(None)
    # Off the model's own outputs, where a perfect fit would have no descent to compare with.
    sizes = outputs.abs().where(outputs.abs() > nudge(outputs), 1)
    outputs = outputs + _OFFSET * sizes * probe(outputs)
    columns, descents = torch.arange(outputs.shape[1], device=outputs.device), []
    for column in columns[:, None]:
        descent = descend_rows(holding(loss_fn, outputs, column), outputs[:, column])
        descents.append(descent)
        # A saturated row has no descent to show either way.
        has_minimum = descent.has_fallen & ~descent.one_sided & (descent.end.curvature > 0)
        if not rows.any(has_minimum):  # class labels
            return slice(None)
    is_settled = torch.stack([~d.one_sided & ~d.unfinished for d in descents], dim=1)
    best = torch.cat([d.end.outputs for d in descents], dim=1).where(is_settled, outputs)
    shifts = []
    for column, descent, settled in zip(columns[:, None], descents, is_settled.T):
        after = Iterate.measure(holding(loss_fn, (outputs + best) / 2, column), descent.end.outputs)
        left = (after.gradient_norm * after.newton_length).nan_to_num(0, torch.inf)
        shift = (left / (descent.start.losses - descent.end.losses)).where(settled, torch.nan)
        shifts.append(rows.pool(shift).nanmedian().nan_to_num(torch.inf, torch.inf))
    is_unmoved = torch.stack(shifts) <= _UNMOVED
    if is_unmoved.any():
        return slice(None) if is_unmoved.all() else columns[is_unmoved]
    # A law such as the Gamma by shape and rate has no output that is its location alone.
    if min(shifts) < torch.inf and is_unbounded(loss_fn, outputs, rows):
        return torch.stack(shifts).argmin()[None]
    return slice(None)


def _sees_only_differences(loss_fn: LossFn, outputs: Tensor, rows: Rows) -> bool:
    """Whether a common shift changes nothing, as in a softmax. Then no output is a dispersion."""
    losses, shifted = (loss_fn(outputs + shift).detach() for shift in (0, 1))
    change, size = rows.sum(torch.stack([shifted - losses, losses]).abs().sum(dim=1))
    return bool(change < epsilon(outputs) ** 0.5 * size)


def has_dispersion(point: LinearPoint) -> bool:
    """Whether some of a linear model's outputs are a dispersion, so that the minima move with θ."""
    problem = point.problem
    # No loss is convex in a location and a dispersion together, and this test is far cheaper.
    roots = point.curvatures.diagonal(0, 1, 2).abs().sqrt()
    limit = (1 + _SLACK) * roots[:, :, None] * roots[:, None]
    limit += (_SLACK * roots.amax(dim=1)).square()[:, None, None]
    is_nonconvex = (point.curvatures.abs() > limit).any(dim=(1, 2))
    if problem.rows.tally(is_nonconvex) <= problem.rows.total / 2:
        return False
    return not isinstance(location_columns(problem.loss_fn, point.outputs, problem.rows), slice)


def is_unbounded(loss_fn: LossFn, outputs: Tensor, rows: Rows) -> bool:
    """Whether most losses have no minimum in these outputs, as when those hold a dispersion."""
    descent = descend_rows(loss_fn, outputs, is_rough=True)
    return bool(rows.tally(descent.unfinished) > rows.total / 2)
