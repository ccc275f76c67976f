"""The decorators that compile the kernels, and keep them on disk."""

import inspect
import sys
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

import numba

from skrank._backend import padding
from skrank._backend.locks import COMPILING, uninterrupted
from skrank._backend.memory import require_address_space


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a serial loop that releases the GIL, cached on disk where that is possible."""
    options: dict[str, Any] = {"nogil": True, "fastmath": {"reassoc", "contract"}}
    with _jit_enabled():
        dispatcher: Any = numba.njit(error_model="numpy", **options)(function)
    with suppress(OSError, RuntimeError):  # no source, or no folder to write to
        # Numba watches only the function's own file, but names its cache after the function.
        function.__qualname__ += f"_{_checksum(_sources(function.__module__)):08x}"
        dispatcher.enable_caching()
    compile_and_save, name = dispatcher.compile, function.__qualname__

    def compile_signature(signature: Any) -> Any:
        require_address_space("Compiling a loop")
        with _jit_enabled():
            try:
                return compile_and_save(signature)
            except OSError:  # Saving failed, as on a full disk. The code is in memory by now.
                pass
            except Exception:  # A damaged file can raise anything. Any other error will recur.
                for index in Path(dispatcher.stats.cache_path or "").glob(f"*.{name}-*.nbi"):
                    index.unlink(missing_ok=True)
            return compile_and_save(signature)

    dispatcher.compile = partial(uninterrupted, compile_signature)
    return dispatcher


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a helper that only kernels call."""
    options: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    with _jit_enabled():
        return numba.njit(forceinline=True, **options)(function)


@contextmanager
def _jit_enabled() -> Iterator[None]:
    """Set NUMBA_DISABLE_JIT aside: vector instructions have no form in Python."""
    config: Any = numba.config
    with COMPILING:
        disabled, config.DISABLE_JIT = config.DISABLE_JIT, 0
        try:
            yield
        finally:
            config.DISABLE_JIT = disabled


def _sources(module: str) -> frozenset[str]:
    """This module, and those of this folder whose functions it imports, directly or not."""
    homes = {str(getattr(value, "__module__", "")) for value in vars(sys.modules[module]).values()}
    imported = (home for home in homes - {module} if home.startswith(f"{__package__}."))
    return frozenset([module, padding.__name__]).union(*map(_sources, imported))


@cache
def _checksum(modules: frozenset[str]) -> int:
    texts = (inspect.getsource(sys.modules[name]) for name in sorted(modules))
    return zlib.crc32("".join(texts).encode())
