"""The solvers by name, and which problems each can take."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

from skrank._solvers.methods.factored import factored
from skrank._solvers.methods.smoothing import with_smoothing
from skrank._solvers.methods.steps import Options, Solver, Step

from .methods import frank_wolfe, projected, randomized, regularized, subspace, two_block
from .problem import Point, Problem


@dataclass(frozen=True)
class Method:
    solver: Solver
    applies: Callable[[Problem], bool]
    keeps_block: bool = False  # it moves the sparse block itself, even one that could be eliminated
    check_every: int = 1  # more, where the solver has no use for the gradient's spectrum
    leaves_stale_atoms: bool = False
    reads_beta: bool = False  # whatever the rule for its steps

    def prepare(self, problem: Problem) -> Problem:
        return problem if self.keeps_block else problem.eliminated()

    def steps(self, point: Point, options: Options) -> Iterator[Step]:
        if point.problem.datafit.smooth:
            return self.solver(point, options)
        return with_smoothing(self.solver, point, options)


def one_block(problem: Problem) -> bool:
    return problem.block is None or problem.eliminable


def in_memory(problem: Problem) -> bool:
    return problem.datafit.in_memory


def bounded(problem: Problem) -> bool:
    return in_memory(problem) and problem.regularizer.bounded


def one_bounded_block(problem: Problem) -> bool:
    return bounded(problem) and one_block(problem)


def spectrahedron(problem: Problem) -> bool:
    return one_bounded_block(problem) and problem.datafit.hermitian


def sparse_vertex(problem: Problem) -> bool:
    return in_memory(problem) and problem.block is not None and problem.block.has_vertex


def low_rank_vertex(problem: Problem) -> bool:
    return bounded(problem) and problem.block is not None


def two_vertices(problem: Problem) -> bool:
    return sparse_vertex(problem) and low_rank_vertex(problem)


_pruned = partial(Method, leaves_stale_atoms=True, reads_beta=True)
_two_block = partial(_pruned, keeps_block=True)

METHODS = {
    "factored": Method(factored, one_block),
    "fw": _two_block(frank_wolfe.frank_wolfe, bounded, reads_beta=False),
    "fwpg": _pruned(frank_wolfe.frank_wolfe_projected, one_bounded_block),
    "regfw": _pruned(regularized.regularized_frank_wolfe, spectrahedron),
    "regfw_pg": _pruned(regularized.regularized_projected, spectrahedron),
    "randomized_fw": _pruned(randomized.randomized_frank_wolfe, spectrahedron),
    "away_fw": _pruned(randomized.away_frank_wolfe, spectrahedron, reads_beta=False),
    "pg": _pruned(projected.projected_gradient, in_memory, check_every=5),
    "fista": _pruned(projected.fista, in_memory, check_every=5),
    "nesterov": _pruned(projected.nesterov, in_memory, check_every=5),
    "sgd": _pruned(projected.stochastic_gradient, one_bounded_block, check_every=5),
    "block_fw": _pruned(projected.block_frank_wolfe, one_bounded_block, check_every=5),
    "alt_cgpg": _two_block(two_block.sparse_vertex_low_rank_proximal, sparse_vertex, check_every=5),
    "alt_pgcg": _two_block(two_block.low_rank_vertex_sparse_proximal, low_rank_vertex),
    "cgcg": _two_block(two_block.both_vertices, two_vertices, reads_beta=False),
    "cgcg_p": _two_block(two_block.both_vertices_then_projection, two_vertices),
}


def find_method(name: str, problem: Problem) -> Method:
    """The method of that name, or for "auto" the fastest."""
    if name == "auto" and subspace.applies(problem):
        return Method(subspace.subspace_fista, subspace.applies)
    if name == "auto":
        name = "factored" if one_block(problem) else "fista"
    if name in METHODS and METHODS[name].applies(problem):
        method = METHODS[name]  # an inexact multiplier leaves small atoms behind, too
        return method if problem.datafit.smooth else replace(method, leaves_stale_atoms=True)
    able = ["auto", *(other for other, method in METHODS.items() if method.applies(problem))]
    form = "bounded" if problem.regularizer.bounded else "penalised"
    cause = f"cannot solve this {form} problem" if name in METHODS else "is not a solver"
    raise ValueError(f"solver={name!r} {cause}. Use one of {', '.join(map(repr, able))}.")
