"""A PyTorch optimizer that finds the right fit when part of the data is wrong."""

from . import estimators
from ._adaptive.estimator import AdaptiveWeights
from ._line_search import Backtracking
from ._report import Report
from ._solvers import RobustGradientDescent, RobustNewton, RobustNewtonCG

__all__ = [
    "AdaptiveWeights",
    "Backtracking",
    "Report",
    "RobustGradientDescent",
    "RobustNewton",
    "RobustNewtonCG",
    "estimators",
]
