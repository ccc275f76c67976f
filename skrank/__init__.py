"""Low-rank matrix recovery for scikit-learn, certified by a duality gap."""

from ._base import RecoveryWarning
from ._completion import TraceNormMatrixCompletion
from ._robust_pca import RobustPCA

__version__ = "0.1.0"

__all__ = [
    "RecoveryWarning",
    "RobustPCA",
    "TraceNormMatrixCompletion",
]
