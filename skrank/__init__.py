"""Low-rank matrix recovery for scikit-learn, certified by a duality gap."""

from ._base import RecoveryWarning

__version__ = "0.1.0"

__all__ = ["RecoveryWarning"]
