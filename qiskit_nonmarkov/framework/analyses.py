"""The analyses of the experiments: counts in; results, artifacts and figures out."""

import warnings
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime
from functools import cache
from importlib.metadata import version
from typing import Any, ClassVar

import numpy as np
from qiskit_experiments.framework import BaseAnalysis, ExperimentData, FigureData, Options
from tqdm import tqdm

from qiskit_nonmarkov.common.errors import InputError, ResultWarning
from qiskit_nonmarkov.common.phrases import named
from qiskit_nonmarkov.data.dataset import Dataset
from qiskit_nonmarkov.framework.options import (
    KEPT,
    context_of,
    no_constraints,
    plain_options,
    without_foreign_names,
)
from qiskit_nonmarkov.framework.pooling import Pool, dataset_of_child, pool_of
from qiskit_nonmarkov.framework.rounding import with_rounded_curves
from qiskit_nonmarkov.inference.core.findings import Context, Findings
from qiskit_nonmarkov.inference.numerics.threads import single_threaded
from qiskit_nonmarkov.inference.pipeline import (
    BACKFLOW,
    MODEL_FIT,
    MUTUAL_INFO,
    PROCESS,
    Step,
    analyse_qubit,
    analyse_readout_run,
    with_advice,
)
from qiskit_nonmarkov.inference.survey import analyse_survey
from qiskit_nonmarkov.noise.device_noise import DeviceNoise
from qiskit_nonmarkov.noise.records import UNDATED, Part, ZZCoupling
from qiskit_nonmarkov.noise.storage import noise_record
from qiskit_nonmarkov.plotting.device_map import device_map
from qiskit_nonmarkov.plotting.readouts import readouts_figure
from qiskit_nonmarkov.plotting.views import draw_artifacts
from qiskit_nonmarkov.results.artifacts import Artifact
from qiskit_nonmarkov.results.estimate import Estimate
from qiskit_nonmarkov.results.reasons import Why, because
from qiskit_nonmarkov.results.released_names import DRIFT, FAILURE
from qiskit_nonmarkov.results.verdict import VERDICT
from qiskit_nonmarkov.runs.counts import restore_raw_data
from qiskit_nonmarkov.runs.private import figure_policy, options_set_on
from qiskit_nonmarkov.runs.released import released_artifacts
from qiskit_nonmarkov.runs.rows import deliver, to_artifact, to_result
from qiskit_nonmarkov.runs.run_noise import NOISE_ARTIFACT
from qiskit_nonmarkov.runs.surroundings import METADATA_KEY

# The key of a run's metadata that holds when its counts were taken, if that was not at its start.
MEASURED_AT = "measured_at"
# From so many fitted qubits on, their curves are most of a stored run, and are rounded.
_ROUNDED_FROM = 16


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
        known_here = {name: value for name, value in fields.items() if name in self.options}
        super().set_options(
            **without_foreign_names(known_here) if fields.get("broadcast") else known_here
        )

    def chosen_options(self, qubits: Sequence[int]) -> dict[str, Any]:
        """The options that were set and that a run keeps. Raises if one is invalid."""
        return plain_options({name: self.options[name] for name in options_set_on(self)}, qubits)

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
        policy = figure_policy(self)
        is_bad = any(row.doubts for row in findings.estimates if row.name == VERDICT)
        return self.options.plot and (policy == "always" or (policy == "selective" and is_bad))

    def _figures(self, findings: Findings) -> list[FigureData]:
        return [FigureData(figure, name) for name, figure in draw_artifacts(findings.artifacts)]

    def results_of(self, data: ExperimentData) -> tuple[list[Any], list[FigureData]]:
        """The rows and artifacts, and the figures. They are made in this thread, and not added."""
        dataset = dataset_of_child(data)
        run = data.metadata[METADATA_KEY]
        qubits = pool_of(data, dataset).qubits
        run["options"] = run.get("options", {}) | self.chosen_options(qubits)
        defaults = {name: value for name, value in self._default_options().items() if name in KEPT}
        context = context_of(defaults | run["options"], run, dataset.qubits)
        run["analysis"] = {"seed": context.seed, "versions": _versions()}
        with single_threaded():
            findings = self._analyse(dataset, context, data)
        findings.parts = [
            _with_its_gate(part, run.get("dead_gates", [])) for part in findings.parts
        ]
        findings.artifacts += _noise_artifacts(findings, dataset.qubits, run.get(MEASURED_AT))
        figures = self._figures(findings) if self._wants_figures(findings) else []
        names = self.options.figure_names
        if names is not None and len(np.ravel(names)) != len(figures):
            raise InputError(f"figure_names has {names!r}, but there are {len(figures)} figures.")
        for row in findings.estimates:
            if row.name in (DRIFT, FAILURE) and row.doubts:
                message = f"On {named('qubit', row.qubits)}, {row.doubt}."
                warnings.warn(message, ResultWarning, stacklevel=1)
        if (
            sum(artifact.name == "fitted_sweeps" for artifact in findings.artifacts)
            >= _ROUNDED_FROM
        ):
            findings.artifacts = list(map(with_rounded_curves, findings.artifacts))
        artifacts = [to_artifact(*artifact) for artifact in findings.artifacts]
        return [*map(to_result, findings.estimates), *artifacts], figures

    def _run_analysis(self, experiment_data: ExperimentData) -> tuple[list[Any], list[FigureData]]:
        try:
            results, figures = self.results_of(experiment_data)
        except Exception as error:
            # A stock composite hides its children's exceptions, but it does collect their results.
            row = to_result(failure(experiment_data, f"{type(error).__name__}: {error}"))
            experiment_data.add_analysis_results(**row.as_table_element())
            raise
        return deliver(results, experiment_data), figures


