"""The parameter ``init``: where the solver starts."""

from typing import Any

import numpy as np
import scipy.sparse

from skrank._backend.arrays import adjoint
from skrank._data.tables import read_table
from skrank._data.units import Units
from skrank._solvers.linalg import lapack
from skrank._solvers.linalg.low_rank import LowRank
from skrank._solvers.methods.starts import spectral_start
from skrank._solvers.problem import Problem


def requested_start(
    init: Any, problem: Problem, units: Units, svd_rank: int | None
) -> LowRank | None:
    """The start that ``init`` asks for, in the solver's units; None for "auto"."""
    if isinstance(init, str):
        return spectral_start(problem, svd_rank) if init == "spectral" else None
    init = init.toarray() if scipy.sparse.issparse(init) else init
    datafit, matrix = problem.datafit, read_table(init, allow_complex=True)
    shape = datafit.shape[::-1] if units.transposed else datafit.shape
    if matrix.shape != shape:
        raise ValueError(f"init has shape {matrix.shape}, and the matrix to recover has {shape}.")
    if np.isnan(matrix).any():
        raise ValueError("init has missing entries. Fill them, or use init='spectral'.")
    if np.iscomplexobj(matrix) and np.dtype(datafit.dtype).kind != "c":
        raise ValueError("init is complex, and the matrix to recover is real. Pass init.real.")
    matrix = np.asarray(matrix.T if units.transposed else matrix, datafit.dtype) / units.matrix
    if datafit.hermitian:  # the nearest PSD matrix
        values, right = lapack.eigh((matrix + adjoint(matrix)) / 2)
        left = right
    else:
        left, values, right = lapack.svd(matrix)
    return LowRank(left, values, right, True).select(values > 1e-14 * abs(values[0]))
