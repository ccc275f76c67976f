"""Four qubits from their Pauli expectations, beside maximum likelihood.

Usage: python -m benchmarks sensing.states
"""

from functools import reduce
from itertools import product

import numpy as np

from benchmarks import harness
from skrank import HuberMatrixSensing

SIDE, SEEDS = 16, range(5)
ONE_QUBIT = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
PAULIS = np.array([reduce(np.kron, word) for word in product(ONE_QUBIT, repeat=4)])[1:]
ROWS = PAULIS.reshape(len(PAULIS), -1)


def expectations(state):
    return (ROWS.conj() @ state.ravel()).real


def random_state(rank, rng):
    factor = rng.standard_normal((SIDE, rank, 2)) @ [1, 1j]
    return factor @ factor.conj().T / np.vdot(factor, factor).real


def states(rng):
    ghz = np.zeros((SIDE, SIDE))
    ghz[::15, ::15] = 0.5
    yield "GHZ", ghz
    yield "GHZ, 20% depolarised", 0.8 * ghz + 0.2 * np.eye(SIDE) / SIDE
    for rank in (1, 3, 16):
        yield f"random, rank {rank}", random_state(rank, rng)


def maximum_likelihood(y):
    """Hradil's fixed-point iteration, for the binomial outcomes of each observable."""
    state = np.eye(SIDE) / SIDE
    for _ in range(3000):
        means = np.clip(expectations(state), 1e-12 - 1, 1 - 1e-12)
        up, down = (1 + y) / (1 + means), (1 - y) / (1 - means)
        step = np.sum(up + down) * np.eye(SIDE) + ((up - down) @ ROWS).reshape(SIDE, SIDE)
        state = step @ state @ step
        state /= state.trace()
    return state


def rows():
    for shots in (100, 1000):
        errors = {}
        for seed in SEEDS:
            rng = np.random.default_rng(seed)
            for name, state in states(rng):
                y = (
                    2 * rng.binomial(shots, np.clip((1 + expectations(state)) / 2, 0, 1)) / shots
                    - 1
                )
                model = HuberMatrixSensing(
                    measurement="linear", psd=True, fixed_trace=True, trace_bound=1
                )
                found = [maximum_likelihood(y)]
                for refit, weights in (
                    (False, None),
                    (False, 1 / (1 - y**2 + 1 / shots)),
                    (True, None),
                ):
                    found.append(model.set_params(refit=refit).fit(PAULIS, y, weights).matrix_)
                errors.setdefault(name, []).append(np.linalg.norm(found - state, axis=(1, 2)))
        for name, runs in errors.items():
            best, *ours = np.mean(runs, axis=0)
            yield name, shots, best, *(ours / best)


if __name__ == "__main__":
    header = ["state", "shots", "error of maximum likelihood", "ours over that"]
    harness.print_table([*header, "with weights", "with refit=True"], rows())
