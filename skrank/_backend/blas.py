"""Holding BLAS to one thread, so that it does not compete with the package's own."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from threading import get_ident
from typing import Any

import numpy as np
from scipy.linalg.blas import dgemm
from threadpoolctl import ThreadpoolController

from .locks import BLAS_LIMITS
from .memory import require_address_space

_holders: list[int] = []  # the threads inside `serial_blas`, once for each entry
_shared_limit: list[Any] = []  # in force while there are any


@contextmanager
def serial_blas() -> Iterator[None]:
    """One BLAS thread for the caller. Concurrent callers share the limits that are process-wide."""
    with BLAS_LIMITS:
        own_limit = limit_this_thread()
        if not _shared_limit:
            with _brief_control():
                _shared_limit.append(_libraries(per_thread=False).limit(limits=1))
        _holders.append(get_ident())
    try:
        _claim_buffers()
        yield
    finally:
        with BLAS_LIMITS:
            _holders.remove(get_ident())
            own_limit.restore_original_limits()
            if not _holders:
                with _brief_control():
                    _shared_limit.pop().restore_original_limits()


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


def _brief_control() -> Any:
    """A limit on no library, whose exit frees OpenBLAS for other threads to set.

    threadpoolctl ignores other threads until the one that set a limit leaves a ``with`` block.
    The last fit to end need not be on the thread of the first.
    """
    return _libraries(per_thread=False).select(filepath="").limit()


def _forget_other_threads() -> None:
    _holders[:] = [thread for thread in _holders if thread == get_ident()]


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_other_threads)
