"""What an estimator's parameters ask of a fit, in the user's units."""

from dataclasses import dataclass

from skrank._backend.arrays import Array

INTENSITY_LOSSES = ("poisson", "amplitude")


@dataclass(frozen=True, eq=False)
class Request:
    loss: str
    threshold: float | None
    intercept: bool
    rank_one: bool = False
    outlier_bound: float | None = None
    sparse_bound: float | None = None
    nonnegative: bool = False
    fixed_trace: bool = False
    signal: Array | None = None  # a guess to start from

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
