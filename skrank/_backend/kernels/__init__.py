"""The compiled loops, by name. Numba is slow to import, so it loads when one is first used."""

from importlib import import_module
from typing import Any

_HOMES = {
    "squared_loss_gradient": "sparse",
    "sample": "sparse",
    "sampled_energy": "sparse",
    "multiply": "sparse",
    "multiply_vector": "sparse",
    "cap_residual": "dense",
    "solve_weighted": "dense",
    "best_subsets": "dense",
    "multiply_strided": "strided",
    "quadratic_pass": "strided",
    "update_posteriors": "posterior",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(name)
    globals()[name] = getattr(import_module(f".{_HOMES[name]}", __name__), name)
    return globals()[name]
