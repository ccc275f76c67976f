"""The parameters of `RobustPCA` that shape its problem, checked and in the solver's units."""

from dataclasses import dataclass
from typing import Any

from skrank._data.units import Units
from skrank._fitting.parameters import given
from skrank._solvers.terms.sparse_blocks import L1, BoundedBlock, Norm, PenalizedBlock, SparseBlock
from skrank._solvers.terms.sparse_norms import ElasticNet, GroupNorm, Lp


@dataclass(frozen=True)
class Specification:
    """For a tall table."""

    name: str  # of the sparse norm, as the user sees it
    flipped: bool  # the table is the transpose of X
    norm: Norm
    bound: float | None  # on S
    penalty: float | None  # on S
    elastic: tuple[float, float] | None  # the ℓ1 and quadratic weights of a unit penalty
    absolute: bool
    entry_alpha: float
    psd: bool
    max_rank: int | None

    @classmethod
    def of(cls, model: Any, units: Units, flipped: bool) -> "Specification":
        name = "l1" if model.loss == "absolute" else model.sparse_norm
        norm: Norm = Lp(float(model.p)) if name == "lp" and model.p > 1 else L1()
        if name in ("rows", "columns"):
            norm = GroupNorm(int((name == "rows") != flipped))
        elastic = None
        if name == "elastic_net" and model.l1_ratio < 1:
            elastic = model.l1_ratio, (1 - model.l1_ratio) * units.matrix
        return cls(
            name=name,
            flipped=flipped,
            norm=norm,
            bound=given(model.sparse_bound, units.matrix),
            penalty=given(model.sparse_alpha, units.gradient),
            elastic=elastic,
            absolute=model.loss == "absolute",
            entry_alpha=(model.entry_alpha or 0.0) / units.gradient,
            psd=model.psd,
            max_rank=model.max_rank,
        )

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
        """Whether the automatic path solves problems of this very kind."""
        return not (self.entry_alpha or self.elastic or isinstance(self.norm, Lp))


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
    if model.psd and model.center:
        raise ValueError("center=True would break the symmetry of psd=True. Turn one off.")


def check_separable(model: Any, shape: tuple[int, ...]) -> None:
    """Refuse what is not a smooth sum over blocks of the longer side, as a Dask fit must be."""
    across = "rows" if shape[0] < shape[1] else "columns"
    norm, bounded = model.sparse_norm, given(model.trace_bound) is not None
    for refused, what, remedy in (
        (model.loss == "absolute", "loss='absolute'", "Use loss='squared'"),
        (model.entry_alpha, "entry_alpha", "Leave it out"),
        (model.psd, "psd=True", "Set psd=False"),
        (norm == "lp" and model.p > 1, "sparse_norm='lp'", "Use 'l1'"),
        (norm == across, f"sparse_norm={norm!r} with shape {shape}", "Use 'l1'"),
        (given(model.sparse_bound) is not None, "A numeric sparse_bound", "Give sparse_alpha"),
        (bounded and model.sparse_alpha is None, "A trace_bound alone", "Give sparse_alpha too"),
        (model.solver not in ("auto", "factored"), f"solver={model.solver!r}", "Use 'auto'"),
    ):
        if refused:
            raise ValueError(
                f"{what} cannot be fitted by blocks, and X is a Dask collection. {remedy}, or "
                "pass X.compute()."
            )
