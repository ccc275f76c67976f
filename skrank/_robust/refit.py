"""The final model: the convex optimum as it is, or a fit to the cells that are inliers."""

from dataclasses import replace
from typing import Any

import numpy as np

from skrank._backend.arrays import TINY, Array
from skrank._backend.blocks import is_dask
from skrank._data.units import Units
from skrank._fitting.family import Refit, first_refit, with_fixed_signs
from skrank._fitting.run import Choice, Run
from skrank._solvers.datafits.dense_tables import SparsePart, group_lengths, sparse_part
from skrank._solvers.driver import Result
from skrank._solvers.eigengap import eigengap_bound
from skrank._solvers.linalg.low_rank import LowRank
from skrank._solvers.linalg.positive import positive_part

from .components import principal_components
from .inlier_fit import fit_inliers
from .model import RobustModel, RowRule, RowSplitter, decompose_lazily
from .read import ScaledTable
from .select import Split
from .spreads import warn_of_units
from .tails import allow_for_tails

ABSOLUTE_THRESHOLD = 100  # times the rounding: where new rows' absolute loss is smoothed


def refit(data: ScaledTable, run: Run, choice: Choice, convex: Result) -> RobustModel:
    split, units, parameters = choice.selected, run.units, run.parameters
    spec, pattern, rows = split.spec, split.pattern, data.rows
    keep = not spec.refits and data.table.in_memory
    sparse = sparse_part(data.table, spec.norm, split.block, convex.matrix, convex.sparse, keep)
    name, (matrix, rule) = first_refit(REFITS, split, convex, sparse)
    if rule.norm == "columns":  # one row cannot show which columns are corrupt
        lengths = group_lengths(data.table, matrix, spec.norm.axis or 0)
        shares = rule.threshold / np.maximum(lengths, rule.threshold)
        rule = replace(rule, column_weights=np.floor(shares) if rule.rejects else shares)

    matrix = with_fixed_signs(data.oriented(matrix).scaled(units.matrix))
    basis, coordinates = np.ascontiguousarray(matrix.right.T), matrix.left * matrix.values
    splitter = RowSplitter(rule.scaled(units.matrix), basis, data.centre, data.scale)
    if rule.rejects and rule.norm == "l1" and rule.threshold > pattern.cutoff(pattern.rounding):
        ceiling = pattern.cutoff(pattern.size) * units.matrix  # noise is no larger than the data
        splitter = replace(splitter, rule=splitter.with_column_cutoffs(rows, coordinates, ceiling))
    parts = _parts(splitter, rows, coordinates, data.restored(sparse.values))
    count = parameters["n_components"]
    found = principal_components(splitter, rows, coordinates, count, parameters["center"])
    if not (parameters["scale"] or spec.psd or rule.norm == "columns"):
        warn_of_units(data.source, rows, parts[0], basis, splitter.rule.threshold)

    bound, alpha = _sparse_regularisation(sparse, units)
    bound = bound if spec.bound is None else float(parameters["sparse_bound"])
    # An elastic net takes no bound, nor does Dask; left automatic, it is chosen alike again.
    bounded = spec.block is None and not spec.absolute and spec.name != "elastic_net"
    return RobustModel(
        rank_=matrix.rank,
        components_=found.directions,
        singular_values_=matrix.values,
        refit_=name,
        convex_params_={"sparse_bound": bound} if bounded and data.table.in_memory else {},
        splitter=splitter,
        projects_cleaned=count is not None,
        n_components_=len(found.directions),
        center_=data.centre,
        scale_=data.scale,
        mean_=data.centre + found.origin * data.scale,
        sparse_bound_=bound,
        sparse_alpha_=alpha,
        low_rank_=parts[0],
        sparse_=parts[1],
        explained_variance_=found.variances,
        explained_variance_ratio_=found.ratios,
        eigengap_bound_=(
            eigengap_bound(choice.problem, convex, 1.0) * units.gradient if spec.psd else None
        ),
    )


def _parts(
    splitter: RowSplitter, rows: Any, coordinates: Array, sparse: Array | None
) -> tuple[Any, Any]:
    """L and S of the training rows. ``sparse`` is the convex fit's own S, if that is to be kept."""
    if is_dask(rows):
        return decompose_lazily(splitter, rows, coordinates)
    if sparse is None:
        return splitter.decompose(rows, coordinates)
    return splitter.expand(coordinates), sparse


def _sparse_regularisation(sparse: SparsePart, units: Units) -> tuple[float, float]:
    """The bound and the penalty on S that have this optimum, in the user's units."""
    l1, l2 = sparse.weights
    alpha = float(l1 * units.gradient + l2)
    quadratic = l2 / alpha if l2 else 0.0
    norm = (1 - quadratic) * sparse.norm + 0.5 * quadratic * sparse.squares * units.matrix
    return float(norm * units.matrix), alpha


def _unchanged(split: Split, convex: Result, sparse: SparsePart) -> tuple[LowRank, RowRule]:
    """At the optimum, each row of L solves a ridge regression on the right vectors."""
    matrix, (l1, l2), rounding = convex.matrix, sparse.weights, split.pattern.rounding
    ridge, p = convex.alpha / matrix.values, split.spec.norm.p
    if split.spec.absolute:
        threshold = ABSOLUTE_THRESHOLD * rounding
        return matrix, RowRule("l1", threshold, threshold * ridge)
    # With ‖S‖p held at its fitted value, the penalty splits into one term for each entry.
    threshold = max(l1, rounding)
    log_weight = float(np.log(threshold) - (p - 1) * np.log(sparse.norm + TINY))
    return matrix, RowRule(split.spec.name, threshold, ridge, l2=l2, p=p, log_weight=log_weight)


def _of_inliers(split: Split, convex: Result, sparse: SparsePart) -> tuple[LowRank, RowRule]:
    """Sweeps from the optimum find a local minimum, so a clearly better selected fit is kept.

    So is one of a higher rank: gross errors leak through ℓp and the elastic net, and can cost the
    optimum its rank.
    """
    spec, pattern, fit, matrix = split.spec, split.pattern, split.fit, convex.matrix
    if fit is None or fit.matrix.rank <= matrix.rank:
        # A shrunk start would set a ridge that shrinks it further. The copy is not Hermitian.
        values = matrix.values + (0.0 if spec.absolute else convex.alpha)
        anew = fit_inliers(pattern, replace(matrix, left=matrix.left.copy(), values=values))
        fit = fit if fit and fit.matrix.rank and fit.improves_on(pattern, anew) else anew
    fit = allow_for_tails(pattern, fit)
    matrix = positive_part(fit.matrix) if spec.psd else fit.matrix
    ridge = spec.samples * (pattern.noise_factor * fit.scale / matrix.values) ** 2
    name = "l1" if spec.norm.axis is None else spec.name
    return matrix, RowRule(name, fit.cutoff, ridge, rejects=True)


REFITS: dict[str | None, Refit] = {
    "inliers": Refit(lambda split, *_: split.spec.refits, _of_inliers),
    None: Refit(lambda *_: True, _unchanged),
}
