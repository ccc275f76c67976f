"""Products of a large real matrix with a few columns.

BLAS first copies the matrix into panels, which for so few columns takes most of its time. Here
each entry is read where it lies, and multiplies `LANES` columns in one instruction.
"""

import numpy as np

from . import kernels
from .arrays import Array, read_only
from .padding import LANES

MAX_WIDTH = 3 * LANES
MAX_FUSED_WIDTH = 8 * LANES  # one pass in place of two stays ahead of BLAS for longer
LEAST_ENTRIES = 2**15  # below this, compiling would cost more than it ever saved


def suits(matrix: Array, block: Array, max_width: int = MAX_WIDTH) -> bool:
    return (
        matrix.dtype in (np.float64, np.float32)
        and matrix.flags.aligned
        and matrix.size >= LEAST_ENTRIES
        and block.dtype == np.float64
        and 1 < block.shape[1] <= max_width
    )


def skinny_product(matrix: Array, block: Array) -> Array:
    """``matrix @ block`` in double precision and column order, for a matrix of any strides."""
    corner, down, across = _located(matrix)
    out = np.empty((block.shape[1], len(matrix)))
    depth = matrix.shape[1] if abs(across) <= abs(down) else 32  # few streams through memory
    kernels.multiply_strided(corner, down, across, depth, read_only(block.T), out)
    return out.T


def fused_gradient(
    matrix: Array, block: Array, weights: Array, targets: Array, threshold: float
) -> tuple[float, Array]:
    """See `Design.fused_gradient`."""
    out = np.empty(block.shape[::-1])
    arrays = map(read_only, (block.T, weights, targets))
    value = kernels.quadratic_pass(*_located(matrix), len(matrix), *arrays, float(threshold), out)
    return value, out.T


def _located(matrix: Array) -> tuple[Array, int, int]:
    """One corner and the strides stand for the matrix, so every layout shares a compiled loop."""
    down, across = (stride // matrix.itemsize for stride in matrix.strides)
    return read_only(matrix[:1, :1]), down, across
