"""Joint ZZ evolution and relaxation of a density matrix, without Trotter error.

Take an element ρ[a, b]. A site on which a and b differ carries a coherence, and stays as it is. A
site on which they agree carries a population: it can switch, and while excited it shifts the
frequency of the coherences on its neighbours. Given the coherences, the populations do not feel
each other, so the Lindbladian is a sum of commuting 2×2 blocks, each exponentiated numerically.
"""

import numpy as np
from scipy.linalg import expm

from qiskit_nonmarkov.simulator.device import Device


class IdleEvolution:
    """The idle channel of a set of sites whose other neighbours rest in the ground state.

    Bit k of a matrix index belongs to ``qubits[k]``.
    """

    def __init__(self, device: Device, qubits: tuple[int, ...]) -> None:
        chosen = list(qubits)
        self.excited = np.arange(2 ** len(qubits)) >> np.arange(len(qubits))[:, None] & 1
        # +1 or −1 where the element is a coherence of that qubit, 0 where it is a population.
        self.order = (self.excited[:, :, None] - self.excited[:, None, :]).astype(np.int8)
        coherent = self.order != 0
        both_excited = (self.excited[:, :, None] & self.excited[:, None, :]).astype(bool)
        shifts = 2 * np.array([[device.couplings[a].get(b, 0.0) for b in qubits] for a in qubits])
        energies = device.frequency[chosen] @ self.excited + np.einsum(
            "ia,ij,ja->a", self.excited, shifts / 2, self.excited
        )
        damping = (device.relaxation / 2 + device.dephasing)[chosen]
        self._rates = -1j * np.subtract.outer(energies, energies) - np.tensordot(
            damping, coherent, 1
        )
        self._blocks = []
        for k, qubit in enumerate(qubits):
            rows, columns = np.nonzero(both_excited[k])
            shift = shifts[k] @ self.order[:, rows, columns]
            self._rates[rows, columns] += 1j * shift
            distinct, which = np.unique(shift, return_inverse=True)
            generators = np.zeros((len(distinct), 2, 2), dtype=complex)
            up = device.relaxation[qubit] * device.thermal[qubit]
            down = device.relaxation[qubit] - up
            generators += [[-up, down], [up, -down]]
            generators[:, 1, 1] -= 1j * distinct
            lowered = rows ^ 1 << k, columns ^ 1 << k
            self._blocks.append(((rows, columns), lowered, generators, which))

    def apply(self, state: np.ndarray, duration: float, offsets: np.ndarray) -> np.ndarray:
        """The state after `duration`, with `offsets` in rad/s added to the qubits' frequencies."""
        energies = offsets @ self.excited
        state = state * np.exp(
            duration * (self._rates - 1j * np.subtract.outer(energies, energies))
        )
        for upper, lower, generators, which in self._blocks:
            propagators = expm(generators * duration)[which]
            before = np.array([state[lower], state[upper]])
            state[lower], state[upper] = np.einsum("nij,jn->in", propagators, before)
        return state
