"""The parts that an optimizer is wired from, and which of them go together."""

import math
from dataclasses import dataclass

from .._newton.direct import MAX_PARAMETERS
from .._newton.estimated import BY_BLOCKS, Estimate, check_estimator_size
from .._newton.line_search import Backtracking
from .._newton.objective import Penalty
from .._newton.stepper import Stepper
from .._outliers.estimator import AdaptiveWeights
from .._outliers.labels.noise import NoiseRate
from .._outliers.standards import MAX_HELD_CELLS
from .._problem.base import Point, Problem
from .._problem.family import Kind
from .._tools.checks import check_count
from ..estimators._agnostic import AgnosticMean
from ..estimators._mean import Mean
from ..estimators._minsker import MinskerMean

# The estimators that are a weighted mean, with one weight per row.
_WEIGHTED = AdaptiveWeights, Mean
_INFLATED = (
    "AgnosticMean drops the misclassified rows, right or wrong, so a classifier's coefficients "
    "come out too large, and may grow without end. Use SpectralFilter, or the default."
)


@dataclass(frozen=True)
class Method(Stepper):
    estimator: Estimate
    hessian_estimator: Estimate | None
    horizon: int | None = None

    def __post_init__(self) -> None:
        if self.horizon is not None:
            check_count("horizon", self.horizon)
        for name, value in self._estimators():
            if isinstance(value, type) or not callable(value):
                raise TypeError(
                    f"{name} must be an instance such as AgnosticMean(0.1), or a function from a "
                    f"tensor (n, ...) to its mean (...), not {value!r}."
                )
        if isinstance(self.estimator, MinskerMean):
            raise ValueError("MinskerMean averages matrices. Pass it as hessian_estimator=.")
        if isinstance(self.hessian_estimator, MinskerMean) and not self.is_direct:
            raise ValueError("MinskerMean needs whole Hessians. Use it with RobustNewton.")
        if isinstance(self.hessian_estimator, AdaptiveWeights):
            raise ValueError(
                "AdaptiveWeights shares its weights between loss, gradient and Hessian. Pass it "
                "as estimator=, and leave hessian_estimator out."
            )
        if not isinstance(self.line_search, Backtracking | None):
            raise TypeError(f"line_search must be a Backtracking(...), not {self.line_search!r}.")

    @property
    def remembered_rows(self) -> float:
        return self.horizon or math.inf

    @property
    def is_adaptive(self) -> bool:
        return isinstance(self.estimator, AdaptiveWeights)

    @property
    def noise_rate(self) -> NoiseRate:
        return self.estimator.noise_rate if isinstance(self.estimator, AdaptiveWeights) else "auto"

    @property
    def is_weighted(self) -> bool:
        return isinstance(self.estimator, _WEIGHTED)

    @property
    def has_true_hessian(self) -> bool:
        """The paper's estimators and differences of gradients give only an estimate of one."""
        return self.is_weighted and self.hessian_estimator is None and self.needs_second_derivatives

    def remembers(self, problem: Problem) -> bool:
        """Whether its Hessians add up over batches. Estimated ones must be small and whole."""
        cells = problem.rows.total * problem.size**2
        is_small = problem.is_linear and (self.is_direct or cells <= MAX_HELD_CELLS)
        return self.has_true_hessian or (self.needs_second_derivatives and is_small)

    def check_penalty(self, problem: Problem, penalty: Penalty | None) -> None:
        if penalty is None or penalty.l1 is None:
            return
        self.check_l1()
        if self.is_newton and not problem.is_refittable:
            raise ValueError(
                "A Newton step with l1 needs a linear model or a curve with few parameters, and "
                "this model is a network. Use RobustGradientDescent, or weight_decay instead."
            )

    def doubt(self, point: Point) -> str:
        trims = isinstance(self.estimator, AgnosticMean) and self.estimator.contamination > 0
        # The family is costly to find, and a squared error shows in its one curvature.
        varies = trims and point.problem.is_refittable and point.mean_curvatures.diff().any()
        return _INFLATED if varies and point.family.kind is Kind.LABELS else ""

    def check_shardable(self) -> None:
        for _, value in self._estimators():
            if not isinstance(value, (AdaptiveWeights, *BY_BLOCKS)):
                raise ValueError(
                    f"{value!r} needs every row in one place, so it cannot work with "
                    "process_group. Use the default estimator, MedianOfMeans or Mean."
                )

    def check_weighable(self, sample_weight: object, trusted: object) -> None:
        if sample_weight is None and trusted is None:
            return
        for _, value in self._estimators():
            if not isinstance(value, _WEIGHTED):
                raise ValueError(
                    f"{value!r} counts every row alike, so it cannot take a sample_weight or "
                    "trusted. Use the default estimator or Mean()."
                )

    def check_l1(self) -> None:
        if self.is_newton and not self.has_true_hessian:
            given = [f"{name}={value!r}" for name, value in self._estimators()]
            cause = given[-1] if self.needs_second_derivatives else "finite_difference"
            raise ValueError(
                f"A Newton step with l1 needs the true Hessian, which {cause} does not give. Use "
                "the default estimator or Mean() alone, or RobustGradientDescent."
            )

    def check_size(self, rows: int, parameters: int) -> None:
        """Refuse what would not fit in memory, before any of it is allocated."""
        first = None if self.is_weighted else self.estimator
        second = self.hessian_estimator or first
        if self.is_direct and parameters > MAX_PARAMETERS:
            raise ValueError(
                f"The Hessian of {parameters:,} parameters is too large to hold; the limit is "
                f"{MAX_PARAMETERS:,}. Use RobustNewtonCG, which never forms it."
            )
        if self.is_direct and second:
            check_estimator_size(second, "Hessians", rows, parameters)
        for estimator in filter(None, (first, second)):
            check_estimator_size(estimator, "gradients", rows, parameters)

    def _estimators(self) -> list[tuple[str, Estimate]]:
        if self.hessian_estimator is None:
            return [("estimator", self.estimator)]
        return [("estimator", self.estimator), ("hessian_estimator", self.hessian_estimator)]
