"""The statistical model that an estimator's parameters specify, in the user's units."""

from dataclasses import dataclass

from skrank._fitting.parameters import given
from skrank._fitting.run import Run

from .layout import Layout

INTENSITY_LOSSES = ("poisson", "amplitude")


@dataclass(frozen=True, eq=False)
class Specification:
    """Where a field is "auto" or None, the data decide."""

    loss: str
    threshold: float | None
    intercept: bool | None
    scale: bool | str
    rank_one: bool = False
    signal_rank: int | None = 1  # 2 for a complex signal behind a real X
    outlier_bound: float | None = None
    sparse_bound: float | None = None
    nonnegative: bool = False
    fixed_trace: bool = False

    @classmethod
    def of(cls, run: Run, layout: Layout, real_design: bool) -> "Specification":
        """From the parameters of either regressor, once they are known to go together."""
        parameters, automatic = run.parameters, run.regularizer is None
        loss, intercept, scale = (parameters[name] for name in ("loss", "fit_intercept", "scale"))
        # Beside a number, or a matrix in the user's own coordinates, nothing else is chosen.
        in_own_terms = parameters.get("sparse_bound") or not isinstance(parameters["init"], str)
        if loss == "auto" and not (automatic and parameters["outlier_bound"] is None):
            loss = "squared"
        if intercept == "auto":
            intercept = None if automatic and layout.kind != "outputs" else automatic
        if scale == "auto" and (in_own_terms or not automatic):
            scale = False
        kind = parameters.get("signal_type")
        ranks = {"complex": 2, "auto": None if automatic else 1} if real_design else {}
        specification = cls(
            loss,
            given(parameters["huber_threshold"]) if loss in ("huber", "auto") else None,
            intercept if intercept is None else bool(intercept),
            scale if isinstance(scale, str) else bool(scale),
            rank_one=kind is not None,
            signal_rank=ranks.get(str(kind), 1),
            outlier_bound=parameters.get("outlier_bound"),
            sparse_bound=parameters.get("sparse_bound"),
            nonnegative=kind == "nonnegative",
            fixed_trace=parameters.get("fixed_trace", False),
        )
        specification._check(layout, given(parameters["trace_bound"]))
        return specification

    def _check(self, layout: Layout, trace_bound: float | None) -> None:
        if not self.on_residuals and (layout.kind != "quadratic" or self.bound is not None):
            raise ValueError(
                f"loss={self.loss!r} needs measurement='quadratic' and no outlier_bound, since it "
                "takes no negative intensity. Use loss='squared' or 'huber'."
            )
        if self.sparse_bound is not None and not layout.linear:
            raise ValueError(
                f"sparse_bound needs measurement='linear', not {layout.kind!r}. For gross "
                "errors in y, use loss='huber'."
            )
        if self.fixed_trace and not (layout.hermitian and trace_bound):
            raise ValueError(
                "fixed_trace=True needs a number above 0 as trace_bound, and psd=True or "
                "measurement='quadratic'."
            )

    @property
    def robust(self) -> bool:
        return self.loss in ("huber", "absolute") or bool(self.outlier_bound)

    @property
    def adaptive(self) -> bool:
        """Whether the refit follows the noise law that the data show."""
        return self.robust or self.loss == "auto"

    @property
    def on_residuals(self) -> bool:
        return self.loss not in INTENSITY_LOSSES

    @property
    def bound(self) -> float | None:
        return self.sparse_bound if self.outlier_bound is None else self.outlier_bound

    def check_targets(self, least: float) -> None:
        if least < 0 and not self.on_residuals:
            raise ValueError(
                f"y has negative values, down to {least:.3g}, but loss={self.loss!r} needs counts "
                "or intensities. If a background was subtracted, pass the raw counts with "
                "fit_intercept=True. Otherwise use loss='squared'."
            )
