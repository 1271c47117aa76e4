"""The analysis of each experiment: counts in; results, artifacts and figures out.

`IdleAnalysis` does all that Qiskit Experiments expects of an analysis. A subclass only names the
part of `inference` that is to run on the counts, and the options that this takes.
"""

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
# From this many fitted qubits on, the curves are most of a stored run, so they are rounded.
_ROUNDED_FROM = 16


class IdleAnalysis(BaseAnalysis):
    """The base class of the analyses of one dataset. A subclass implements `_analyse`.

    Every analysis has the options ``plot``, ``seed`` and ``assignment_matrices``. The manual's API
    page describes all options.
    """

    @classmethod
    def _default_options(cls) -> Options:
        options = super()._default_options()
        options.update_options(plot=True, seed=0, assignment_matrices=None)
        return options

    def set_options(self, **fields: Any) -> None:
        """Set analysis options.

        Args:
            fields: The new values by name. With ``broadcast=True``, as a composite passes it,
                options and fit parameters that are meant for other analyses are ignored.

        Raises:
            InputError: If an option is unknown and is not broadcast.
        """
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
        """Return the options that the user has set and that decide the results.

        Args:
            qubits: The physical qubits of the run, the main qubit first.

        Returns:
            The options as plain JSON, to be stored in the run's metadata.

        Raises:
            InputError: If an option is invalid.
        """
        return plain_options({name: self.options[name] for name in options_set_on(self)}, qubits)

    def run(
        self, experiment_data: ExperimentData, replace_results: bool = False, **options: Any
    ) -> ExperimentData:
        """Start the analysis of a run.

        A run that was loaded without its jobs is analysed on the counts in its metadata. The
        options that it was analysed with before apply again, unless you give others.

        Args:
            experiment_data: The run to analyse.
            replace_results: Whether to replace the run's results. Otherwise a run that has results
                or has been saved is copied, and the copy is analysed.
            options: Analysis options for this call only.

        Returns:
            The run or its copy. The analysis goes on in the background, and ``block_for_results()``
            waits for it. If it fails, the run gets a result ``analysis_error``.

        Raises:
            InputError: If an option is unknown.
        """
        restore_raw_data(experiment_data)
        return super().run(experiment_data, replace_results, **options)

    @abstractmethod
    def _analyse(self, dataset: Dataset, context: Context, data: ExperimentData) -> Findings:
        """Run the inference, and return its estimates, artifacts and `DeviceNoise` records.

        Args:
            dataset: The counts of this experiment.
            context: The options, and what is known of the device.
            data: The run, for its metadata and for the counts that its batch shares.
        """

    def _wants_figures(self, findings: Findings) -> bool:
        """Return whether to draw, by the option ``plot`` and a composite's ``generate_figures``.

        Under ``"selective"``, figures are drawn only if a verdict is in doubt.
        """
        policy = figure_policy(self)
        is_bad = any(row.doubts for row in findings.estimates if row.name == VERDICT)
        return self.options.plot and (policy == "always" or (policy == "selective" and is_bad))

    def _figures(self, findings: Findings) -> list[FigureData]:
        return [FigureData(figure, name) for name, figure in draw_artifacts(findings.artifacts)]

    def results_of(self, data: ExperimentData) -> tuple[list[Any], list[FigureData]]:
        """Analyse a run in the calling thread, and return the results without adding them to it.

        The options, the seed and the versions of the libraries are recorded in the run's metadata.
        Drift that voids results, and a qubit whose analysis failed, give a ``ResultWarning``.

        Args:
            data: The run of one experiment, which is no composite.

        Returns:
            A list of the results and artifacts, and a list of the figures.

        Raises:
            InputError: If there are no counts, they support no analysis, or an option is invalid.
        """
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
            _with_dead_gate_marked(part, run.get("dead_gates", [])) for part in findings.parts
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
    """Return the result ``analysis_error``, which stands in for an analysis that raised."""
    qubits = tuple(data.metadata.get("physical_qubits", ()))
    return Estimate(
        FAILURE, data.experiment_type, qubits, doubts=because(Why.ANALYSIS_FAILED, error=message)
    )


def _with_dead_gate_marked(part: Part, dead_gates: list[list[int]]) -> Part:
    """Mark a ZZ coupling as having no gate if the backend listed its gate as out of order."""
    if isinstance(part, ZZCoupling) and list(part.qubits) in dead_gates:
        return replace(part, has_gate=False)
    return part


