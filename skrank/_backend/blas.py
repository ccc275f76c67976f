"""Holding BLAS to one thread, so that it does not compete with the package's own."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from threading import get_ident
from typing import Any

import numpy as np
from scipy.linalg.blas import dgemm
from threadpoolctl import LibController, ThreadpoolController

from .locks import BLAS_LIMITS
from .memory import require_address_space

_holders: list[int] = []  # the threads inside `serial_blas`, once for each entry
_allowed: list[int] = []  # the process-wide limits that the first of them found


def blas_threads() -> int:
    """The threads that BLAS may use now; 1 if it has no such setting, as Apple's Accelerate."""
    controllers = _libraries(per_thread=False), _libraries(per_thread=True)
    return min((lib.num_threads for some in controllers for lib in some.lib_controllers), default=1)


@contextmanager
def serial_blas() -> Iterator[None]:
    """One BLAS thread for the caller. Concurrent callers share the limits that are process-wide."""
    shared = _libraries(per_thread=False).lib_controllers
    with BLAS_LIMITS:
        own_limit = limit_this_thread()
        if not _allowed:
            _allowed.extend(library.num_threads for library in shared)
        for library in shared:
            _set_limit(library, 1)
        _holders.append(get_ident())
    try:
        _claim_buffers()
        yield
    finally:
        with BLAS_LIMITS:
            _holders.remove(get_ident())
            own_limit.restore_original_limits()
            if not _holders:
                for library, count in zip(shared, _allowed, strict=True):
                    if library.num_threads == 1:  # else another thread has set it since
                        _set_limit(library, count)
                _allowed.clear()


def _set_limit(library: LibController, count: int) -> None:
    """threadpoolctl lets only one thread at a time set OpenBLAS: take that turn, and free it."""
    if library.num_threads != count:
        free = getattr(library, "clear_controlling_thread", lambda force: None)
        free(force=True)
        library.set_num_threads(count)
        free(force=True)


def limit_this_thread() -> Any:
    """Limit the libraries that keep a setting for each thread, which a new one does not inherit."""
    return _libraries(per_thread=True).limit(limits=1)


@cache
def _claim_buffers() -> None:
    """OpenBLAS allocates at its first large product: let that be before the data take the room."""
    require_address_space("Starting BLAS")
    square = np.zeros((128, 128))
    dgemm(1.0, square @ square.copy(), square)  # NumPy and SciPy may each have a BLAS


def _is_per_thread(library: dict[str, Any]) -> bool:
    return library["internal_api"] == "mkl" or library.get("threading_layer") == "openmp"


@cache
def _libraries(per_thread: bool) -> ThreadpoolController:
    blas = ThreadpoolController().select(user_api="blas")
    chosen = [library for library in blas.info() if _is_per_thread(library) == per_thread]
    return blas.select(filepath=[library["filepath"] for library in chosen])


def _forget_other_threads() -> None:
    _holders[:] = [thread for thread in _holders if thread == get_ident()]


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_other_threads)
