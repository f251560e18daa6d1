"""Which of a rank's rows a rule sets aside for their features, whatever their targets are."""

import torch
from torch import Tensor

from .._cells.table import bad_columns
from .._problem.base import Point
from .._tools.statistics import moved
from .rule import Rule


def by_features(rule: Rule, point: Point) -> tuple[Tensor, Tensor, Tensor | None, Tensor | None]:
    """Masks of rows with a bad cell and of leverage points, then the column and value at fault."""
    design = point.problem.features(point) if rule.radius or rule.cells else None
    is_leverage_point = torch.zeros_like(point.losses, dtype=torch.bool)
    if design is None:
        return is_leverage_point, is_leverage_point, None, None
    column = bad_columns(rule.cells, design, point.losses)
    has_bad_cell = column >= 0
    is_same_width = rule.radius and design.features == len(rule.radius.metric.centre)
    radius = moved(rule.radius, point.theta) if is_same_width else None
    if radius:
        is_leverage_point = (design.each_row(radius.metric) > radius.limit) & ~has_bad_cell
    index = (has_bad_cell | is_leverage_point).nonzero()[:, 0]
    features, at_fault = design.take(index), column[index]
    if radius:
        at_fault = at_fault.where(at_fault >= 0, radius.metric.farthest_columns(features))
    column[index], value = at_fault, torch.zeros_like(point.losses)
    value[index] = features.gather(1, at_fault[:, None])[:, 0]
    return has_bad_cell, is_leverage_point, column, value
