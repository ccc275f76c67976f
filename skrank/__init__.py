"""Low-rank matrix recovery for scikit-learn, certified by a duality gap."""

from skrank._fitting.base import RecoveryWarning

from . import metrics
from ._completion import TraceNormMatrixCompletion
from ._minimize import minimize
from ._outliers import LowRankOutlierDetector
from ._path import trace_norm_path
from ._phase import RankOnePhaseRecovery
from ._ranker import TraceNormRanker
from ._recommender import TraceNormRecommender
from ._robust_pca import RobustPCA
from ._sensing import HuberMatrixSensing

__version__ = "0.3.0"

__all__ = [
    "HuberMatrixSensing",
    "LowRankOutlierDetector",
    "RankOnePhaseRecovery",
    "RecoveryWarning",
    "RobustPCA",
    "TraceNormMatrixCompletion",
    "TraceNormRanker",
    "TraceNormRecommender",
    "metrics",
    "minimize",
    "trace_norm_path",
]
