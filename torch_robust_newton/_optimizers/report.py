"""What a step or a fit tells the user."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import Any

from torch import Tensor

from .._outliers.suspects import Suspects, ranked, suspects_of


@dataclass(frozen=True, eq=False)
class Report:
    """The result of one call of `step` or `minimize`.

    Attributes:
        converged: Whether further steps on these rows would gain nothing.
        reason: Why the call ended, in words, followed by any diagnostic warning about the fit.
        steps: The number of steps that the call took.
        history: The robust loss before each of those steps.
        weights: Under `AdaptiveWeights`, a value in [0, 1] for each of this rank's rows, which
            is below 0.5 if the row was set aside. None with other estimators.
        invalid_rows: How many rows, on all ranks, were left out for a NaN, infinite or enormous
            cell or loss. Their weight is 0.

    Example:
        >>> X, w = torch.randn(100, 2), torch.zeros(2, requires_grad=True)
        >>> y = X.sum(dim=1) + 0.1 * torch.randn(100)
        >>> y[7] = 50
        >>> report = RobustNewton([w]).minimize(lambda: (X @ w - y) ** 2)
        >>> report.converged, int(report.suspects()['row'][0])
        (True, 7)
    """

    converged: bool
    reason: str
    steps: int
    history: list[float] = field(repr=False)
    weights: Tensor | None = field(repr=False)
    invalid_rows: int
    # The findings for `suspects_of`, and which rows were judged. Plain, so that it can be pickled.
    _findings: dict[str, Any] | None = field(default=None, repr=False)

    def suspects(self) -> Suspects:
        """A table of this rank's rows, the most suspect first, which pd.DataFrame takes.

        Its columns are `row`, `score`, `weight`, `reason`, `column`, `value` and `expected`.
        """
        if self.weights is None or not self._findings:
            raise ValueError(
                "This report has no suspects. They come from a step with the default estimator."
            )
        judged = self._findings["judged"].cpu().numpy()
        weights = self.weights.cpu().double().numpy()
        return ranked(**suspects_of(weights, judged, self._findings))


class LazyReport(Report):
    """A report whose `weights` are at hand, and whose other fields wait for the device if read."""

    def __init__(self, weights: Tensor, complete: Callable[[], Report]) -> None:
        vars(self).update(weights=weights, _complete=complete)

    @property
    def _findings(self) -> Any:
        """The class's default would hide it from `__getattr__`."""
        return self.__getattr__("_findings")

    def __getattr__(self, name: str) -> Any:
        if name not in Report.__annotations__:
            raise AttributeError(name)
        vars(self).update(vars(vars(self)["_complete"]()))
        return vars(self)[name]

    def __reduce__(self) -> tuple:
        return Report, tuple(getattr(self, part.name) for part in fields(Report))
