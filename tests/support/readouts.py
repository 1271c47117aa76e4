"""The true effects of a simulated device's readouts."""

import numpy as np

from qiskit_nonmarkov.results.released_names import READOUT_DEPHASING, READOUT_FLIP, READOUT_PHASE


def true_effects(backend, qubit, read):
    """The three results, for one readout of all the qubits in `read`."""
    effects = [e for k in read for e in backend._device.readout_effects[k] if e.qubit == qubit]
    kept = np.prod([1 - 2 * effect.flip for effect in effects])
    coherent = kept * np.prod([1 - 2 * effect.dephasing for effect in effects])
    phase = sum(effect.phase for effect in effects)
    return {
        READOUT_PHASE: phase,
        READOUT_DEPHASING: (1 - coherent) / 2,
        READOUT_FLIP: (1 - kept) / 2,
    }


def added_error(phase, dephasing, flip):
    """One minus the average fidelity."""
    return (2 - 2 * (1 - 2 * dephasing) * np.cos(phase) + 2 * flip) / 6
