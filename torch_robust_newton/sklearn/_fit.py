"""The result of a fit as NumPy arrays, and the warnings that it calls for."""

import warnings
from dataclasses import dataclass

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from torch import Tensor

from .._report import Report
from .._verdict import Verdict


@dataclass
class Fit:
    """`values` and `errors` have a row per output, with the intercept in the last column."""

    values: np.ndarray
    errors: np.ndarray
    report: Report
    doubts: list[Warning | str]

    @property
    def is_separable(self) -> bool:
        return Verdict.SEPARABLE.value in self.report.reason


def to_array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().double().numpy()


def warn_about(fit: Fit, max_iter: int) -> None:
    for doubt in fit.doubts:
        warnings.warn(doubt, stacklevel=3)
    if fit.report.converged:
        return
    if fit.is_separable:
        reason = Verdict.SEPARABLE.value.replace("Set weight_decay", "Raise alpha")
    elif fit.report.steps == max_iter:
        reason = f"It stopped at max_iter={max_iter}. Raise max_iter or alpha."
    else:
        reason = "No step lowers the robust loss. Rescale the data, or raise alpha."
    warnings.warn(f"The fit did not converge. {reason}", ConvergenceWarning, stacklevel=3)
