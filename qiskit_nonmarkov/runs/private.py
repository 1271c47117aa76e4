"""Every use of a private name of Qiskit Experiments, in one place.

Any release of Qiskit Experiments may move these names, so each has a test that then fails. The
hooks that its manual offers to subclasses, such as ``_run_analysis``, do not count as private.
Nor does ``_run_jobs``, which `experiments.device_time` overrides to send the jobs itself.
"""

import inspect
import sys
import traceback
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd
from qiskit_experiments.database_service import DbAnalysisResultData, DbExperimentData
from qiskit_experiments.framework import (
    AnalysisResultTable,
    BaseAnalysis,
    BaseExperiment,
    CompositeAnalysis,
    ExperimentData,
)

from qiskit_nonmarkov.common.garbage import without_garbage_collection

# The key that every `ExperimentData` puts into its metadata, and that `load` needs.
SOURCE_KEY = "_source"
# The code of the Qiskit methods that `parent_in_analysis` and `saving_run` look for on call stacks.
_ANALYSING_CHILDREN = CompositeAnalysis._run_analysis.__code__
_SAVING = (ExperimentData.save.__code__, ExperimentData._save_experiment_metadata.__code__)


def raw_data(data: ExperimentData) -> list[Any]:
    """Return the circuits' results that have arrived so far, one dictionary for each circuit.

    The public `data()` would log a warning, and ask the provider for the jobs.
    """
    return list(data._result_data.copy())


def replace_results(data: ExperimentData, table: pd.DataFrame) -> None:
    """Replace a run's whole table of results.

    The public `add_analysis_results` copies the table for each row, which is slow for a survey.
    """
    data._analysis_results = AnalysisResultTable.from_dataframe(table)


def is_being_analysed(data: ExperimentData) -> bool:
    """Return whether any analysis has been started on the run."""
    return bool(data._analysis_callbacks)


def change_service(data: ExperimentData, service: Any) -> None:
    """Make the next `save()` go to `service`, as a first save.

    The public setter refuses a second service.
    """
    data._service = service
    data._created_in_db = False


def saving_run() -> ExperimentData | None:
    """Return the run whose `save()` or `save_metadata()` is on this thread's call stack, or None.

    Qiskit hands a service neither the raw data nor any sign that a call is part of a save, so the
    store finds both in this way.
    """
    frame = inspect.currentframe()
    while frame := frame and frame.f_back:
        if frame.f_code in _SAVING:
            return frame.f_locals["self"]
    return None


def parent_in_analysis(child: ExperimentData) -> tuple[ExperimentData, int] | None:
    """Find the composite run whose analysis is waiting for the analysis of `child`.

    A child's analysis is told neither its experiment's options nor what ran beside it, and only the
    parent knows them. The child runs in a thread of its own, so the call stacks of all threads are
    searched.

    Returns:
        The parent and the child's index in it, or None if no composite is analysing `child`.
    """
    # In Python 3.11, a collection that starts while a frame object is being made lets the other
    # thread run on and free that frame, after which the object points at unrelated memory.
    with without_garbage_collection():
        for top in sys._current_frames().values():
            for frame, _ in traceback.walk_stack(top):
                is_waiting = frame.f_code is _ANALYSING_CHILDREN
                if is_waiting and frame.f_locals.get("sub_expdata") is child:
                    return frame.f_locals["experiment_data"], frame.f_locals["i"]
    return None


def stored_row(result: DbAnalysisResultData) -> dict[str, Any]:
    """Convert a result from a store's record to a row of a run's table, for `rows.from_row`."""
    return {
        **result.result_data.get("_extra", {}),
        "name": result.result_type,
        "value": result.result_data.get("_value"),
        "chisq": result.chisq,
        "components": result.device_components,
        "quality": result.quality.value,
    }


def options_set_on(analysis: BaseAnalysis) -> set[str]:
    """Return the names of the options that the user has set on an analysis.

    This is Qiskit's own set and no copy, so removing a name keeps that option out of `config()`.
    """
    return analysis._set_options


def figure_policy(analysis: BaseAnalysis) -> str:
    """Return the ``generate_figures`` of the composite that holds an analysis, or "always"."""
    return getattr(analysis, "_generate_figures", "always")


def has_given_shots(experiment: BaseExperiment) -> bool:
    """Return whether the user has set the run option ``shots``."""
    return "shots" in experiment._set_run_options


def has_transpile_options(experiment: BaseExperiment) -> bool:
    """Return whether the user has set any transpile option."""
    return bool(experiment._set_transpile_options)


def uses_backend_run(experiment: BaseExperiment) -> bool:
    """Return whether the user has asked for ``backend.run`` in place of a sampler."""
    return bool(experiment._backend_run)


def circuits_per_job(experiment: BaseExperiment) -> int | None:
    """Return the lower of the backend's limit and the option ``max_circuits``, or None."""
    return experiment._max_circuits()


def set_default_run_options(experiment: BaseExperiment, **options: Any) -> None:
    """Set run options without marking them as the user's.

    They stay out of `config()`, so that a restored experiment plans them again.
    """
    experiment._run_options.update_options(**options)


def replace_arguments(experiment: BaseExperiment, **arguments: Any) -> None:
    """Replace constructor arguments in `config()`. Any that were not given stay absent."""
    for given in (experiment.__init_args__, experiment.__init_kwargs__):
        given.update({name: value for name, value in arguments.items() if name in given})


def split_by_component(raw: Sequence[Mapping[str, Any]]) -> dict[int, list[Any]]:
    """Split a composite's raw data by experiment, each marginalised to that experiment's bits.

    Returns:
        The raw data by the index of their experiment. An experiment without data has no entry.
    """
    indices = sorted({k for datum in raw for k in datum["metadata"]["composite_index"]})
    return dict(zip(indices, CompositeAnalysis([])._marginalized_component_data(raw), strict=True))


class HookedCompositeAnalysis(CompositeAnalysis):
    """A composite analysis whose subclass sees its children before and after they are analysed."""

    def before_children(self, children: list[ExperimentData]) -> None:
        """Override this to act once each child has its counts, before any child is analysed."""

    def after_children(self, children: list[ExperimentData], results: list[Any]) -> list[Any]:
        """Override this to turn the children's `results` into the results of the composite."""
        return results

    def _marginalized_component_data(self, composite_data: list[dict]) -> list[list[dict]]:
        # If a failed job held all circuits of one child, Qiskit would give that child the counts of
        # the next.
        parts = split_by_component(composite_data)
        return [parts.get(k, []) for k in range(len(self.component_analysis()))]

    def _component_experiment_data(self, experiment_data: ExperimentData) -> list[ExperimentData]:
        children = super()._component_experiment_data(experiment_data)
        self.before_children(children)
        return children

    def _combine_results(
        self, component_experiment_data: list[ExperimentData]
    ) -> tuple[list[Any], list[Any]]:
        results, figures = super()._combine_results(component_experiment_data)
        return self.after_children(component_experiment_data, results), figures


def new_run(experiment: BaseExperiment | None = None, **fields: Any) -> ExperimentData:
    """Return an empty run that can be saved and loaded.

    Args:
        experiment: The run's experiment, if it has one.
        fields: Fields of `DbExperimentData`, such as ``experiment_id`` and ``start_datetime``.
    """
    data = ExperimentData(experiment, db_data=DbExperimentData(**fields))
    data.metadata[SOURCE_KEY] = ExperimentData().source
    return data
