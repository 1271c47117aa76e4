"""The analysis of the whole batch: its children's results, and one sentence on top."""

from contextlib import suppress
from typing import Any

from qiskit_experiments.exceptions import AnalysisError
from qiskit_experiments.framework import BaseAnalysis, ExperimentData, Options

from qiskit_nonmarkov.common.errors import InputError
from qiskit_nonmarkov.framework.analyses import failure
from qiskit_nonmarkov.framework.options import without_foreign_names
from qiskit_nonmarkov.framework.pooling import share
from qiskit_nonmarkov.results.estimate import Estimate
from qiskit_nonmarkov.results.headline import headlines, verdicts_of
from qiskit_nonmarkov.results.released_names import FAILURE
from qiskit_nonmarkov.results.verdict import VERDICT
from qiskit_nonmarkov.runs.counts import collect_dataset, restore_raw_data
from qiskit_nonmarkov.runs.private import HookedCompositeAnalysis
from qiskit_nonmarkov.runs.rows import deliver, estimates_of, from_row, to_result
from qiskit_nonmarkov.runs.surroundings import note_surroundings


class CharacterizationAnalysis(HookedCompositeAnalysis):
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
        known = {
            name for analysis in (self, *self.component_analysis()) for name in analysis.options
        }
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
        note_surroundings(experiment_data)
        results, figures = super()._run_analysis(experiment_data)
        return deliver(results, experiment_data), figures

    def before_children(self, children: list[ExperimentData]) -> None:
        """Let them share their counts."""
        # A child whose counts cannot be read says so itself, when its turn comes.
        with suppress(InputError):
            share(children, [collect_dataset(child) for child in children])

    def after_children(self, children: list[ExperimentData], results: list[Any]) -> list[Any]:
        """The children's results, led by the summary and by one verdict for each preparation."""
        estimates = []
        for child in children:
            of_child = estimates_of(child)
            if (errors := child.analysis_errors()) and all(row.name != FAILURE for row in of_child):
                of_child.append(failure(child, errors.strip().splitlines()[-1]))
                results.append(to_result(of_child[-1]))
            estimates += of_child
        main = children[0].metadata["physical_qubits"][0]
        verdicts = verdicts_of(estimates)
        doubted = [*(row for row in estimates if row.name == FAILURE), *verdicts[:1]]
        doubts = tuple(doubt for row in doubted for doubt in row.doubts)
        summary = Estimate("summary", " ".join(headlines(estimates)), (main,), doubts=doubts)
        # The children's verdicts become one per preparation.
        results = [result for result in results if result.name != VERDICT]
        return [*map(to_result, [summary, *verdicts]), *results]


def _raise_for_failed_children(data: ExperimentData) -> None:
    rows = map(from_row, data.analysis_results(block=False, dataframe=True).to_dict("records"))
    if failed := [f"{row.value}: {row.doubt}" for row in rows if row.name == FAILURE]:
        raise AnalysisError("; ".join(failed))
