"""Independent solutions that the package is held against. None uses the package's code."""

import cvxpy
import numpy as np
import qutip
from qiskit.quantum_info import Pauli

PAULIS = [Pauli(label).to_matrix() for label in "IXYZ"]


def bloch_state(vector):
    return (PAULIS[0] + np.tensordot(vector, PAULIS[1:], 1)) / 2


def mesolve(times, states, *, omega_0, couplings, gamma_down, gamma_phi):
    """The paper's Lindblad equation, in microseconds, from a product of Bloch vectors."""
    size = len(states)

    def on(qubit, operator):
        return qutip.tensor([operator if k == qubit else qutip.qeye(2) for k in range(size)])

    z = [on(k, qutip.sigmaz()) for k in range(size)]
    hamiltonian = -omega_0 / 2 * z[0]
    for k, coupling in enumerate(couplings, 1):
        hamiltonian += coupling / 2 * z[0] * z[k]
    jumps = [np.sqrt(rate) * on(k, qutip.destroy(2)) for k, rate in enumerate(gamma_down)]
    jumps += [np.sqrt(rate) * z[k] for k, rate in enumerate(gamma_phi)]
    start = qutip.tensor([qutip.Qobj(bloch_state(vector)) for vector in states])
    options = {"atol": 1e-13, "rtol": 1e-12, "nsteps": 10**6, "method": "vern9"}
    return qutip.mesolve(hamiltonian, start, times, jumps, options=options).states


def joint_distribution(state, axis, readout_error):
    """P[main, spectator 1, ...] with the main qubit read along `axis` and the others in Z."""
    size = len(state.dims[0])
    chances = np.zeros([2] * size)
    for outcome in np.ndindex(chances.shape):
        effects = []
        for k, bit in enumerate(outcome):
            pauli = PAULIS["IXYZ".index(axis if k == 0 else "Z")]
            up, down = readout_error[k]
            reads_one = up * (PAULIS[0] + pauli) / 2 + (1 - down) * (PAULIS[0] - pauli) / 2
            effects.append(qutip.Qobj(reads_one if bit else PAULIS[0] - reads_one))
        chances[outcome] = qutip.expect(qutip.tensor(effects), state).real
    return chances


def cvxpy_choi(outputs, inputs):
    """The paper's constrained least squares, for Bloch vectors of shape (3, inputs)."""
    choi, misses = cvxpy.Variable((4, 4), hermitian=True), []
    for vector, measured in zip(inputs, outputs.T, strict=True):
        for pauli, mean in zip(PAULIS[1:], measured, strict=True):
            for sign in (1, -1):
                effect = np.kron(bloch_state(vector).T, (PAULIS[0] + sign * pauli) / 2)
                misses.append(cvxpy.real(cvxpy.trace(choi @ effect)) - (1 + sign * mean) / 2)
    constraints = [choi >> 0, cvxpy.partial_trace(choi, [2, 2], 1) == np.eye(2)]
    problem = cvxpy.Problem(cvxpy.Minimize(cvxpy.sum_squares(cvxpy.hstack(misses))), constraints)
    problem.solve(solver=cvxpy.SCS, eps=1e-11, max_iters=200_000)
    return choi.value


def integrate_memory_equation(eigenvalue, kernel, times):
    """dξ/dt = λξ + ∫kξ on an even grid, by the trapezoid rule on three grids and extrapolation."""

    def solve(refinement):
        grid = np.linspace(0, times[-1], (len(times) - 1) * refinement + 1)
        step, values = grid[1], kernel(grid)
        mode, slope = np.ones(len(grid), dtype=complex), eigenvalue
        for n in range(1, len(grid)):
            known = step * (values[1:n] @ mode[n - 1 : 0 : -1] + values[n] / 2)
            own = eigenvalue + step * values[0] / 2
            mode[n] = (mode[n - 1] + step / 2 * (slope + known)) / (1 - step / 2 * own)
            slope = own * mode[n] + known
        return mode[::refinement]

    coarse, medium, fine = solve(20), solve(40), solve(80)
    return (64 * fine - 20 * medium + coarse) / 45
