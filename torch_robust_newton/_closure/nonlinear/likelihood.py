"""A linear predictor with further parameters, such as a dispersion, a shape or cutpoints.

With those held, it is a linear model, and its rows are judged as any linear model's are.
"""

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from ..._problem.design.layout import Layout
from ..._problem.linear import LinearPoint, LinearProblem
from ..._problem.penalty import Penalty
from ..._tools.calculus import finite_jacobian
from ..._tools.parameters import Parameters
from ..._tools.precision import agree, probe, typical
from ..._tools.ranks import Rows
from ..losses.recognition import linear_family
from ..recording.cut import Cut, held_at, joint_loss_fn
from ..recording.location import nudged, predictors

# The predictor is checked this many times as far out as θ is, where a clamp or an abs() would show.
_STEP_FACTOR = 30


class ClosureLikelihood:
    """The `columns` of θ are the coefficients of a predictor that the `cuts` compute."""

    def __init__(
        self, parameters: Parameters, rows: Rows, cuts: list[Cut], jacobians: list[Tensor]
    ) -> None:
        self.parameters, self.rows, self._loss_fn = parameters, rows, joint_loss_fn(cuts)
        features = torch.cat([parameters.zeros(0, parameters.size), *jacobians])
        self.columns = rows.sum(features.abs().sum(dim=0)).nonzero()[:, 0]
        features = features[:, self.columns]
        self._layout = Layout(1, len(self.columns), 0, False, -1)
        self._design = self._layout.design([lambda: features], [len(features)], features)
        self._design.measure_columns(rows, centred=True)
        with parameters.moved_to(parameters.read().index_fill(0, self.columns, 0)):
            offsets = [cut.outputs() for cut in cuts]
        self._offset = torch.cat([parameters.zeros(0, 1), *(o for o in offsets if o is not None)])

    def held_at(self, theta: Tensor) -> LinearPoint:
        loss_fn = held_at(self._loss_fn, theta, self.parameters)
        coefficients, offset = theta[self.columns], self._offset
        own = offset + self._design.forward(coefficients[None])
        origin = offset.where(loss_fn(offset).isfinite()[:, None], own)
        family = partial(linear_family, loss_fn, origin, offset, self.rows)
        parts = self._design, self._layout, offset, loss_fn, origin, family
        return LinearProblem(self.rows, *parts).at(coefficients)

    def own_part(self, penalty: Penalty | None) -> Penalty | None:
        if penalty is None:
            return None
        parts = penalty.decay, penalty.l1
        return Penalty(*(None if part is None else part[self.columns] for part in parts))


def find_likelihood(
    parameters: Parameters, rows: Rows, cuts: Sequence[Cut], location: Tensor | slice
) -> ClosureLikelihood | None:
    """If on all ranks, a linear predictor is all that moves the `location` among the outputs."""
    found = [_predictor(cut, parameters, location) for cut in cuts]
    if rows.ranks.any(not all(found)):
        return None
    pairs = [pair for pair in found if pair]
    return ClosureLikelihood(
        parameters, rows, [cut for cut, _ in pairs], [part for _, part in pairs]
    )


def _predictor(
    cut: Cut, parameters: Parameters, location: Tensor | slice
) -> tuple[Cut, Tensor] | None:
    """The cut of the linear predictor, and its Jacobian."""
    for predictor in predictors(cut.chunk, parameters):
        with parameters.moved_to(nudged(parameters.read())):
            if (outputs := predictor.traced_outputs()) is None:
                continue
            features = finite_jacobian(outputs[:, 0], parameters)
            if _is_affine(predictor, outputs.detach(), features, parameters):
                is_all = _is_all_that_moves(cut, location, features, parameters)
                return (predictor, features) if is_all else None
    return None


def _is_affine(predictor: Cut, outputs: Tensor, features: Tensor, parameters: Parameters) -> bool:
    """Whether the `features` predict the outputs after two large random steps in θ."""
    theta = parameters.read()
    for reach in (_STEP_FACTOR, -_STEP_FACTOR):
        step = reach * probe(theta) * (1 + theta.abs()) * features.any(dim=0)
        found = predictor.outputs_at(theta + step, parameters)
        size = features.abs() @ step.abs() + outputs[:, 0].abs()
        if found is None or not agree(found[:, 0], outputs[:, 0] + features @ step, size):
            return False
    return True


def _is_all_that_moves(
    cut: Cut, location: Tensor | slice, features: Tensor, parameters: Parameters
) -> bool:
    """A curve such as `a * exp(b * x)` has a linear predictor too, but is more than its function.

    Several outputs may also be cutpoints, which the predictor shifts all alike.
    """
    theta, is_own = parameters.read(), features.any(dim=0)
    step = nudged(theta) - theta
    found = [cut.outputs_at(theta + step * part, parameters) for part in (0, is_own, ~is_own)]
    if any(outputs is None for outputs in found):
        return False
    start, by_own, by_others = (outputs[:, location] for outputs in found if outputs is not None)
    size = start.abs().nan_to_num(0, 0) + typical(start)
    if start.shape[1] == 1:
        return agree(by_others, start, size)
    shifts = (by_own - start).abs().where(start.isfinite(), torch.nan)
    return agree(shifts, (features @ step).abs()[:, None] + 0 * shifts, size + shifts)
