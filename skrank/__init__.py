"""Low-rank matrix recovery for scikit-learn, certified by a duality gap."""

from ._base import RecoveryWarning
from ._completion import TraceNormMatrixCompletion

__version__ = "0.1.0"

__all__ = [
    "RecoveryWarning",
    "TraceNormMatrixCompletion",
]
