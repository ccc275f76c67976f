"""The final model: the convex optimum as it is, or a fit to the cells that are inliers."""

from dataclasses import replace
from typing import Any

import numpy as np

from skrank._backend.arrays import TINY, Array
from skrank._backend.blocks import is_dask
from skrank._data.units import Units
from skrank._fitting.family import Refit, first_refit, with_fixed_signs
from skrank._fitting.run import Choice, Run
from skrank._solvers.datafits.dense_tables import SparsePart, sparse_part
from skrank._solvers.driver import Result
from skrank._solvers.eigengap import eigengap_bound

from .components import CleanedRows, principal_components
from .estimate import Estimate, TableFit, automatic_fit, estimate, evened
from .inlier_fit import fit_inliers
from .model import RobustModel, RowRule, decompose_lazily
from .read import ScaledTable, Training, is_centred, is_standardised
from .select import Split

ABSOLUTE_THRESHOLD = 100  # times the rounding: where new rows' absolute loss is smoothed


def refit(data: Training, run: Run, choice: Choice, convex: Result) -> RobustModel:
    split, units, parameters, rows = choice.selected, run.units, run.parameters, data.rows
    spec, table = split.spec, split.table
    keep = not spec.refits and table.cells.in_memory
    sparse = sparse_part(table.cells, spec.norm, split.block, convex.matrix, convex.sparse, keep)
    name, found = first_refit(REFITS, data, run, split, convex, sparse)
    splitter, coordinates, centre, signal = found
    scale = table.scale if is_standardised(parameters) else np.ones(len(centre))
    matrix = with_fixed_signs(replace(signal, right=signal.right / scale[:, None]).svd())
    count, centred = parameters["n_components"], is_centred(parameters)
    components = principal_components(
        CleanedRows(splitter, centre, scale), rows, coordinates, matrix, count, centred
    )
    gap = eigengap_bound(choice.problem, convex, 1.0) * units.gradient if spec.psd else None
    parts = _parts(found, rows, table, sparse.values)

    bound, alpha = _sparse_regularisation(sparse, units)
    bound = bound if spec.bound is None else float(parameters["sparse_bound"])
    stated = {}
    if spec.block is None and not spec.absolute:
        # An elastic net takes no bound, nor does Dask. Left automatic, it is chosen alike again,
        # unless the automatic divisors had a part in that.
        if spec.name != "elastic_net" and table.cells.in_memory:
            stated["sparse_bound"] = bound
        elif np.ndim(choice.params.get("scale", False)):
            stated["sparse_alpha"] = alpha
    return RobustModel(
        rank_=matrix.rank,
        components_=components.directions,
        singular_values_=matrix.values,
        refit_=name,
        convex_params_=stated,
        splitter=splitter,
        projects_cleaned=count is not None,
        divisors=table.scale,
        n_components_=len(components.directions),
        center_=centre,
        scale_=scale,
        mean_=centre + components.origin * scale,
        sparse_bound_=bound,
        sparse_alpha_=alpha,
        low_rank_=parts[0],
        sparse_=parts[1],
        explained_variance_=components.variances,
        explained_variance_ratio_=components.ratios,
        eigengap_bound_=gap,
    )


def _parts(found: Estimate, rows: Any, table: ScaledTable, sparse: Array | None) -> tuple[Any, Any]:
    """L and S of the training rows. ``sparse`` is the convex fit's own S, if that is to be kept."""
    splitter, coordinates = found.splitter, found.coordinates
    if is_dask(rows):
        return decompose_lazily(splitter, rows, coordinates)
    if sparse is not None:
        sparse = sparse.T if table.flipped else sparse
        return splitter.expand(coordinates), np.multiply(sparse, table.unit * table.scale, sparse)
    # The working copy of X has done its job, and its memory can hold S.
    copy = table.cells.whole
    spare = None if np.may_share_memory(copy, rows) else copy.reshape(rows.shape)
    return splitter.decompose(rows, coordinates, spare)


def _sparse_regularisation(sparse: SparsePart, units: Units) -> tuple[float, float]:
    """The bound and the penalty on S that have this optimum, in the user's units."""
    l1, l2 = sparse.weights
    alpha = float(l1 * units.gradient + l2)
    quadratic = l2 / alpha if l2 else 0.0
    norm = (1 - quadratic) * sparse.norm + 0.5 * quadratic * sparse.squares * units.matrix
    return float(norm * units.matrix), alpha


def _unchanged(
    data: Training, run: Run, split: Split, convex: Result, sparse: SparsePart
) -> Estimate:
    """At the optimum, each row of L solves a ridge regression on the right vectors."""
    matrix, (l1, l2), rounding = convex.matrix, sparse.weights, split.pattern.rounding
    ridge, p = convex.alpha / matrix.values, split.spec.norm.p
    if split.spec.absolute:
        threshold = ABSOLUTE_THRESHOLD * rounding
        return Estimate.of(split.table, matrix, RowRule("l1", threshold, threshold * ridge))
    # With ‖S‖p held at its fitted value, the penalty splits into one term for each entry.
    threshold = max(l1, rounding)
    log_weight = float(np.log(threshold) - (p - 1) * np.log(sparse.norm + TINY))
    rule = RowRule(split.spec.name, threshold, ridge, l2=l2, p=p, log_weight=log_weight)
    return Estimate.of(split.table, matrix, rule)


def _of_inliers(data: Training, run: Run, split: Split, convex: Result, _: SparsePart) -> Estimate:
    """The fit that `select` made; or under the user's bound, one that starts from the optimum."""
    if run.regularizer is None and split.estimate is not None:
        return split.estimate
    if is_standardised(run.parameters) and convex.matrix.rank:
        # Standardising made the noise uneven, so the optimum can lend only its rank.
        run = run.with_parameters(max_rank=convex.matrix.rank)
        return estimate(*automatic_fit(data, run, adapts=True), run)
    # A shrunk start would set a ridge that shrinks it further. The copy is not Hermitian.
    values = convex.matrix.values + (0.0 if split.spec.absolute else convex.alpha)
    start = replace(convex.matrix, left=convex.matrix.left.copy(), values=values)
    found = TableFit(split.table, split.pattern, fit_inliers(split.pattern, start))
    return estimate(*evened(data, run, found, adapts=False), run)


REFITS: dict[str | None, Refit] = {
    "inliers": Refit(lambda data, run, split, *_: split.spec.refits, _of_inliers),
    None: Refit(lambda *_: True, _unchanged),
}
