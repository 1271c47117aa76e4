"""The analysis of `NonMarkovianCharacterization`: its experiments' results, and one verdict."""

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
    """Run the analyses of a batch on shared counts, and merge their verdicts.

    The model and the tests are those of the children, the analyses of the single experiments.
    Unlike Qiskit's `CompositeAnalysis`, this one refuses unknown options, and fails if a child
    does.
    """

    def __init__(self, analyses: list[BaseAnalysis]) -> None:
        super().__init__(analyses, flatten_results=True)

    @classmethod
    def _default_options(cls) -> Options:
        options = super()._default_options()
        options.update_options(plot=True, seed=0)
        return options

    def set_options(self, **fields: Any) -> None:
        """Set options on this analysis, and on each child that has them.

        ``figure_names`` names the figures of the whole batch, so it is not passed on.

        Raises:
            InputError: If neither this analysis nor a child has an option, unless it is broadcast.
        """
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
        """Start the children's analyses, with the arguments of `IdleAnalysis.run`.

        If a child fails, the run's analysis ends in an error, but keeps the other results.
        """
        restore_raw_data(experiment_data)
        data = super().run(experiment_data, replace_results, **options)
        data.add_analysis_callback(_raise_for_failed_children)
        return data

    def _run_analysis(self, experiment_data: ExperimentData) -> tuple[list[Any], list[Any]]:
        note_surroundings(experiment_data)
        results, figures = super()._run_analysis(experiment_data)
        return deliver(results, experiment_data), figures

    def before_children(self, children: list[ExperimentData]) -> None:
        """Pool the children's counts, so that each analysis can use the shots of all."""
        # A child whose counts cannot be read says so itself, when its turn comes.
        with suppress(InputError):
            share(children, [collect_dataset(child) for child in children])

    def after_children(self, children: list[ExperimentData], results: list[Any]) -> list[Any]:
        """Merge the children's verdicts, and add the result ``summary``.

        Args:
            children: The analysed run of each experiment.
            results: The results and artifacts of all children.

        Returns:
            The summary, one verdict for each preparation of the spectators, and the other results.
            A child that failed without leaving a result ``analysis_error`` gets one.
        """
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
    """Raise `AnalysisError` if the run has a result ``analysis_error``.

    Qiskit would report the batch as done. This runs as a callback after the analysis, so that the
    other results have been added by then.
    """
    rows = map(from_row, data.analysis_results(block=False, dataframe=True).to_dict("records"))
    if failed := [f"{row.value}: {row.doubt}" for row in rows if row.name == FAILURE]:
        raise AnalysisError("; ".join(failed))
