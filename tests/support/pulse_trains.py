"""Real trains of pulses: a fit to the short ones, and its prediction of the long ones."""

import numpy as np
import pandas as pd

from qiskit_nonmarkov.data.dataset import Dataset, Setting
from qiskit_nonmarkov.inference.core.findings import Context
from qiskit_nonmarkov.inference.model.expectation import predict
from qiskit_nonmarkov.inference.model.observations import Observations
from qiskit_nonmarkov.inference.vetting import vetted_fit


def dataset_of_trains(table):
    """`p1` is the chance to find the prepared state again."""
    settings, counts = [], []
    for own in table.itertuples():
        pulses = (f"cpmg{own.pulses}",) if own.pulses else ()
        settings.append(Setting(own.delay_us * 1e-6, ("Xp",), "X", pulses))
        kept = round(own.p1 * own.shots)
        counts.append({"0": kept, "1": own.shots - kept})
    return Dataset.from_counts([0], settings, counts)


def prediction_error(path, most_pulses=4):
    """The fit, and the RMS error of the chance that it predicts for the longer trains."""
    table = pd.read_csv(path)
    fit, _ = vetted_fit(dataset_of_trains(table[table.pulses <= most_pulses]), Context())
    longer = Observations.of(dataset_of_trains(table[table.pulses > most_pulses]), fit.duration)
    return fit, float(np.sqrt(np.mean((predict(fit.model, longer) - longer.cells.mean) ** 2)) / 2)
