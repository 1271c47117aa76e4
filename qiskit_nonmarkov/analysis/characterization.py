"""The analysis of the whole batch: its children's results, and one sentence on top."""

from contextlib import suppress
from typing import Any

from qiskit_experiments.exceptions import AnalysisError
from qiskit_experiments.framework import BaseAnalysis, CompositeAnalysis, ExperimentData, Options

from qiskit_nonmarkov.analysis.base import FAILURE, failure
from qiskit_nonmarkov.analysis.constraints import without_foreign_names
from qiskit_nonmarkov.analysis.counts import collect_dataset, restore_raw_data, split_by_component
from qiskit_nonmarkov.analysis.delivery import deliver
from qiskit_nonmarkov.analysis.pooling import share
from qiskit_nonmarkov.analysis.results import estimates_of, from_row, to_result
from qiskit_nonmarkov.errors import InputError
from qiskit_nonmarkov.inference.core.estimate import Estimate, join_reasons
from qiskit_nonmarkov.inference.core.verdict import VERDICT
from qiskit_nonmarkov.inference.results.headline import headlines, verdicts_of


class CharacterizationAnalysis(CompositeAnalysis):
    """Passes its options on to the children that know them, and fails if one of them does."""

    def __init__(self, analyses: list[BaseAnalysis]) -> None:
        super().__init__(analyses, flatten_results=True)

    @classmethod
    def _default_options(cls) -> Options:
        options = super()._default_options()
        options.update_options(plot=True, seed=0)
        return options

    def set_options(self, **fields: Any) -> None:
        """Set options here and on the children."""
        known = {name for analysis in (self, *self._analyses) for name in analysis.options}
        if (unknown := sorted(fields.keys() - known)) and not fields.get("broadcast"):
            raise InputError(f"Unknown analysis options {unknown}; there are {sorted(known)}.")
        fields = without_foreign_names(fields) if fields.get("broadcast") else fields
        fields = {name: value for name, value in fields.items() if name in known}
        super().set_options(**fields)
        shared = {name: value for name, value in fields.items() if name != "figure_names"}
        for child in self.component_analysis():
            child.set_options(**{k: v for k, v in shared.items() if k in child.options})

    def run(
        self, experiment_data: ExperimentData, replace_results: bool = False, **options: Any
    ) -> ExperimentData:
        """Run the children. The results of those that succeed are kept even if one fails."""
        restore_raw_data(experiment_data)
        data = super().run(experiment_data, replace_results, **options)
        data.add_analysis_callback(_raise_for_failed_children)
        return data

    def _run_analysis(self, experiment_data: ExperimentData) -> tuple[list[Any], list[Any]]:
        results, figures = super()._run_analysis(experiment_data)
        return deliver(results, experiment_data), figures

    def _marginalized_component_data(self, composite_data: list[dict]) -> list[list[dict]]:
        # Where a failed job took all of one child's circuits, Qiskit would shift the others' up.
        parts = split_by_component(composite_data)
        return [parts.get(k, []) for k in range(len(self._analyses))]

    def _component_experiment_data(self, experiment_data: ExperimentData) -> list[ExperimentData]:
        children = super()._component_experiment_data(experiment_data)
        # A child whose counts cannot be read says so itself, when its turn comes.
        with suppress(InputError):
            share(children, [collect_dataset(child) for child in children])
        return children

    def _combine_results(
        self, component_experiment_data: list[ExperimentData]
    ) -> tuple[list[Any], list[Any]]:
        results, figures = super()._combine_results(component_experiment_data)
        estimates = []
        for child in component_experiment_data:
            own = estimates_of(child)
            if (errors := child.analysis_errors()) and all(row.name != FAILURE for row in own):
                own.append(failure(child, errors.strip().splitlines()[-1]))
                results.append(to_result(own[-1]))
            estimates += own
        main = component_experiment_data[0].metadata["physical_qubits"][0]
        verdicts = verdicts_of(estimates)
        doubts = [row.doubt for row in estimates if row.name == FAILURE]
        doubt = join_reasons(*doubts, *(row.doubt for row in verdicts[:1]))
        summary = Estimate("summary", " ".join(headlines(estimates)), (main,), doubt=doubt)
        # The children's verdicts become one per preparation.
        results = [result for result in results if result.name != VERDICT]
        return [*map(to_result, [summary, *verdicts]), *results], figures


def _raise_for_failed_children(data: ExperimentData) -> None:
    rows = map(from_row, data.analysis_results(block=False, dataframe=True).to_dict("records"))
    if failed := [f"{row.value}: {row.doubt}" for row in rows if row.name == FAILURE]:
        raise AnalysisError("; ".join(failed))
