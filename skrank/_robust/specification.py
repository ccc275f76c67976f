"""The parameters of `RobustPCA` that shape its problem, checked and in the solver's units."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from skrank._backend.arrays import Array
from skrank._fitting.parameters import given
from skrank._fitting.run import Run
from skrank._solvers.terms.sparse_blocks import (
    L1,
    BoundedBlock,
    ChosenBlock,
    Norm,
    PenalizedBlock,
    SparseBlock,
)
from skrank._solvers.terms.sparse_norms import ChosenElasticNet, ElasticNet, GroupNorm, Lp

from .data import ScaledTable
from .patterns import EntryErrors, GroupErrors, Pattern


@dataclass(frozen=True)
class SplitSpecification:
    """For a tall table."""

    name: str  # of the sparse norm, as the user sees it
    samples: int  # the rows of X
    group_size: int  # how many entries are an error together
    norm: Norm
    bound: float | None  # on S
    penalty: float | None  # on S
    elastic: tuple[float, float] | None  # the ℓ1 and quadratic weights of a unit penalty
    absolute: bool
    entry_alpha: float
    psd: bool
    max_rank: int | None
    refits: bool

    @classmethod
    def of(cls, model: Any, run: Run, data: ScaledTable) -> "SplitSpecification":
        units, shape = run.units, data.table.shape
        name = "l1" if model.loss == "absolute" else model.sparse_norm
        norm: Norm = Lp(float(model.p)) if name == "lp" and model.p > 1 else L1()
        if name in ("rows", "columns"):
            norm = GroupNorm(int((name == "rows") != units.transposed))
        elastic = None
        if name == "elastic_net" and model.l1_ratio < 1:
            elastic = model.l1_ratio, (1 - model.l1_ratio) * units.matrix
        return cls(
            name=name,
            samples=shape[units.transposed],
            group_size=1 if norm.axis is None else shape[norm.axis],
            norm=norm,
            bound=given(model.sparse_bound, units.matrix),
            penalty=given(model.sparse_alpha, units.gradient),
            elastic=elastic,
            absolute=model.loss == "absolute",
            entry_alpha=(model.entry_alpha or 0.0) / units.gradient,
            psd=model.psd,
            max_rank=model.max_rank,
            refits=run.refits and not (model.entry_alpha and model.refit == "auto"),
        )

    def pattern(self, data: ScaledTable, run: Run) -> Pattern:
        if self.norm.axis is None:
            return EntryErrors(data.table, data.observed, run.settings.tol, run.rng)
        return GroupErrors(data.table, data.observed, run.settings.tol, self.norm.axis)

    def chosen(self, threshold: float, residual: Callable[[], Array]) -> SparseBlock:
        """The automatic penalty on S that starts to take the residual at this threshold."""
        # A penalty on the entries of L adds its own size to the residuals, which are no errors.
        threshold += self.entry_alpha * np.sqrt(self.group_size)
        if not (self.elastic and threshold):
            return ChosenBlock(self.norm, self.norm.penalty_at(threshold, residual))
        l1, l2 = self.elastic
        penalty = threshold / l1 if l1 else 1 / l2
        return ChosenElasticNet(penalty * l1, penalty * l2)

    def penalised(self, penalty: float) -> SparseBlock:
        if self.elastic and penalty:
            return ElasticNet(penalty * self.elastic[0], penalty * self.elastic[1])
        return PenalizedBlock(self.norm, penalty)

    @property
    def block(self) -> SparseBlock | None:
        """The bound or penalty on S that the user gave."""
        if self.bound is not None:
            return BoundedBlock(self.norm, self.bound)
        return None if self.penalty is None else self.penalised(self.penalty)

    @property
    def plain(self) -> bool:
        """Whether selection solves problems of this very kind."""
        return not (self.entry_alpha or self.elastic or self.norm.p > 1)


def check_problem(model: Any, shape: tuple[int, ...]) -> None:
    bounded, penalised = given(model.sparse_bound) is not None, model.sparse_alpha is not None
    if bounded and penalised:
        raise ValueError(
            "Both sparse_bound and sparse_alpha were given. They are two forms of one "
            "regularisation: set sparse_bound='auto' or sparse_alpha=None."
        )
    if model.loss == "absolute" and (bounded or penalised):
        raise ValueError(
            "loss='absolute' has no sparse block to regularise. Leave out sparse_bound and "
            "sparse_alpha, or use loss='squared'."
        )
    if model.sparse_norm == "elastic_net" and bounded:
        raise ValueError(
            "sparse_norm='elastic_net' is a penalty only: give sparse_alpha, not sparse_bound."
        )
    if model.psd and shape[0] != shape[1]:
        raise ValueError(
            f"psd=True needs a square matrix, and X has shape {shape}. Pass a covariance or "
            "kernel matrix, or set psd=False."
        )
    for name in ("center", "scale"):
        if model.psd and getattr(model, name):
            raise ValueError(f"{name}=True would break the symmetry of psd=True. Turn one off.")
    if (model.n_components or 0) > min(shape):
        raise ValueError(
            f"n_components={model.n_components} is more than X can have, with n_samples={shape[0]} "
            f"and n_features={shape[1]}. Ask for at most {min(shape)}."
        )


def check_separable(model: Any, shape: tuple[int, ...]) -> None:
    """Refuse what is not a smooth sum over blocks of the longer side, as a Dask fit must be."""
    across = "rows" if shape[0] < shape[1] else "columns"
    norm = model.sparse_norm
    for refused, what, remedy in (
        (model.loss == "absolute", "loss='absolute'", "Use loss='squared'"),
        (model.entry_alpha, "entry_alpha", "Leave it out"),
        (model.psd, "psd=True", "Set psd=False"),
        (norm == "lp" and model.p > 1, "sparse_norm='lp'", "Use 'l1'"),
        (norm == across, f"sparse_norm={norm!r} with shape {shape}", "Use 'l1'"),
        (given(model.sparse_bound) is not None, "A numeric sparse_bound", "Give sparse_alpha"),
        (model.solver not in ("auto", "factored"), f"solver={model.solver!r}", "Use 'auto'"),
    ):
        if refused:
            raise ValueError(
                f"{what} cannot be fitted by blocks, and X is a Dask collection. {remedy}, or "
                "pass X.compute()."
            )
