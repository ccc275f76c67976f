"""The package's locks. ``fork`` waits for them: in a child, no thread would release them."""

import os
from threading import RLock

COMPILING = RLock()  # covers the locks that Numba and its import take
BLAS_LIMITS = RLock()
ADDING_USERS = RLock()

if hasattr(os, "register_at_fork"):  # Windows does not fork
    for lock in (
        BLAS_LIMITS,
        COMPILING,
        ADDING_USERS,
    ):  # taken last to first, as the code nests them
        os.register_at_fork(
            before=lock.acquire, after_in_parent=lock.release, after_in_child=lock.release
        )
