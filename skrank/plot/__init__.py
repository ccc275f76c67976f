"""Plots of fitted estimators, in the style of scikit-learn's displays. They need Matplotlib."""

from ._decomposition import DecompositionDisplay
from ._fits import ConvergenceDisplay, PathDisplay, SpectrumDisplay
from ._outliers import CellMapDisplay, DistanceDisplay

__all__ = [
    "CellMapDisplay",
    "ConvergenceDisplay",
    "DecompositionDisplay",
    "DistanceDisplay",
    "PathDisplay",
    "SpectrumDisplay",
]
