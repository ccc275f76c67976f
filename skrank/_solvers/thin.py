"""The product of a large real matrix with a few columns.

BLAS first copies the matrix into panels, which for so few columns takes most of its time. Here
each entry is read once, where it lies, and multiplies `LANES` columns in one instruction.
"""

import numpy as np

from . import kernels
from .arrays import Array
from .padding import LANES

MAX_WIDTH = 3 * LANES
LEAST_ENTRIES = 2**15  # below this, compiling would cost more than it ever saved


def suits(matrix: Array, block: Array) -> bool:
    return (
        matrix.dtype in (np.float64, np.float32)
        and matrix.flags.aligned
        and matrix.size >= LEAST_ENTRIES
        and block.dtype == np.float64
        and 1 < block.shape[1] <= MAX_WIDTH
    )


def thin_product(matrix: Array, block: Array) -> Array:
    """``matrix @ block`` in double precision and column order, for a matrix of any strides."""
    down, across = (stride // matrix.itemsize for stride in matrix.strides)
    # One corner stands for the matrix, so that every layout shares one compiled loop.
    corner, columns = np.asarray(matrix[:1, :1]), np.ascontiguousarray(block.T).view()
    corner.flags.writeable = columns.flags.writeable = False
    out = np.empty((block.shape[1], len(matrix)))
    depth = matrix.shape[1] if abs(across) <= abs(down) else 32  # few streams through memory
    kernels.multiply_strided(corner, down, across, depth, columns, out)
    return out.T
