"""
A quantum state from Pauli measurements
=======================================

Each of the 255 Pauli observables of four qubits is measured 100 times. Inverting the means gives
a matrix with negative eigenvalues, which is no state. A fit over the positive semidefinite matrices
of trace 1 is a state, and is much closer. ``refit=True`` ends that fit on the binomial likelihood;
without it, a numeric bound gives the plain convex optimum, which is less accurate for a pure state.
"""

from functools import reduce
from itertools import product

import matplotlib.pyplot as plt
import numpy as np

from skrank import HuberMatrixSensing

qubit = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
paulis = np.array([reduce(np.kron, word) for word in product(qubit, repeat=4)])[1:]
ghz = np.zeros((16, 16))
ghz[::15, ::15] = 0.5

chances = (1 + np.tensordot(paulis, ghz).real) / 2
means = 2 * np.random.default_rng(0).binomial(100, chances) / 100 - 1

model = HuberMatrixSensing(
    measurement="linear", psd=True, fixed_trace=True, trace_bound=1, refit=True
)
estimates = {
    "Linear inversion": (np.eye(16) + np.tensordot(means, paulis, 1)) / 16,
    "HuberMatrixSensing": model.fit(paulis, means).matrix_,
}

figure, axes = plt.subplots(1, 3, figsize=(10, 3.3), layout="constrained")
for ax, (name, state) in zip(axes, estimates.items(), strict=False):
    ax.imshow(abs(state), vmin=0, vmax=0.2)
    ax.set_title(f"{name}\nerror {np.linalg.norm(state - ghz):.2f}")
    ax.set_axis_off()
    axes[2].plot(np.linalg.eigvalsh(state)[::-1], "o-", label=name)
axes[2].set_title("Eigenvalues")
axes[2].legend()
plt.show()