def failure(data: ExperimentData, message: str) -> Estimate:
    """The row that stands in for the results of an analysis that raised."""
    qubits = tuple(data.metadata.get("physical_qubits", ()))
    return Estimate(
        FAILURE, data.experiment_type, qubits, doubts=because(Why.ANALYSIS_FAILED, error=message)
    )


def _with_its_gate(part: Part, dead_gates: list[list[int]]) -> Part:
    if isinstance(part, ZZCoupling) and list(part.qubits) in dead_gates:
        return replace(part, has_gate=False)
    return part


def _noise_artifacts(
    findings: Findings, qubits: tuple[int, ...], measured_at: str | None
) -> list[Artifact]:
    """The artifact that holds the findings' `DeviceNoise`, and the released views of it."""
    if not findings.parts:
        return []
    date = datetime.fromisoformat(measured_at) if measured_at else UNDATED
    noise = DeviceNoise.of(None, (replace(part, measured_at=date) for part in findings.parts))
    record = Artifact(NOISE_ARTIFACT, qubits, noise_record(None, noise.parts))
    return [record, *released_artifacts(noise, qubits, findings.artifacts)]


@cache
def _versions() -> dict[str, str]:
    packages = ("qiskit-nonmarkov", "qiskit", "qiskit-experiments", "numpy", "scipy")
    return {package: version(package) for package in packages}


class StepAnalysis(IdleAnalysis):
    """Runs those of its steps that the data support, and the test for drift."""

    STEPS: ClassVar[tuple[Step, ...]]

    @classmethod
    def skipped(cls, dataset: Dataset) -> dict[Step, str]:
        """The steps that the data do not support, and why. Raises if that is all of them."""
        found = {
            step: f"Skipped {step.title}: {reason}."
            for step in cls.STEPS
            if (reason := step.why_not(dataset))
        }
        if len(found) == len(cls.STEPS):
            raise InputError(" ".join(["These data support no analysis.", *found.values()]))
        return found

    def _analyse(self, dataset: Dataset, context: Context, data: ExperimentData) -> Findings:
        pool = pool_of(data, dataset)
        # In a batch, the first experiment reports on the stability of all.
        is_reported = pool.reports(data)
        # Cutting out a jump can take the jobs of this experiment, which is then tested alone.
        for tested in (pool, Pool([dataset])):
            counts = tested.for_experiment(dataset, context)
            steady = replace(tested.steadiness(context), is_reported=is_reported)
            if any(step.why_not(counts) is None for step in self.STEPS):
                break
        else:
            counts = dataset.unordered()
            steady = replace(steady, drift=because(Why.REPEATS_DISAGREE))
        skipped = self.skipped(counts)
        steps = [step for step in self.STEPS if step not in skipped]
        return with_advice(analyse_qubit(counts, context, steps, steady))


class SpectatorZZAnalysis(StepAnalysis):
    """Couplings, rates, the source of memory, the kernel and a recommendation."""

    STEPS: ClassVar[tuple[Step, ...]] = (MODEL_FIT,)

    @classmethod
    def _default_options(cls) -> Options:
        options = super()._default_options()
        options.update_options(
            spectator_t1=None,
            kernel_route="auto",
            compare_models=False,
            detuning=None,
            idle_time=None,
            **no_constraints(),
        )
        return options


class BackflowAnalysis(StepAnalysis):
    """The trace distance and relative entropy of state pairs, and the test for revivals."""

    STEPS = (BACKFLOW,)


class IdleProcessAnalysis(StepAnalysis):
    """The idle channels, and the test of CP-divisibility."""

    STEPS = (PROCESS,)


class MutualInfoAnalysis(StepAnalysis):
    """The mutual information of two qubits, and the test that it grows."""

    STEPS = (MUTUAL_INFO,)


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
        options_set_on(self).discard("executor")

    def _analyse(self, dataset: Dataset, context: Context, data: ExperimentData) -> Findings:
        edges = data.metadata[METADATA_KEY]["edges"]
        silent = not self.options.progress
        with tqdm(total=len(dataset.qubits), desc="Fitting", unit="qubit", disable=silent) as bar:
            return analyse_survey(dataset, edges, context, self.options.executor, bar.update)

    def _figures(self, findings: Findings) -> list[FigureData]:
        spectra = [artifact for artifact in findings.artifacts if artifact.name == "noise_spectrum"]
        figures = [("device_map.svg", device_map(findings.estimates))]
        figures += draw_artifacts(spectra[:_MAX_SPECTRA])
        return [FigureData(figure, name) for name, figure in figures]


# The key of a run's metadata that lists each idle qubit with the qubits that are read beside it.
GROUPS = "readout_groups"
FIGURE = "readout_effects.svg"


class ReadoutIdleAnalysis(IdleAnalysis):
    """The phase, the dephasing and the flips that a readout gives each idle qubit."""

    def _analyse(self, dataset: Dataset, context: Context, data: ExperimentData) -> Findings:
        # A table has the idle qubit first, and no others than those that are read beside it.
        groups = data.metadata[METADATA_KEY].setdefault(GROUPS, [list(dataset.qubits)])
        return analyse_readout_run(dataset, groups, context)

    def _figures(self, findings: Findings) -> list[FigureData]:
        return [FigureData(readouts_figure(findings.estimates), FIGURE)]
