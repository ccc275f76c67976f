"""The parameters of `RobustPCA` that shape its problem, checked and in the solver's units."""

from collections.abc import Callable
from dataclasses import dataclass
from types import SimpleNamespace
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


@dataclass(frozen=True)
class SplitSpecification:
    """For a tall table."""

    name: str  # of the sparse norm, as the user sees it
    group_size: int  # how many entries are an error together
    norm: Norm
    bound: float | None  # on S
    penalty: float | None  # on S
    elastic: tuple[float, float] | None  # the ℓ1 and quadratic weights of a unit penalty
    absolute: bool
    entry_alpha: float
    psd: bool
    refits: bool

    @classmethod
    def of(cls, run: Run, shape: tuple[int, int]) -> "SplitSpecification":
        model = SimpleNamespace(**run.parameters)
        units = run.units
        name = "l1" if model.loss == "absolute" else model.sparse_norm
        norm: Norm = Lp(float(model.p)) if name == "lp" and model.p > 1 else L1()
        if name in ("rows", "columns"):
            norm = GroupNorm(int((name == "rows") != units.transposed))
        elastic = None
        if name == "elastic_net" and model.l1_ratio < 1:
            elastic = model.l1_ratio, (1 - model.l1_ratio) * units.matrix
        obeys = states_sparse(run.parameters) or model.entry_alpha  # a refit would undo these
        return cls(
            name=name,
            group_size=1 if norm.axis is None else shape[norm.axis],
            norm=norm,
            bound=given(model.sparse_bound, units.matrix),
            penalty=given(model.sparse_alpha, units.gradient),
            elastic=elastic,
            absolute=model.loss == "absolute",
            entry_alpha=(model.entry_alpha or 0.0) / units.gradient,
            psd=model.psd,
            refits=run.refits and not (model.refit == "auto" and obeys and not model.rank),
        )

    def chosen(self, threshold: float, residual: Callable[[], Array]) -> SparseBlock:
        """The automatic penalty on S that starts to take the residual at this threshold."""
        # A penalty on the entries of L adds its own size to the residuals, which are no errors.
        threshold += self.entry_alpha * np.sqrt(self.group_size)
        if not (self.elastic and threshold):
            return ChosenBlock(self.norm, self.norm.penalty_at(threshold, residual))
        l1, l2 = self.elastic
        penalty = threshold / l1 if l1 else 1 / l2
        return ChosenElasticNet(penalty * l1, penalty * l2)

    @property
    def block(self) -> SparseBlock | None:
        """The bound or penalty on S that the user gave."""
        if self.bound is not None:
            return BoundedBlock(self.norm, self.bound)
        if self.elastic and self.penalty:
            return ElasticNet(self.penalty * self.elastic[0], self.penalty * self.elastic[1])
        return None if self.penalty is None else PenalizedBlock(self.norm, self.penalty)

    @property
    def plain(self) -> bool:
        """Whether selection solves problems of this very kind."""
        return not (self.entry_alpha or self.elastic or self.norm.p > 1)


def states_sparse(parameters: dict[str, Any]) -> bool:
    """Whether a number bounds or penalises S."""
    return given(parameters["sparse_bound"]) is not None or parameters["sparse_alpha"] is not None
