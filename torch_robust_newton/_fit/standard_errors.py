"""The sandwich estimate of an M-estimator's variance, H⁻¹ (Σ wᵢ² gᵢ gᵢᵀ) H⁻¹."""

import torch
from torch import Tensor

from .._newton.direct import MAX_PARAMETERS, Spectrum, decompose, images, positive_scales
from .._newton.lasso import Pinned
from .._newton.termination import has_effect_elsewhere, running_rows
from .._newton.weighted import WeightedObjective, weighted
from .._outliers.detector import RowWeights
from .._outliers.labels.reweighting import has_few_rows, variance_from_rates
from .._problem.linear import LinearProblem
from .._tools.numerics import epsilon, widen
from .memory import Memory
from .solver import Solver

# A row's own residual serves up to this leverage, and three times the mean more.
_USUAL_LEVERAGE = 0.18
_AXES_AT_ONCE = 64


def standard_errors(solver: Solver, theta: Tensor, memory: Memory) -> Tensor:
    """One per coordinate of θ: infinite where the data do not determine it.

    Those that an L1 penalty has put at zero are taken as fixed, and get NaN as frozen ones do.
    """
    objective, found = _fitted_objective(solver, theta, memory)
    problem, penalty = objective.problem, objective.penalty
    dropped = penalty.is_dropped(theta) if penalty else torch.zeros_like(theta, dtype=torch.bool)
    if dropped.all():
        return torch.full_like(theta, torch.nan)
    spectrum = _spectrum(objective, dropped)
    if (spectrum.values < -spectrum.least).any():
        # They are estimated from the rows near a cutoff. Among few rows, one can overturn them.
        objective = objective.changed(weight_derivatives=0 * objective.weights)
        spectrum = _spectrum(objective, dropped)
    values, axes, is_flat = spectrum.values, spectrum.axes, spectrum.values <= spectrum.least

    directions = widen(problem.lift(axes.T.to(theta.dtype)))
    influence = directions * (1 / values).masked_fill(is_flat, 0)[:, None]
    if dropped.any():  # zeros tell softmax's classes apart, so the axes no longer centre them
        span = torch.linalg.qr(directions[is_flat].T).Q
        influence = influence - influence @ span @ span.T
    may_borrow = found is not None and problem.is_linear and objective.point.outputs.shape[1] == 1
    variances = (_gradient_covariance(objective, spectrum, may_borrow) @ influence * influence).sum(
        dim=0
    )
    # The fit has used up one degree of freedom per direction, of each output.
    fitted = (~is_flat).sum() / max(1, objective.point.outputs.shape[1])
    count = widen(problem.rows.tally(objective.kept))
    variances *= count / (count - fitted.ceil()).clamp_min(0)

    noise = getattr(found and found.state, "noise", None)
    if found and noise and len(noise.fitted) and not has_few_rows(problem):
        variances += variance_from_rates(found)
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
    if not problem.is_refittable:
        return None
    lengths = (widen(objective.gradient) @ spectrum.axes / spectrum.values).where(
        spectrum.values > spectrum.least, 0
    )
    step = -problem.lift((spectrum.axes @ lengths).to(point.theta.dtype))
    if (running := running_rows(objective, step)) is None:
        return None
    return objective.changed(
        weights=objective.weights * ~running, weight_derivatives=0 * objective.weights
    )


def _spectrum(objective: WeightedObjective, dropped: Tensor) -> Spectrum:
    """That of the Hessian, in the directions that leave the `dropped` coordinates alone."""
    problem, hessian = objective.problem, objective.hessian
    diagonal = objective.diagonal() if problem.is_refittable else None
    scales = positive_scales(hessian.diagonal() if diagonal is None else diagonal)
    if not dropped.any():
        return decompose(objective, hessian, scales)
    basis = Pinned(problem, dropped).to_model(torch.ones_like(scales).diag()[~dropped])
    return decompose(objective, basis @ hessian @ basis.T, basis.square() @ scales, basis)


def _fitted_objective(
    solver: Solver, theta: Tensor, memory: Memory
) -> tuple[WeightedObjective, RowWeights | None]:
    """The objective at the fit, with its true Hessian."""
    if not solver.method.is_weighted:
        raise ValueError("Standard errors are defined for the default estimator and Mean() only.")
    if not memory.steps:
        raise ValueError("Standard errors describe a finished fit. Call minimize() first.")
    if len(theta) > MAX_PARAMETERS:
        raise ValueError(
            f"Standard errors need the whole Hessian, which limits them to "
            f"{MAX_PARAMETERS:,} parameters. Freeze the others."
        )
    point = solver.point_at(theta)
    found = solver.weigh(point, solver.recalled(point, memory).detector, is_full_batch=True)
    objective = solver.objective(point, found)
    assert isinstance(objective, WeightedObjective)
    slopes = 0 * point.losses if found is None or found.derivatives is None else found.derivatives
    objective.hessian_estimator, objective.weight_derivatives = None, solver.rows.weighted(slopes)
    return objective, found


def _gradient_covariance(
    objective: WeightedObjective, spectrum: Spectrum, may_borrow: bool
) -> Tensor:
    """Along the axes, and around the mean gradient, which a penalty keeps from being zero."""
    point, weights, rows = objective.point, objective.weights, objective.rows
    total, squares, axes = objective.total, weights.square(), spectrum.axes
    mean = widen(rows.sum(point.gradient(weights)) / total) @ axes
    cross = torch.outer(widen(rows.sum(point.gradient(squares))) @ axes, mean)
    usual, own = _borrowed_variances(objective, spectrum) if may_borrow else (0 * weights, squares)
    second = widen(point.hessian(usual, own)) @ axes
    # Axes that are too weak for the Hessian as it was formed are too weak for this matrix too.
    if spectrum.least < spectrum.blur:
        is_weak = spectrum.values.abs() < epsilon(weights) ** 0.5
        second[:, is_weak] = images(point.product(usual, own), axes[:, is_weak].to(weights))
    second = axes.T @ rows.sum(second)
    return (second - cross - cross.T + rows.sum(squares.sum()) * torch.outer(mean, mean)) / total**2


def _borrowed_variances(objective: WeightedObjective, spectrum: Spectrum) -> tuple[Tensor, Tensor]:
    """The weights of each row's curvature and squared gradient in the gradient's variance.

    The fit passes through a row of high leverage, whose own residual then says nothing of its
    noise. So that of a rare category is taken to be as noisy as the others.
    """
    point, weights, problem = objective.point, objective.weights, objective.problem
    assert isinstance(problem, LinearProblem)
    is_firm, curvatures = spectrum.values > spectrum.least, weights * point.mean_curvatures
    axes = (spectrum.axes * spectrum.values.rsqrt())[:, is_firm].T.to(weights)
    parts = problem.unflatten(problem.lift(axes))[:, 0].split(_AXES_AT_ONCE)
    squares = sum(problem.design.forward(part).square_().sum(dim=1) for part in parts)
    usual = _USUAL_LEVERAGE + 3 * len(axes) / problem.rows.tally(objective.kept)
    # A row that merely counts for much is no rare category.
    mean = problem.rows.sum(curvatures.sum()) / problem.rows.tally(objective.kept)
    shares = (4 * (curvatures.minimum(2 * mean) * squares / objective.total - usual)).clamp(0, 1)
    terms = torch.stack([weighted(point.local.gradients[:, 0].square(), weights), curvatures])
    spread, curvature = problem.rows.sum(terms @ (1 - shares))
    return shares * weights.square() * spread / curvature, (1 - shares) * weights.square()
