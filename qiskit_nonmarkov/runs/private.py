"""Every use of a private name of Qiskit Experiments. Each has a test that fails when it moves.

The hooks that its manual offers to subclasses, such as ``_run_analysis``, are not private.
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
_ANALYSING_CHILDREN = CompositeAnalysis._run_analysis.__code__
_SAVING = (ExperimentData.save.__code__, ExperimentData._save_experiment_metadata.__code__)


def raw_data(data: ExperimentData) -> list[Any]:
    """The circuits' results so far. `data()` would log a warning, and ask the provider for jobs."""
    return list(data._result_data.copy())


def replace_results(data: ExperimentData, table: pd.DataFrame) -> None:
    """Set all rows at once. `add_analysis_results` copies the whole table for each."""
    data._analysis_results = AnalysisResultTable.from_dataframe(table)


def is_being_analysed(data: ExperimentData) -> bool:
    """Whether any analysis has been started on the run."""
    return bool(data._analysis_callbacks)


def change_service(data: ExperimentData, service: Any) -> None:
    """Let the next `save()` go to this store. The setter accepts one service for life."""
    data._service = service
    data._created_in_db = False


def saving_run() -> ExperimentData | None:
    """The run whose `save()` or `save_metadata()` is calling, if any.

    The protocol hands a service neither the raw data nor any sign that a call is part of a save.
    """
    frame = inspect.currentframe()
    while frame := frame and frame.f_back:
        if frame.f_code in _SAVING:
            return frame.f_locals["self"]
    return None


def parent_in_analysis(child: ExperimentData) -> tuple[ExperimentData, int] | None:
    """The composite run whose analysis is waiting for that of `child`, and the child's index.

    A child's analysis is told neither its experiment's options nor what ran beside it, and it
    runs in a thread of its own.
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
    """A result as a store holds it, in the form of a row of a run's table."""
    return {
        **result.result_data.get("_extra", {}),
        "name": result.result_type,
        "value": result.result_data.get("_value"),
        "chisq": result.chisq,
        "components": result.device_components,
        "quality": result.quality.value,
    }


def options_set_on(analysis: BaseAnalysis) -> set[str]:
    """The names of the options that were set. This very set decides what `config()` holds."""
    return analysis._set_options


def figure_policy(analysis: BaseAnalysis) -> str:
    """The ``generate_figures`` of the composite that an analysis is part of."""
    return getattr(analysis, "_generate_figures", "always")


def has_given_shots(experiment: BaseExperiment) -> bool:
    """Whether the user has set the run option ``shots``."""
    return "shots" in experiment._set_run_options


def has_transpile_options(experiment: BaseExperiment) -> bool:
    """Whether the user has set any."""
    return bool(experiment._set_transpile_options)


def uses_backend_run(experiment: BaseExperiment) -> bool:
    """Whether the user has asked for ``backend.run`` in place of a sampler."""
    return bool(experiment._backend_run)


def circuits_per_job(experiment: BaseExperiment) -> int | None:
    """The lower of the backend's limit and the option ``max_circuits``, if there is either."""
    return experiment._max_circuits()


def set_default_run_options(experiment: BaseExperiment, **options: Any) -> None:
    """Set run options that stay out of `config()`, so that they are planned anew."""
    experiment._run_options.update_options(**options)


def replace_arguments(experiment: BaseExperiment, **arguments: Any) -> None:
    """Change what `config()` holds of those constructor arguments that were given."""
    for given in (experiment.__init_args__, experiment.__init_kwargs__):
        given.update({name: value for name, value in arguments.items() if name in given})


def split_by_component(raw: Sequence[Mapping[str, Any]]) -> dict[int, list[Any]]:
    """A composite's circuits by the index of their experiment, which may have none."""
    indices = sorted({k for datum in raw for k in datum["metadata"]["composite_index"]})
    return dict(zip(indices, CompositeAnalysis([])._marginalized_component_data(raw), strict=True))


class HookedCompositeAnalysis(CompositeAnalysis):
    """A composite analysis whose subclass sees its children before and after they are analysed."""

    def before_children(self, children: list[ExperimentData]) -> None:
        """Called once each child has its counts."""

    def after_children(self, children: list[ExperimentData], results: list[Any]) -> list[Any]:
        """Called with the children's results. Returns those of the composite."""
        return results

    def _marginalized_component_data(self, composite_data: list[dict]) -> list[list[dict]]:
        # Where a failed job took all of one child's circuits, Qiskit would shift the others' up.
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
    """An empty run with these fields of `DbExperimentData`, which can be saved and loaded."""
    data = ExperimentData(experiment, db_data=DbExperimentData(**fields))
    data.metadata[SOURCE_KEY] = ExperimentData().source
    return data
