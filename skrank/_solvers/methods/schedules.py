"""The step sizes under which Garber, Kaplan and Sabach prove their rates.

They concern the block that takes the conditional-gradient step. α and β are the loss's strong
convexity and smoothness, and t counts from 1.
"""

from dataclasses import dataclass

import numpy as np

from skrank._solvers.terms.sparse_blocks import Geometry


@dataclass(frozen=True)
class ProvenSchedule:
    geometry: Geometry
    convexity: float  # α
    excess: float  # at least the starting objective less the optimum

    def __call__(self, t: int, beta: float) -> float:
        """The step of Theorem 6, 5 or 4: the first whose conditions hold."""
        alpha, geometry = min(self.convexity, beta), self.geometry
        if geometry.penalty_convexity:
            return min(alpha, geometry.penalty_convexity) / (2 * beta)
        if geometry.strongly_convex_set:
            return 3 / (t - 1 + 6 * beta / alpha)
        floor = alpha * geometry.diameter**2 / 2
        shrinkage = np.log(max(self.excess / floor, 1.0)) if floor else 0.0
        constant_steps = np.ceil(2 * beta / alpha * shrinkage)
        return float(2 / (max(t - constant_steps, 0) + 4 * beta / alpha))
