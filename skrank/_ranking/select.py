"""The ranker's convex problem, and the refit that is to follow it."""

from dataclasses import replace
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from skrank._data.units import Units
from skrank._fitting.run import Choice, Run
from skrank._fitting.selection import NARROW, as_path, rank_budget, simplest
from skrank._solvers.datafits.all_cells import AllCells
from skrank._solvers.linalg.low_rank import LowRank
from skrank._solvers.methods.thresholding import thresholded_svd
from skrank._solvers.registry import Method, one_block
from skrank._solvers.terms.regularizers import ChosenBound, Regularizer, TraceBall

from .read import Log
from .search import FIRST_RANK, Candidate, HeldOutSearch, decompose
from .strengths import StrengthScaling


class BestRefit(NamedTuple):
    """The model to refit on all the pairs, and what its decomposition starts from."""

    candidate: Candidate
    start: LowRank | None
    rng: np.random.Generator


def select(log: Log, run: Run) -> Choice:
    run = run.in_units(Units(log.unit, log.unit * log.unit))
    strengths, refit_rng = log.strengths, run.rng.spawn(1)[0]
    datafit, rank = StrengthScaling().datafit(strengths)[0], run.rank_for(strengths.shape)

    def choice(regularizer: Regularizer, start: LowRank | None = None) -> Choice:
        problem, fastest = run.problem(datafit, regularizer), Method(thresholded_svd, one_block)
        return Choice(problem, start, units=run.units, selected=best_refit, fastest=fastest)

    search = best_refit = None
    if run.regularizer is None or run.refits:
        budget = rank_budget(strengths.nnz, strengths.shape, FIRST_RANK)
        limit = min(run.parameters["max_rank"] or budget, *strengths.shape)
        search = HeldOutSearch.of(strengths, limit, run.rng.spawn(1)[0])
    if rank:
        with run.progress.stage("Choosing the bound"):
            scaling = search.best_scaling(rank) if search else StrengthScaling(1.0, True)
        start = search.atoms[scaling] if search else None
        best_refit = BestRefit(Candidate(scaling, rank, np.zeros(0), exact=True), start, refit_rng)
        return choice(*_penalty_for_rank(datafit, rank, start, run.rng))
    if search is not None:
        with run.progress.stage("Choosing the bound"):
            search.run(run.refits)
        best = min(search.trials, key=attrgetter("error"))
        if best.kind != "convex":
            best_refit = BestRefit(best.model, search.atoms[best.model.scaling], refit_rng)
    if run.regularizer is not None:
        return choice(run.regularizer, run.warm_start(datafit))
    if search is None:
        return replace(choice(_without_evidence(datafit)), signal_norm=np.sqrt(datafit.energy))

    # Under a refit, the convex fit need only be as good as the best, and a low rank is quick.
    convex = [trial for trial in search.trials if trial.kind == "convex"]
    chosen = simplest(convex) if best_refit else best
    path = as_path(  # the penalty and the bound of a refit are those of its own scaled matrix
        search.trials,
        chosen,
        alpha=[log.unit * trial.model.alpha for trial in search.trials],
        trace_bound=[log.unit * trial.model.trace_norm for trial in search.trials],
        error=[trial.error for trial in search.trials],
    )
    return replace(
        choice(*_penalty_for_rank(datafit, chosen.rank, search.atoms[StrengthScaling()], run.rng)),
        path=path,
        signal_norm=min(convex, key=attrgetter("error")).model.trace_norm,
    )


def _penalty_for_rank(
    datafit: AllCells, rank: int, hint: LowRank | None, rng: np.random.Generator
) -> tuple[Regularizer, LowRank]:
    """The penalty that admits this many directions, and roughly its optimum."""
    atoms = decompose(datafit, rank, hint, rng)
    alpha = Candidate(StrengthScaling(), rank, atoms.values).alpha
    start = atoms.with_values(np.maximum(atoms.values - alpha, 0))
    return ChosenBound(alpha) if start.rank else TraceBall(0.0), start


def _without_evidence(datafit: AllCells) -> Regularizer:
    """With nothing to hold out, a narrow matrix keeps the directions above the mean square.

    In a large one few users have two pairs, so it has nothing to add to popularity.
    """
    if min(datafit.shape) > NARROW:
        return TraceBall(0.0)
    return ChosenBound(float(np.sqrt(datafit.energy / min(datafit.shape))))
