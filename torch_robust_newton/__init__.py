"""A PyTorch optimizer that finds the right fit when part of the data is wrong."""

from . import estimators
from ._judge.estimator import AdaptiveWeights
from ._optimizers.adamw import RobustAdamW
from ._optimizers.newton import RobustGradientDescent, RobustNewton, RobustNewtonCG
from ._optimizers.old_pickles import register as _register_old_modules
from ._optimizers.report import Report
from ._steps.line_search import Backtracking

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

# Pickles name a class by its module, and must outlive the private layout.
for _name in set(__all__) - {"estimators"}:
    globals()[_name].__module__ = __name__
_register_old_modules()
