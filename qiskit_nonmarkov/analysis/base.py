"""What the analyses share: counts in, results and figures out."""

import warnings
from abc import abstractmethod
from collections.abc import Sequence
from functools import cache
from importlib.metadata import version
from typing import Any

import numpy as np
from qiskit_experiments.framework import BaseAnalysis, ExperimentData, FigureData, Options

from qiskit_nonmarkov.analysis.counts import METADATA_KEY, collect_dataset, restore_raw_data
from qiskit_nonmarkov.analysis.results import to_artifact, to_result
from qiskit_nonmarkov.analysis.steps import draw_artifacts
from qiskit_nonmarkov.data.dataset import Dataset
from qiskit_nonmarkov.errors import InputError
from qiskit_nonmarkov.inference.core.estimate import Estimate
from qiskit_nonmarkov.inference.core.findings import Context, Findings
from qiskit_nonmarkov.inference.core.readout import supplied_readouts
from qiskit_nonmarkov.inference.model.kernels import check_route
from qiskit_nonmarkov.inference.numerics.threads import single_threaded

FAILURE = "analysis_error"


class IdleAnalysis(BaseAnalysis):
    """An analysis of one dataset. The options are listed in the manual's API page."""

    @classmethod
    def _default_options(cls) -> Options:
        options = super()._default_options()
        options.update_options(plot=True, seed=0, assignment_matrices=None)
        return options

    def context(self, qubits: Sequence[int]) -> Context:
        """The options as the inference takes them. Raises if one is invalid for these qubits."""
        options = self.options
        if options.seed is not None and not (
            isinstance(options.seed, int | np.integer) and options.seed >= 0
        ):
            raise InputError(f"seed must be a non-negative integer or None, got {options.seed!r}.")
        check_route(route := options.get("kernel_route", "auto"))
        return Context(
            None if options.seed is None else int(options.seed),
            supplied_readouts(options.assignment_matrices, qubits),
            _known_t1(options.get("spectator_t1"), qubits[1:]),
            route,
            options.get("compare_models", False),
        )

    def run(
        self, experiment_data: ExperimentData, replace_results: bool = False, **options: Any
    ) -> ExperimentData:
        """Run the analysis, on the stored counts if the data were loaded without their jobs."""
        restore_raw_data(experiment_data)
        return super().run(experiment_data, replace_results, **options)

    @abstractmethod
    def _analyse(self, dataset: Dataset, context: Context, data: ExperimentData) -> Findings:
        """The estimates and artifacts of the dataset."""

    def _figures(self, findings: Findings) -> list[FigureData]:
        return [FigureData(figure, name) for name, figure in draw_artifacts(findings.artifacts)]

    def _run_analysis(self, experiment_data: ExperimentData) -> tuple[list[Any], list[FigureData]]:
        try:
            dataset = collect_dataset(experiment_data)
            experiment_data.metadata[METADATA_KEY]["analysis"] = {
                "seed": self.options.seed,
                "versions": _versions(),
            }
            with single_threaded():
                findings = self._analyse(dataset, self.context(dataset.qubits), experiment_data)
            wanted = self.options.plot and getattr(self, "_generate_figures", "always") != "never"
            figures = self._figures(findings) if wanted else []
        except Exception as error:
            # A stock composite hides its children's exceptions, but it does collect their results.
            row = to_result(failure(experiment_data, f"{type(error).__name__}: {error}"))
            experiment_data.add_analysis_results(**row.as_table_element())
            raise
        for row in findings.estimates:
            if row.name == "drift_p_value" and row.doubt:
                warnings.warn(f"On qubits {list(row.qubits)}, {row.doubt}.", stacklevel=1)
        artifacts = [to_artifact(*artifact) for artifact in findings.artifacts]
        return [*self._deliver(findings.estimates, experiment_data), *artifacts], figures

    def _deliver(self, estimates: list[Estimate], data: ExperimentData) -> list[Any]:
        """The rows for the framework to add to `data`."""
        return [to_result(estimate) for estimate in estimates]


def failure(data: ExperimentData, message: str) -> Estimate:
    """The row that stands in for the results of an analysis that raised."""
    qubits = tuple(data.metadata.get("physical_qubits", ()))
    return Estimate(FAILURE, data.experiment_type, qubits, doubt=f"the analysis failed: {message}")


@cache
def _versions() -> dict[str, str]:
    packages = ("qiskit-nonmarkov", "qiskit", "qiskit-experiments", "numpy", "scipy")
    return {package: version(package) for package in packages}


def _known_t1(given: Any, spectators: Sequence[int]) -> dict[int, float]:
    if given is None:
        return {}
    if not isinstance(given, dict):
        if np.shape(given) != (len(spectators),):
            raise InputError(
                f"spectator_t1 needs {len(spectators)} times, or a dictionary by qubit: {given!r}."
            )
        given = dict(zip(spectators, given, strict=True))
    known = {int(qubit): float(getattr(t1, "nominal_value", t1)) for qubit, t1 in given.items()}
    if not all(0 < t1 < 1 for t1 in known.values()):
        raise InputError(f"spectator_t1 must be positive times in seconds, got {known}.")
    return known
