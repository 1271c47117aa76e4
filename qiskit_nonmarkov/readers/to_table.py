"""Write a dataset as a table that `read_tables` can read back."""

import numpy as np
import pandas as pd

from qiskit_nonmarkov.data.dataset import UNMEASURED, Dataset
from qiskit_nonmarkov.data.pulse_names import scheme_name


def to_table(dataset: Dataset) -> pd.DataFrame:
    """Return a dataset's settings and counts as a table.

    Whole counts get one row for each setting and outcome. If any counts are fractional or stand for
    a parity, the table has one Pauli expectation value for each setting instead. The jobs, the
    order of the shots and the dataset's scale are not written.
    """
    counts = dataset.histogram()
    measured = dataset.bases != UNMEASURED
    bits = np.arange(counts.shape[1])[:, None] >> np.arange(len(dataset.qubits)) & 1
    read = np.flatnonzero(measured.any(axis=0))
    if dataset.parity_only.any() or np.any(counts % 1):
        rows = np.arange(len(dataset))
        shots = counts.sum(axis=1)
        signs = 1 - 2 * (bits.sum(axis=1) % 2)
        values = {"expectation": counts @ signs / shots, "shots": shots.round().clip(1).astype(int)}
    else:
        # Zero counts are written too: they let the reader keep repeated settings apart.
        rows, outcomes = np.nonzero(~measured @ bits.T == 0)
        values = {
            f"outcome_{dataset.qubits[k]}": np.where(
                measured[rows, k], bits[outcomes, k].astype(str), ""
            )
            for k in read
        }
        values["count"] = counts[rows, outcomes].astype(int)
    table = pd.DataFrame(
        {"delay_s": dataset.delays[rows]}
        | {f"prep_{qubit}": dataset.preps[rows, k] for k, qubit in enumerate(dataset.qubits)}
        | {f"basis_{dataset.qubits[k]}": dataset.bases[rows, k] for k in read}
        | values
    )
    if dataset.detunings.any():
        table = table.assign(detuning_hz=dataset.detunings[rows])
    if dataset.is_free.all():
        return table
    schemes = np.array([scheme_name(setting.pulses) or "none" for setting in dataset.settings])
    table = table.assign(decoupling=schemes[rows])
    if (dataset.pulses == dataset.pulses[:, :1]).all():
        return table
    # The column decoupling lists the qubits by position, which would be lost if the columns were
    # reordered. So each qubit gets a column too.
    own = {f"decoupling_{qubit}": dataset.pulses[rows, k] for k, qubit in enumerate(dataset.qubits)}
    return table.assign(**own)
