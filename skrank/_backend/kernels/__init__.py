"""The compiled loops of every file in this folder, by name, as in ``kernels.sample``.

Numba is slow to import, so the files load when a loop is first used.
"""

import sys
from importlib import import_module
from pkgutil import iter_modules
from typing import Any

from skrank._backend.locks import COMPILING, uninterrupted
from skrank._backend.memory import require_address_space


def __getattr__(name: str) -> Any:
    files = [file.name for file in iter_modules(__path__)]
    if not name.startswith("_") and name not in files:
        for module in uninterrupted(_load, files):
            if getattr(vars(module).get(name), "__module__", None) == module.__name__:
                return globals().setdefault(name, vars(module)[name])
    raise AttributeError(f"There is no kernel named {name!r}.")


def _load(files: list[str]) -> list[Any]:
    if "numba" not in sys.modules:
        require_address_space("Loading Numba")
    with COMPILING:
        return [import_module(f".{file}", __name__) for file in files]
