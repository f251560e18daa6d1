"""Optimizers for data of which a part is wrong. They find the bad rows, and set them aside.

The loss modules are in `torch_robust_newton.nn`, and the estimators in its `sklearn`.
"""

from . import estimators
from ._newton.line_search import Backtracking
from ._optimizers.adamw import RobustAdamW
from ._optimizers.newton import RobustGradientDescent, RobustNewton, RobustNewtonCG
from ._optimizers.old_pickles import register as _register_old_modules
from ._optimizers.report import Report
from ._outliers.estimator import AdaptiveWeights

__all__ = [
    "AdaptiveWeights",
    "Backtracking",
    "Report",
    "RobustAdamW",
    "RobustGradientDescent",
    "RobustNewton",
    "RobustNewtonCG",
    "estimators",
]

_register_old_modules()
