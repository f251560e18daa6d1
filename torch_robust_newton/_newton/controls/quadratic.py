"""An objective to second order, and its best steps of any length."""

import math

import numpy as np
import torch
from torch import Tensor

from ..._tools.precision import widen
from ..directions.base import positive_scales
from ..directions.spectrum import decompose
from ..objectives.base import Objective

# A step may be this many times as long as its radius.
_SLACK = 1.05


class Quadratic:
    """Steps are arrays on the host, along the Hessian's axes. `scales` are a step's squared units.

    Attributes:
        is_convex: Whether the curvature is positive. Where it is not, its size stands in.
        reach: The length of the Newton step.
        promised: The decrease that this step promises.
    """

    def __init__(self, objective: Objective, hessian: Tensor, scales: Tensor) -> None:
        self.objective, self.hessian = objective, hessian
        spectrum = decompose(objective, hessian, positive_scales(scales, 0))
        # Ranks may round differently, and must not come to different decisions.
        self._first = objective.problem.rows.ranks.first
        axes, slopes = spectrum.axes, spectrum.components
        if spectrum.has_weak_axes:
            matters = spectrum.matters(objective.rounding)
            axes, slopes = axes * matters, slopes * matters
        self._axes = self._first(axes)
        values, self.slopes = self._read(torch.stack([spectrum.values, slopes]))
        self.is_convex = not self.slopes[values <= spectrum.least].any()
        self.values = np.maximum(np.abs(values), spectrum.least)
        newton = -self.slopes / self.values
        self.reach, self.promised = math.hypot(*newton), self.gain(newton)

    @classmethod
    def of(cls, objective: Objective) -> "Quadratic":
        """With each coordinate in units of its own curvature."""
        hessian = objective.hessian()
        return cls(objective, hessian, hessian.diagonal())

    def gain(self, step: np.ndarray) -> float:
        return float(-(self.slopes + self.values * step / 2) @ step)

    def curvatures(self, radius: float) -> np.ndarray:
        """The values, raised until the step is about as long as `radius`, by Hebden's iteration."""
        raised = self.values
        while (length := math.hypot(*self.slopes / raised)) > _SLACK * radius:
            unit = self.slopes / raised / length
            raised = raised + (length / radius - 1) / (unit @ (unit / raised))
        return raised

    def lifted(self, step: np.ndarray) -> Tensor:
        """A step as a change in θ."""
        direction = self._axes @ self._axes.new_tensor(step)
        return self.objective.problem.lift(direction.to(self.hessian.dtype))

    def along_axes(self, gradient: Tensor) -> np.ndarray:
        return self._read(widen(gradient) @ self._axes)

    def _read(self, values: Tensor) -> np.ndarray:
        return np.array(self._first(values).tolist())
