"""The sandwich estimate of an M-estimator's variance, H⁻¹ (Σ wᵢ² gᵢ gᵢᵀ) H⁻¹."""

import torch
from torch import Tensor

from ..._labels.errors import variance_from_rates
from ..._newton.directions import direct
from ..._newton.directions.base import positive_scales
from ..._newton.directions.pinned import Pinned
from ..._newton.directions.spectrum import Spectrum, decompose
from ..._newton.objectives.weighted import WeightedObjective
from ..._newton.separation import running_rows
from ..._newton.verdict import has_effect_elsewhere
from ..._tools.precision import epsilon, widen
from ..weighing import Weighing
from .base import Solver
from .memory import Memory


def standard_errors(solver: Solver, theta: Tensor, memory: Memory) -> Tensor:
    """One per coordinate of θ: infinite where the data do not determine it.

    Those that an L1 penalty has put at zero are taken as fixed, and get NaN as frozen ones do.
    """
    objective, weighing = _fitted_objective(solver, theta, memory)
    problem, penalty = objective.problem, objective.penalty
    dropped = penalty.is_dropped(theta) if penalty else torch.zeros_like(theta, dtype=torch.bool)
    if dropped.all():
        return torch.full_like(theta, torch.nan)
    spectrum = _spectrum(objective, dropped)
    if objective.weight_derivatives is not None and (spectrum.values < -spectrum.least).any():
        # They are estimated from the rows near a cutoff. Among few rows, one can overturn them.
        objective = objective.changed(weight_derivatives=None)
        spectrum = _spectrum(objective, dropped)
    values, axes, is_flat = spectrum.values, spectrum.axes, spectrum.values <= spectrum.least

    directions = widen(problem.lift(axes.T.to(theta.dtype)))
    influence = directions * (1 / values).masked_fill(is_flat, 0)[:, None]
    if dropped.any():  # zeros tell softmax's classes apart, so the axes no longer centre them
        span = torch.linalg.qr(directions[is_flat].T).Q
        influence = influence - influence @ span @ span.T
    variances = (_gradient_covariance(objective, spectrum) @ influence * influence).sum(dim=0)
    # The fit has used up one degree of freedom per direction, of each output.
    fitted = (~is_flat).sum() / max(1, objective.point.outputs.shape[1])
    count = widen(problem.rows.tally(objective.kept))
    variances *= count / (count - fitted.ceil()).clamp_min(0)

    if weighing and (likelihood := weighing.with_fitted_rates(objective.point, penalty)):
        variances += variance_from_rates(likelihood)
    is_free = _undetermined(objective, spectrum)
    if (others := _without_separated_rows(objective, spectrum)) is not None:
        is_free |= _undetermined(others, _spectrum(others, dropped))
    errors = variances.clamp_min(0).sqrt().masked_fill(is_free, torch.inf)
    if not problem.is_linear:  # autograd alone knows of a frozen coordinate
        dropped = dropped | ~has_effect_elsewhere(objective)
    return errors.masked_fill(dropped, torch.nan).to(theta.dtype)


def _undetermined(objective: WeightedObjective, spectrum: Spectrum) -> Tensor:
    """The coordinates that change along a direction without curvature."""
    problem, theta = objective.problem, objective.point.theta
    directions = widen(problem.lift(spectrum.axes.T.to(theta.dtype)))
    # Softmax ignores a shift of all classes. Its errors are those of centred coefficients.
    flat = problem.without_common_shift(directions[spectrum.values <= spectrum.least])
    return flat.square().sum(dim=0) > epsilon(theta) ** 0.5 * directions.square().sum(dim=0)


def _without_separated_rows(
    objective: WeightedObjective, spectrum: Spectrum
) -> WeightedObjective | None:
    """Their gradients vanish faster than their curvature, which would look like certainty."""
    problem, point = objective.problem, objective.point
    if not problem.has_features:
        return None
    lengths = (spectrum.components / spectrum.values).where(spectrum.values > spectrum.least, 0)
    step = -problem.lift((spectrum.axes @ lengths).to(point.theta.dtype))
    if (running := running_rows(objective, step)) is None:
        return None
    return WeightedObjective(point, objective.penalty, objective.weights * ~running)


def _spectrum(objective: WeightedObjective, dropped: Tensor) -> Spectrum:
    """That of the Hessian, in the directions that leave the `dropped` coordinates alone."""
    problem, hessian = objective.problem, objective.hessian
    diagonal = objective.diagonal() if problem.has_features else None
    scales = positive_scales(hessian.diagonal() if diagonal is None else diagonal)
    if not dropped.any():
        return decompose(objective, hessian, scales)
    basis = Pinned(problem, dropped).to_model(torch.ones_like(scales).diag()[~dropped])
    return decompose(objective, basis @ hessian @ basis.T, basis.square() @ scales, basis)


def _fitted_objective(
    solver: Solver, theta: Tensor, memory: Memory
) -> tuple[WeightedObjective, Weighing | None]:
    """The objective at the fit, with its true Hessian."""
    if not solver.method.is_weighted:
        raise ValueError("Standard errors are defined for the default estimator and Mean() only.")
    if not memory.steps:
        raise ValueError("Standard errors describe a finished fit. Call minimize() first.")
    if len(theta) > direct.MAX_PARAMETERS:
        raise ValueError(
            f"Standard errors need the whole Hessian, which limits them to "
            f"{direct.MAX_PARAMETERS:,} parameters. Freeze the others."
        )
    point = solver.point_at(theta)
    weighing = solver.weigh(point, solver.recalled(point, memory), is_full_batch=True)
    objective = solver.objective(point, weighing)
    assert isinstance(objective, WeightedObjective)
    objective.hessian_estimator = None
    if weighing and weighing.weight_derivatives is not None:
        objective.weight_derivatives = solver.problem.rows.weighted(weighing.weight_derivatives())
    return objective, weighing


def _gradient_covariance(objective: WeightedObjective, spectrum: Spectrum) -> Tensor:
    """Along the axes, and around the mean gradient, which a penalty keeps from being zero."""
    point, weights, rows = objective.point, objective.weights, objective.problem.rows
    total, squares, axes = objective.total, weights.square(), spectrum.axes
    mean = widen(rows.sum(point.gradient(weights)) / total) @ axes
    cross = torch.outer(widen(rows.sum(point.gradient(squares))) @ axes, mean)
    # Axes that are too weak for the Hessian as it was formed are too weak for this product too.
    is_refined = spectrum.least < spectrum.blur
    sums = point.along(axes.T.to(weights.dtype), 0 * weights, squares) if is_refined else None
    second = widen(rows.sum(point.hessian(0 * weights, squares) if sums is None else sums[1]))
    second = axes.T @ second @ axes if sums is None else second
    return (second - cross - cross.T + rows.sum(squares.sum()) * torch.outer(mean, mean)) / total**2
