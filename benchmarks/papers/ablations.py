"""Randomized Frank-Wolfe with one kind of step changed, on the problems of papers/randomized.py.

Usage: python -m benchmarks papers.ablations [--runs 2]
"""

from dataclasses import replace
from functools import partial

from benchmarks.papers.common import read_seeds
from benchmarks.papers.randomized import PLOTTED_RANK, compare
from skrank._solvers.methods.randomized import Variant, randomized_frank_wolfe
from skrank._solvers.registry import METHODS

ABLATIONS = {
    "nodrop": Variant(drop=False),
    "noaway": Variant(away=False),
    "det": Variant(random=False),
}

if __name__ == "__main__":
    for name, variant in ABLATIONS.items():  # the estimators offer none of these
        solver = partial(randomized_frank_wolfe, variant=variant)
        METHODS[name] = replace(METHODS["randomized_fw"], solver=solver)
    compare(read_seeds(__doc__, runs=2), [PLOTTED_RANK], ["randomized_fw", *ABLATIONS])
