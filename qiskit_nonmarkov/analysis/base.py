"""What the analyses share: counts in, results and figures out."""

import warnings
from abc import abstractmethod
from collections.abc import Sequence
from functools import cache
from importlib.metadata import version
from typing import Any

import numpy as np
from qiskit_experiments.framework import BaseAnalysis, ExperimentData, FigureData, Options

from qiskit_nonmarkov.analysis.constraints import without_foreign_names
from qiskit_nonmarkov.analysis.counts import METADATA_KEY, restore_raw_data
from qiskit_nonmarkov.analysis.delivery import deliver
from qiskit_nonmarkov.analysis.options import KEPT, context_of, plain_options
from qiskit_nonmarkov.analysis.pooling import own_dataset, pool_of
from qiskit_nonmarkov.analysis.results import to_artifact, to_result
from qiskit_nonmarkov.analysis.steps import draw_artifacts
from qiskit_nonmarkov.data.dataset import Dataset
from qiskit_nonmarkov.errors import InputError
from qiskit_nonmarkov.inference.core.estimate import Estimate
from qiskit_nonmarkov.inference.core.findings import Context, Findings
from qiskit_nonmarkov.inference.core.verdict import VERDICT
from qiskit_nonmarkov.inference.numerics.threads import single_threaded
from qiskit_nonmarkov.inference.stability.steadiness import DRIFT

FAILURE = "analysis_error"


class IdleAnalysis(BaseAnalysis):
    """An analysis of one dataset. The options are listed in the manual's API page."""

    @classmethod
    def _default_options(cls) -> Options:
        options = super()._default_options()
        options.update_options(plot=True, seed=0, assignment_matrices=None)
        return options

    def set_options(self, **fields: Any) -> None:
        """Set options. One that this analysis does not have is refused, unless it is broadcast."""
        unknown = sorted(fields.keys() - {*self.options, "broadcast"})
        if unknown and not fields.get("broadcast"):
            raise InputError(
                f"Unknown analysis options {unknown}; there are {sorted(self.options)}."
            )
        own = {name: value for name, value in fields.items() if name in self.options}
        super().set_options(**without_foreign_names(own) if fields.get("broadcast") else own)

    def chosen_options(self, qubits: Sequence[int]) -> dict[str, Any]:
        """The options that were set and that a run keeps. Raises if one is invalid."""
        return plain_options({name: self.options[name] for name in self._set_options}, qubits)

    def run(
        self, experiment_data: ExperimentData, replace_results: bool = False, **options: Any
    ) -> ExperimentData:
        """Run the analysis, on the stored counts if the data were loaded without their jobs."""
        restore_raw_data(experiment_data)
        return super().run(experiment_data, replace_results, **options)

    @abstractmethod
    def _analyse(self, dataset: Dataset, context: Context, data: ExperimentData) -> Findings:
        """The estimates and artifacts of the dataset."""

    def _wants_figures(self, findings: Findings) -> bool:
        """A stock composite's ``generate_figures="selective"`` draws only what went wrong."""
        policy = getattr(self, "_generate_figures", "always")
        is_bad = any(row.doubt for row in findings.estimates if row.name == VERDICT)
        return self.options.plot and (policy == "always" or (policy == "selective" and is_bad))

    def _figures(self, findings: Findings) -> list[FigureData]:
        return [FigureData(figure, name) for name, figure in draw_artifacts(findings.artifacts)]

    def _run_analysis(self, experiment_data: ExperimentData) -> tuple[list[Any], list[FigureData]]:
        try:
            dataset = own_dataset(experiment_data)
            run, qubits = (
                experiment_data.metadata[METADATA_KEY],
                pool_of(experiment_data, dataset).qubits,
            )
            run["options"] = run.get("options", {}) | self.chosen_options(qubits)
            defaults = {
                name: value for name, value in self._default_options().items() if name in KEPT
            }
            context = context_of(defaults | run["options"], run, dataset.qubits)
            run["analysis"] = {"seed": context.seed, "versions": _versions()}
            with single_threaded():
                findings = self._analyse(
                    dataset, context, experiment_data
                ).with_doubts_on_artifacts()
            figures = self._figures(findings) if self._wants_figures(findings) else []
            if (names := self.options.figure_names) is not None and len(np.ravel(names)) != len(
                figures
            ):
                raise InputError(
                    f"figure_names has {names!r}, but there are {len(figures)} figures."
                )
        except Exception as error:
            # A stock composite hides its children's exceptions, but it does collect their results.
            row = to_result(failure(experiment_data, f"{type(error).__name__}: {error}"))
            experiment_data.add_analysis_results(**row.as_table_element())
            raise
        for row in findings.estimates:
            if row.name == DRIFT and row.doubt:
                warnings.warn(f"On qubits {list(row.qubits)}, {row.doubt}.", stacklevel=1)
        artifacts = [to_artifact(*artifact) for artifact in findings.artifacts]
        return deliver([*map(to_result, findings.estimates), *artifacts], experiment_data), figures


def failure(data: ExperimentData, message: str) -> Estimate:
    """The row that stands in for the results of an analysis that raised."""
    qubits = tuple(data.metadata.get("physical_qubits", ()))
    return Estimate(FAILURE, data.experiment_type, qubits, doubt=f"the analysis failed: {message}")


@cache
def _versions() -> dict[str, str]:
    packages = ("qiskit-nonmarkov", "qiskit", "qiskit-experiments", "numpy", "scipy")
    return {package: version(package) for package in packages}
