"""Share the counts of a batch's experiments, so that a shot serves every analysis that can use it.

Qiskit gives the analysis of each experiment in a batch, a *child*, only that experiment's counts.
So the batch's analysis calls `share` first, and each child then finds all counts with `pool_of`.
"""

from collections.abc import Sequence
from weakref import WeakKeyDictionary

import numpy as np
from qiskit_experiments.framework import ExperimentData

from qiskit_nonmarkov.data.dataset import Dataset
from qiskit_nonmarkov.inference.core.findings import Context
from qiskit_nonmarkov.inference.drift.steadiness import Steadiness, steadiness
from qiskit_nonmarkov.runs.counts import collect_dataset

_POLES = ("Zp", "Zm")

# Each child's pool and own counts. Qiskit hands a child analysis nothing but its ExperimentData, so
# that is the key.
_shared: WeakKeyDictionary[ExperimentData, tuple["Pool", Dataset]] = WeakKeyDictionary()


class Pool:
    """The joined counts of experiments on the same main qubit.

    Args:
        parts: The dataset of each experiment. The first must have all the qubits, and the qubits of
            any other must be the first few of those.
    """

    def __init__(self, parts: Sequence[Dataset]) -> None:
        self.qubits = parts[0].qubits
        self._is_alone = len(parts) == 1
        self._dataset = Dataset.concatenate([part.widened(self.qubits) for part in parts])
        self._steadiness: Steadiness | None = None
        self._reporter = ""

    def steadiness(self, context: Context) -> Steadiness:
        """Return the test for drift over all the counts. It runs once, with the first `context`."""
        if self._steadiness is None:
            self._steadiness = steadiness(self._dataset, context, range(len(self.qubits)))
        return self._steadiness

    def reports(self, data: ExperimentData) -> bool:
        """Return whether the child `data` is to report the drift test: only the first to ask is."""
        self._reporter = self._reporter or data.experiment_id
        return self._reporter == data.experiment_id

    def for_experiment(self, child_counts: Dataset, context: Context) -> Dataset:
        """Select the pooled circuits that one experiment's analysis should see.

        Other states of the spectators give the main qubit another evolution. So a child gets the
        circuits whose spectators are prepared as in its own sweeps. It also gets the calibrations:
        the circuits that prepare all qubits in |0⟩ or |1⟩ and read the main qubit in Z.

        Args:
            child_counts: The experiment's own counts.
            context: The options for the drift test.

        Returns:
            Those circuits on the child's qubits, as the drift test has left them: with jumps
            allowed for or cut out. A pool of one experiment returns all its circuits.
        """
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
    """Put the children's datasets, `parts`, into one pool that each child's analysis can find."""
    pool = Pool(parts)
    _shared.update({child: (pool, part) for child, part in zip(children, parts, strict=True)})


def pool_of(data: ExperimentData, child_counts: Dataset) -> Pool:
    """Return the pool that a run is part of, or else a new pool of `child_counts` alone."""
    return _shared[data][0] if data in _shared else Pool([child_counts])


def dataset_of_child(data: ExperimentData) -> Dataset:
    """Return a run's own counts, without reading them again if its batch has shared them."""
    return _shared[data][1] if data in _shared else collect_dataset(data)
