"""The analysis of idles during which other qubits are read."""

from qiskit_experiments.framework import ExperimentData, FigureData

from qiskit_nonmarkov.analysis.base import IdleAnalysis
from qiskit_nonmarkov.analysis.counts import METADATA_KEY
from qiskit_nonmarkov.data.dataset import Dataset
from qiskit_nonmarkov.inference.core.findings import Context, Findings
from qiskit_nonmarkov.inference.readouts.effects import analyse_readouts
from qiskit_nonmarkov.plotting.readouts import readouts_figure

# The key of a run's metadata that lists each idle qubit with the qubits that are read beside it.
GROUPS = "readout_groups"
FIGURE = "readout_effects.svg"


class ReadoutIdleAnalysis(IdleAnalysis):
    """The phase, the dephasing and the flips that a readout gives each idle qubit."""

    def _analyse(self, dataset: Dataset, context: Context, data: ExperimentData) -> Findings:
        # A table has the idle qubit first, and no others than those that are read beside it.
        groups = data.metadata[METADATA_KEY].setdefault(GROUPS, [list(dataset.qubits)])
        return analyse_readouts(dataset, groups, context)

    def _figures(self, findings: Findings) -> list[FigureData]:
        return [FigureData(readouts_figure(findings.estimates), FIGURE)]
