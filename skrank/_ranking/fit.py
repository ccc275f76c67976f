"""The steps of the ranker's fit: choose the convex problem, and refit."""

from operator import attrgetter
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from skrank._backend.arrays import Array
from skrank._fitting.run import Choice, Run
from skrank._fitting.selection import NARROW, Trial, as_path, rank_budget, simplest
from skrank._solvers.datafits.all_cells import AllCells
from skrank._solvers.linalg.low_rank import LowRank
from skrank._solvers.terms.regularizers import ChosenBound, TraceBall

from .selection import FIRST_ROOM, Candidate, HeldOutSearch, decompose, make_filter
from .strengths import StrengthScaling

IDLE = 1e-3  # of a direction: a connected group holds a whole number, unless values tie


class ChosenRefit(NamedTuple):
    """A trial that beat the convex fits, and the vectors to start from on all the pairs."""

    trial: Trial[Candidate]
    start: LowRank


class RankingModel(NamedTuple):
    """The scores ``matrix``, which is ``scaling.of_users(Y) @ encoder @ decoder.T``."""

    matrix: LowRank
    scaling: StrengthScaling
    encoder: Array
    decoder: Array


def select(
    run: Run, strengths: csr_array, warm_start: LowRank | None, datafit: AllCells
) -> tuple[Choice, ChosenRefit | None]:
    """The convex problem to prove, and the refit that is to follow it, if any."""
    search = refit = None
    if run.regularizer is None or run.refits:
        budget = rank_budget(strengths.nnz, strengths.shape, FIRST_ROOM)
        limit = min(run.parameters["max_rank"] or budget, *strengths.shape)
        search = HeldOutSearch.of(strengths, limit, run.rng.spawn(1)[0])
    if search is not None:
        with run.progress.stage("Choosing the bound"):
            search.run(run.refits)
        best = min(search.trials, key=attrgetter("error"))
        if best.kind != "convex":
            refit = ChosenRefit(best, search.atoms[best.model.scaling])
    if run.regularizer is not None:
        return Choice(run.problem(datafit, run.regularizer), warm_start), refit
    if search is None:
        return _without_evidence(run, datafit), None

    # Under a refit, the convex fit need only be as good as the best, and a low rank is quick.
    chosen = (
        simplest([trial for trial in search.trials if trial.kind == "convex"]) if refit else best
    )
    atoms = decompose(datafit, chosen.rank, search.atoms[StrengthScaling()], run.rng)
    alpha = chosen.model._replace(values=atoms.values).alpha
    start = atoms.with_values(np.maximum(atoms.values - alpha, 0))
    regularizer = ChosenBound(alpha) if start.rank else TraceBall(0.0)
    path = _path(search.trials, chosen, run.units.matrix)
    return Choice(run.problem(datafit, regularizer), start, path=path), refit


def convex_model(matrix: LowRank, alpha: float) -> RankingModel:
    """At the optimum, each value is one of the data's less ``alpha``."""
    encoder = matrix.right * (matrix.values / (matrix.values + alpha))
    return RankingModel(matrix, StrengthScaling(), encoder, matrix.right)


def refit_model(strengths: csr_array, refit: ChosenRefit, rng: np.random.Generator) -> RankingModel:
    """The chosen trial, on all the pairs."""
    scaling, rank, _ = candidate = refit.trial.model
    datafit, divisors = scaling.datafit(strengths)
    atoms = decompose(datafit, rank, refit.start, rng)
    encoder, decoder = make_filter(atoms, divisors, candidate._replace(values=atoms.values))
    matrix = LowRank.from_factors(scaling.of_users(strengths) @ encoder, decoder)
    return RankingModel(matrix, scaling, encoder, decoder)


def without_idle_components(model: RankingModel, strengths: csr_array) -> RankingModel:
    """Exact zeros for the groups of users and items that are cut off and have no direction.

    An iterative SVD leaves noise there, which would rank such users' items and make them alike.
    """
    (height, width), matrix = strengths.shape, model.matrix
    indptr = np.append(strengths.indptr, np.full(width, strengths.nnz, strengths.indptr.dtype))
    graph = csr_array((strengths.data, strengths.indices + height, indptr), (height + width,) * 2)
    count, groups = connected_components(graph, directed=False)
    directions = np.bincount(groups[height:], np.square(matrix.right).sum(axis=1), count)
    users, items = np.split((directions > IDLE)[groups, None], [height])
    if users.all() and items.all():
        return model
    matrix = LowRank(matrix.left * users, matrix.values, matrix.right * items).svd()
    return RankingModel(matrix, model.scaling, model.encoder * items, model.decoder * items)


def _without_evidence(run: Run, datafit: AllCells) -> Choice:
    """With nothing to hold out, a narrow matrix keeps the directions above the mean square.

    In a large one few users have two pairs, so it has nothing to add to popularity.
    """
    if min(datafit.shape) > NARROW:
        return Choice(run.problem(datafit, TraceBall(0.0)))
    alpha = np.sqrt(datafit.energy / min(datafit.shape))
    return Choice(run.problem(datafit, ChosenBound(float(alpha))))


def _path(trials: list[Trial[Candidate]], chosen: Trial, unit: float) -> dict[str, Array]:
    """The penalty and the bound of a refit are those of its own scaled matrix."""
    candidates = [trial.model for trial in trials]
    return as_path(
        trials,
        chosen,
        alpha=[unit * candidate.alpha for candidate in candidates],
        trace_bound=[unit * np.maximum(c.values - c.alpha, 0).sum() for c in candidates],
        error=[trial.error for trial in trials],
    )
