"""The counts of a batch's experiments, shared so that a shot serves every analysis it can."""

from collections.abc import Sequence
from weakref import WeakKeyDictionary

import numpy as np
from qiskit_experiments.framework import ExperimentData

from qiskit_nonmarkov.data.dataset import Dataset
from qiskit_nonmarkov.inference.core.findings import Context
from qiskit_nonmarkov.inference.drift.steadiness import Steadiness, steadiness
from qiskit_nonmarkov.runs.counts import collect_dataset

_POLES = ("Zp", "Zm")

# The framework hands a child analysis nothing but its ExperimentData, so that is the key.
_shared: WeakKeyDictionary[ExperimentData, tuple["Pool", Dataset]] = WeakKeyDictionary()


class Pool:
    """The datasets of experiments on the same main qubit. The first has all the qubits."""

    def __init__(self, parts: Sequence[Dataset]) -> None:
        self.qubits = parts[0].qubits
        self._is_alone = len(parts) == 1
        self._dataset = Dataset.concatenate([part.widened(self.qubits) for part in parts])
        self._steadiness: Steadiness | None = None
        self._reporter = ""

    def steadiness(self, context: Context) -> Steadiness:
        """One test for drift over the whole run."""
        if self._steadiness is None:
            self._steadiness = steadiness(self._dataset, context, range(len(self.qubits)))
        return self._steadiness

    def reports(self, data: ExperimentData) -> bool:
        """Whether this is the first experiment to ask."""
        self._reporter = self._reporter or data.experiment_id
        return self._reporter == data.experiment_id

    def for_experiment(self, child_counts: Dataset, context: Context) -> Dataset:
        """The calibrations, and the rows with the spectators prepared as in the child's sweep."""
        # The order of the shots has served its purpose, and every selection would copy it.
        pooled = self.steadiness(context).dataset.unordered()
        if self._is_alone:
            return pooled
        swept = {
            s.prep[1:]
            for s in child_counts.widened(pooled.qubits).settings
            if s.prep[0] not in _POLES
        }
        is_swept = np.array([setting.prep[1:] in swept for setting in pooled.settings])
        calibrates = np.isin(pooled.preps, _POLES).all(axis=1) & (pooled.bases[:, 0] == "Z")
        chosen = pooled.select(is_swept | calibrates)
        return (
            chosen
            if child_counts.qubits == pooled.qubits
            else chosen.marginal(range(len(child_counts.qubits)))
        )


def share(children: Sequence[ExperimentData], parts: Sequence[Dataset]) -> None:
    """Let the analyses of these children see each other's counts."""
    pool = Pool(parts)
    _shared.update({child: (pool, part) for child, part in zip(children, parts, strict=True)})


def pool_of(data: ExperimentData, child_counts: Dataset) -> Pool:
    """The pool that a run is part of; by default, that of its own counts."""
    return _shared[data][0] if data in _shared else Pool([child_counts])


def dataset_of_child(data: ExperimentData) -> Dataset:
    """A run's counts, which are not read again if its batch has just shared them."""
    return _shared[data][1] if data in _shared else collect_dataset(data)
