"""What an examination of a sample's rows comes to."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from .held_out import held_out_for
from .sample import Fit, Sample, projected


@dataclass(frozen=True)
class Scale:
    """The mean of twice a good row's deviance, as a function of its prediction.

    Attributes:
        frame: The least, the middle and the greatest prediction, and their spread.
        shape: The logarithm of `size`'s factor, as a parabola in the prediction's score.
        least: No row's scale is below this.
    """

    size: Tensor
    frame: Tensor | None = None
    shape: Tensor | None = None
    least: Tensor | None = None

    def __call__(self, outputs: Tensor) -> Tensor:
        if self.frame is None or self.shape is None or self.least is None:
            return self.size
        return (self.size * (scale_basis(outputs, self.frame) @ self.shape).exp()).clamp_min(
            self.least
        )


def scale_basis(outputs: Tensor, frame: Tensor) -> Tensor:
    """Powers of the prediction without units, with its long tails drawn in, never extrapolated."""
    low, middle, high, spread = frame
    scores = ((projected(outputs).clamp(low, high) - middle) / spread).asinh().nan_to_num(0, 0, 0)
    return torch.stack([torch.ones_like(scores), scores, scores.square()], dim=1)


@dataclass(frozen=True)
class LeverageGroup:
    """The `rows` beyond `radius`.

    Attributes:
        lies_together: Whether they are all on one side, as a tail or a district is.
        is_subpopulation: Whether they also begin near the others, or cost those next to nothing.
        is_influential: Whether they lie apart, and would change the fit much.
        may_be_tail: Whether no gap parts them from the others, and their targets are unusual too.
    """

    rows: Tensor
    radius: float
    lies_together: bool
    is_subpopulation: bool
    is_influential: bool
    may_be_tail: bool


@dataclass(frozen=True)
class Cutoff:
    """A row is bad if its residual is over `limit` times the root of its `scale`.

    If the weights are `precisions`, a row's noise is smaller by its weight. A target that
    equals `missing_code` stands for a missing one.
    """

    scale: Scale
    limit: float
    precisions: bool = False
    missing_code: float | None = None

    def scores(self, fit: Fit, weights: Tensor | None) -> Tensor:
        deviance = fit.deviance
        if self.precisions and weights is not None:
            deviance = deviance * weights
        return (2 * deviance / self.scale(fit.outputs)).sqrt().nan_to_num(0, torch.inf)


@dataclass(frozen=True)
class Finding:
    """What an examination of the targets came to.

    Attributes:
        sample: The rows as they were judged.
        fit: The fit to those rows under `weights`.
        target: The part of the rule that gives these weights.
        group: The leverage points that fail together. Their weight is 0 if it `drops_group`.
        has_gaussian_errors: Whether the kept rows show the model to be right.
    """

    sample: Sample
    fit: Fit
    weights: Tensor
    target: Cutoff
    group: LeverageGroup | None
    has_gaussian_errors: bool = False
    diagnostics: tuple[str, ...] = ()

    @cached_property
    def held_out(self) -> Fit:
        """Each row as a fit that did not see it does."""
        return held_out_for(self.sample)(self.weights, self.fit, is_fitted=True)

    @property
    def drops_group(self) -> bool:
        """Under the Gaussian model, rows that contradict it are errors however real they look."""
        return self.group is not None and (
            self.has_gaussian_errors or not self.group.is_subpopulation
        )