def _noise_artifacts(
    findings: Findings, qubits: tuple[int, ...], measured_at: str | None
) -> list[Artifact]:
    """Return the artifact ``device_noise``, and the views of it that earlier releases promised.

    Args:
        findings: The findings of one analysis.
        qubits: The physical qubits of the dataset.
        measured_at: When the counts were taken, in ISO format. With None the records stay undated,
            and get the run's date when they are read.
    """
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
    """An analysis of one main qubit, which tests for drift and runs the steps that the data allow.

    Attributes:
        STEPS: The steps of `inference.pipeline` to try: the model fit, or witnesses of memory.
    """

    STEPS: ClassVar[tuple[Step, ...]]

    @classmethod
    def skipped(cls, dataset: Dataset) -> dict[Step, str]:
        """Find the steps that the data do not support.

        Args:
            dataset: The counts.

        Returns:
            For each such step, a sentence that says what the data lack.

        Raises:
            InputError: If the data support none of the steps.
        """
        found = {
            step: f"Skipped {step.title}: {reason}."
            for step in cls.STEPS
            if (reason := step.why_not(dataset))
        }
        if len(found) == len(cls.STEPS):
            raise InputError(" ".join(["These data support no analysis.", *found.values()]))
        return found

    def _analyse(self, dataset: Dataset, context: Context, data: ExperimentData) -> Findings:
        """Test for drift, and run the steps on the counts that remain usable.

        After a jump of the device, the drift test may keep only the longest steady interval. If no
        step can run on that, all of this experiment's counts are analysed, and the results are
        marked as affected by drift.
        """
        pool = pool_of(data, dataset)
        # In a batch, one drift test covers all experiments, and only the first reports it.
        is_reported = pool.reports(data)
        # The steady interval of the whole batch may lack this experiment's jobs. The experiment is
        # then tested for drift alone.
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
    """Fit the noise model: couplings, rates, the source of memory, the kernel and advice on pulses.

    Beside spectators in |+⟩, the core of the model is equations 53 and 54 of the paper,

        ξ₂(t) = exp((iω₀ − Γ₀)t) · Π exp(−Γ_q·t/2) · [cosh(Ω_q·t) + Γ_q/(2Ω_q) · sinh(Ω_q·t)],

    with Ω_q = Γ_q/2 − iJ_0q. `SpectatorZZCharacterization` gives the whole model and its results.
    """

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
    """Test whether the trace distance of two opposite states ever rises.

    Without memory, T(t) = |r₁(t) − r₂(t)|/2 of their Bloch vectors can only fall (equations 15 and
    16 of the paper). `BackflowExperiment` lists the results.
    """

    STEPS = (BACKFLOW,)


class IdleProcessAnalysis(StepAnalysis):
    """Reconstruct the idle channel Φ_t at each delay, and test CP-divisibility.

    Without memory, the Choi matrix of Φ_t·Φ_s⁻¹ (equation 12 of the paper) has no negative
    eigenvalue for any s < t. `IdleProcessTomography` lists the results.
    """

    STEPS = (PROCESS,)


class MutualInfoAnalysis(StepAnalysis):
    """Test whether the mutual information of two qubits grows.

    Noise that acts on each qubit alone keeps I = S(ρ_A) + S(ρ_B) − S(ρ_AB) (equation 22 of the
    paper) at zero. `MutualInfoExperiment` lists the results.
    """

    STEPS = (MUTUAL_INFO,)


# The most spectra that a survey draws, since each takes half a second. The report draws those of
# any other qubits on request.
_MAX_SPECTRA = 8


class SurveyAnalysis(IdleAnalysis):
    """Fit every qubit of a chip, with its neighbours q as spectators.

    The model is that of `SpectatorZZAnalysis`, ξ₂(t) = exp((iω₀ − Γ₀)t) · Π Φ_q(t) (equation 53 of
    the paper), and `DeviceSurvey` lists the results. Each qubit is a task of its own, which the
    option ``executor`` can send to other processes. Only the map of the device and the first few
    spectra are drawn.
    """

    @classmethod
    def _default_options(cls) -> Options:
        options = super()._default_options()
        options.update_options(kernel_route="auto", idle_time=None, executor=None, progress=False)
        options.update_options(**no_constraints())
        return options

    def set_options(self, **fields: Any) -> None:
        """Set analysis options. An executor cannot be saved, so it stays out of `config()`."""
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
    """Fit the phase, the dephasing and the bit flips that a readout gives each idle qubit.

    The coherence after n readouts, divided by that after delays of equal length, is fitted with
    (λ·exp(iφ))ⁿ. `ReadoutIdleExperiment` lists the results.
    """

    def _analyse(self, dataset: Dataset, context: Context, data: ExperimentData) -> Findings:
        # A table lists no groups. Its first qubit idles, and all others are read beside it.
        groups = data.metadata[METADATA_KEY].setdefault(GROUPS, [list(dataset.qubits)])
        return analyse_readout_run(dataset, groups, context)

    def _figures(self, findings: Findings) -> list[FigureData]:
        return [FigureData(readouts_figure(findings.estimates), FIGURE)]
