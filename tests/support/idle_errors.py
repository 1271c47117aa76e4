"""The true error of an idle on a simulated device, from circuits without errors of their own."""

from itertools import product

import numpy as np
import pandas as pd

from qiskit_nonmarkov.backend.listing import Listing, colour_classes
from qiskit_nonmarkov.data.dataset import Dataset, Setting
from qiskit_nonmarkov.experiments.circuits import placed_circuits

PERFECT = {"readout_error": 0, "readout_crosstalk": None, "preparation_error": 0}
PERFECT |= {"listed_operations": False, "gate_duration": 0.0}
PROBES = [*product(("Xp", "Yp"), "XY"), ("Zp", "Z"), ("Zm", "Z")]


def true_idle_errors(device_with, time, shots=20_000, train=None):
    """By qubit, once the mean phase is corrected. The neighbours are in |+⟩.

    Under a train they rest in |0⟩ instead, which stands for pulses that cancel their ZZ.
    """
    backend, errors = device_with(**PERFECT), {}
    qubits = range(backend.num_qubits)
    for own in map(set, colour_classes(qubits, Listing.of(backend).f_zz)):
        settings = [
            Setting(
                time,
                tuple(prep if qubit in own else "Zp" if train else "Xp" for qubit in qubits),
                "".join(basis if qubit in own else "Z" for qubit in qubits),
                tuple(train if qubit in own else "free" for qubit in qubits) if train else (),
            )
            for prep, basis in PROBES
        ]
        circuits = placed_circuits("truth", settings, qubits, backend)
        counts = backend.run(circuits, shots=shots, job_duration=60).result().get_counts()
        dataset = Dataset.from_counts(qubits, settings, counts)
        for qubit in own:
            xx, xy, yx, yy, zero, one = dataset.histogram([qubit]) @ [1, -1] / shots
            errors[qubit] = 0.5 - (np.hypot(xx + yy, xy - yx) + (zero - one) / 2) / 6
    return pd.Series(errors).sort_index()
