"""The statistical model that an estimator's parameters specify, in the user's units."""

from dataclasses import dataclass

from skrank._fitting.parameters import given
from skrank._fitting.run import Run

from .layout import Layout

INTENSITY_LOSSES = ("poisson", "amplitude")


@dataclass(frozen=True, eq=False)
class Specification:
    loss: str
    threshold: float | None
    intercept: bool
    rank_one: bool = False
    outlier_bound: float | None = None
    sparse_bound: float | None = None
    nonnegative: bool = False
    fixed_trace: bool = False

    @classmethod
    def of(cls, run: Run, layout: Layout) -> "Specification":
        """From the parameters of either regressor, once they are known to go together."""
        parameters = run.parameters
        specification = cls(
            parameters["loss"],
            given(parameters["huber_threshold"]) if parameters["loss"] == "huber" else None,
            parameters["fit_intercept"],
            rank_one="signal_type" in parameters,
            outlier_bound=parameters.get("outlier_bound"),
            sparse_bound=parameters.get("sparse_bound"),
            nonnegative=parameters.get("signal_type") == "nonnegative",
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
