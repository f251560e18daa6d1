"""Robust means: a tensor `(n, ...)` in, an estimate `(...)` of the mean of its rows out."""

from ._agnostic import AgnosticMean
from ._geometric_median import geometric_median
from ._mean import Mean
from ._median_of_means import MedianOfMeans
from ._minsker import MinskerMean
from ._spectral_filter import SpectralFilter
from ._trimmed import TrimmedMean

__all__ = [
    "AgnosticMean",
    "Mean",
    "MedianOfMeans",
    "MinskerMean",
    "SpectralFilter",
    "TrimmedMean",
    "geometric_median",
]
