"""Linear models for scikit-learn that set bad rows aside. See docs/sklearn.md."""

try:
    from sklearn.utils import Tags as _Tags  # noqa: F401  (new in 1.6)
except ImportError as error:
    raise ImportError(
        "torch_robust_newton.sklearn needs scikit-learn 1.6 or later. Install the `sklearn` "
        'extra: pip install "torch_robust_newton[sklearn]"'
    ) from error

from ._classifier import RobustNewtonClassifier
from ._regressor import RobustNewtonRegressor
from ._screen import CellScreen

__all__ = ["CellScreen", "RobustNewtonClassifier", "RobustNewtonRegressor"]
