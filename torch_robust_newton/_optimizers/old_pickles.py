"""Keeps old pickles loading. Those of formats 1 and 2 name private classes.

Later ones hold public classes and plain values only. If such a class moves, add its old module.
"""

import sys
from types import ModuleType
from typing import Any

from .._newton.line_search import Backtracking
from .._outliers.estimator import AdaptiveWeights
from .newton import RobustGradientDescent, RobustNewton, RobustNewtonCG
from .report import Report


class _Fields(dict):
    """Stands in for a private dataclass, and becomes a dict of its fields."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.update(state)


_PLACES: dict[str, dict[str, Any]] = {
    "_adaptive": {},
    "_adaptive.estimator": {"AdaptiveWeights": AdaptiveWeights},
    "_adaptive.tuning": {"Tuning": _Fields},
    "_directions": {},
    "_directions.base": {"steepest_descent": "steepest descent"},
    "_directions.conjugate_gradient": {"ConjugateGradient": _Fields},
    "_directions.direct": {"newton_direction": "direct"},
    "_fit.estimator": {"AdaptiveWeights": AdaptiveWeights},
    "_judge": {},
    "_judge.estimator": {"AdaptiveWeights": AdaptiveWeights},
    "_newton.controls": {},
    "_newton.controls.line_search": {"Backtracking": Backtracking},
    "_steps": {},
    "_steps.line_search": {"Backtracking": Backtracking},
    "_line_search": {"Backtracking": Backtracking},
    "_memory": {"Memory": _Fields},
    "_method": {"Method": _Fields},
    "_report": {"Report": Report},
    "_solvers": {
        solver.__name__: solver for solver in (RobustNewton, RobustNewtonCG, RobustGradientDescent)
    },
}


def register() -> None:
    for place, names in _PLACES.items():
        module = ModuleType(f"torch_robust_newton.{place}")
        vars(module).update(names, __path__=[])
        sys.modules[module.__name__] = module
