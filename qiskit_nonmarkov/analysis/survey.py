"""The analysis of a device survey."""

from typing import Any

from qiskit_experiments.framework import (
    ExperimentData,
    FigureData,
    Options,
)
from tqdm import tqdm

from qiskit_nonmarkov.analysis.base import IdleAnalysis
from qiskit_nonmarkov.analysis.constraints import no_constraints
from qiskit_nonmarkov.analysis.counts import METADATA_KEY
from qiskit_nonmarkov.analysis.steps import draw_artifacts
from qiskit_nonmarkov.data.dataset import Dataset
from qiskit_nonmarkov.inference.core.findings import Context, Findings
from qiskit_nonmarkov.inference.survey import analyse_survey
from qiskit_nonmarkov.plotting.device_map import device_map

# Each takes half a second to draw. The report draws those of any other qubits on request.
_MAX_SPECTRA = 8


class SurveyAnalysis(IdleAnalysis):
    """Fits every qubit, and draws only the device map and the first few spectra."""

    @classmethod
    def _default_options(cls) -> Options:
        options = super()._default_options()
        options.update_options(kernel_route="auto", idle_time=None, executor=None, progress=False)
        options.update_options(**no_constraints())
        return options

    def set_options(self, **fields: Any) -> None:
        """Set options. The executor belongs to this process, and stays out of `config()`."""
        super().set_options(**fields)
        self._set_options -= {"executor"}

    def _analyse(self, dataset: Dataset, context: Context, data: ExperimentData) -> Findings:
        edges, silent = data.metadata[METADATA_KEY]["edges"], not self.options.progress
        with tqdm(total=len(dataset.qubits), desc="Fitting", unit="qubit", disable=silent) as bar:
            return analyse_survey(dataset, edges, context, self.options.executor, bar.update)

    def _figures(self, findings: Findings) -> list[FigureData]:
        spectra = [artifact for artifact in findings.artifacts if artifact.name == "noise_spectrum"]
        figures = [("device_map.svg", device_map(findings.estimates))]
        figures += draw_artifacts(spectra[:_MAX_SPECTRA])
        return [FigureData(figure, name) for name, figure in figures]
