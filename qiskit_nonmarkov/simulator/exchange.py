"""The idle evolution of sites that also exchange energy, from their whole Lindbladian."""

from functools import reduce

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from qiskit_nonmarkov.simulator.device import Device

MAX_SITES = 8

_LOWERING = sparse.csr_array([[0, 1.0], [0, 0]])


class ExchangeEvolution:
    """The idle channel of `sites`, with `offsets` added to their frequencies.

    Bit k of a matrix index belongs to ``sites[k]``. The Lindbladian falls into blocks, and only
    those that a state occupies are diagonalised.
    """

    def __init__(self, device: Device, sites: tuple[int, ...], offsets: tuple[float, ...]) -> None:
        self._generator = _lindbladian(device, sites, offsets)
        self._block_of = connected_components(abs(self._generator), directed=False)[1]
        self._solved: dict[int, tuple[np.ndarray, ...]] = {}

    def apply(self, state: np.ndarray, duration: float) -> np.ndarray:
        """The density matrix after `duration`."""
        flat = state.flatten()
        for block in np.unique(self._block_of[flat != 0]).tolist():
            if block not in self._solved:
                members = np.flatnonzero(self._block_of == block)
                rates, modes = np.linalg.eig(self._generator[members][:, members].toarray())
                self._solved[block] = members, rates, modes, np.linalg.inv(modes)
            members, rates, modes, inverse = self._solved[block]
            flat[members] = modes @ (np.exp(rates * duration) * (inverse @ flat[members]))
        return flat.reshape(state.shape)


def _lindbladian(
    device: Device, sites: tuple[int, ...], offsets: tuple[float, ...]
) -> sparse.csr_array:
    lower = {
        site: reduce(
            sparse.kron, [_LOWERING if s == site else sparse.eye_array(2) for s in sites[::-1]]
        ).tocsr()
        for site in sites
    }
    number = {site: matrix.T @ matrix for site, matrix in lower.items()}
    identity = sparse.eye_array(2 ** len(sites))
    hamiltonian, jumps = 0 * identity, []
    for site, offset in zip(sites, offsets, strict=True):
        hamiltonian += (device.frequency[site] + offset) * number[site]
        for other in sites:
            hamiltonian += device.couplings[site].get(other, 0) * number[site] @ number[other]
            hamiltonian += device.exchange[site].get(other, 0) * lower[site].T @ lower[other]
        up = device.relaxation[site] * device.thermal[site]
        jumps += [
            np.sqrt(device.relaxation[site] - up) * lower[site],
            np.sqrt(up) * lower[site].T,
            np.sqrt(2 * device.dephasing[site]) * number[site],
        ]
    drift = -1j * hamiltonian - sum(jump.T @ jump for jump in jumps) / 2
    generator = sparse.kron(drift, identity) + sparse.kron(identity, drift.conj())
    generator = (generator + sum(sparse.kron(jump, jump) for jump in jumps)).tocsr()
    generator.eliminate_zeros()
    return generator
