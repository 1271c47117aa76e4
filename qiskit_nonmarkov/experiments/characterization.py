"""`NonMarkovianCharacterization`: the model fit and the three witnesses of memory in one batch."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.providers import BackendV2
from qiskit_experiments.framework import BatchExperiment, Options

from qiskit_nonmarkov.common.errors import InputError
from qiskit_nonmarkov.data.dataset import Setting
from qiskit_nonmarkov.experiments.backflow import BackflowExperiment
from qiskit_nonmarkov.experiments.base import Delays, store_plain_arguments
from qiskit_nonmarkov.experiments.device_time import BudgetedExperiment
from qiskit_nonmarkov.experiments.mutual_info import MutualInfoExperiment
from qiskit_nonmarkov.experiments.process import IdleProcessTomography
from qiskit_nonmarkov.experiments.spectator_zz import SpectatorZZCharacterization
from qiskit_nonmarkov.framework.analyses import IdleAnalysis
from qiskit_nonmarkov.framework.characterization import CharacterizationAnalysis
from qiskit_nonmarkov.runs.private import set_default_run_options
from qiskit_nonmarkov.runs.surroundings import METADATA_KEY

PRESETS = ("default", "paper")

_PAPER_DELAYS = np.linspace(0, 147e-6, 50).tolist()
# The options that the batch passes on to all four experiments.
_SHARED = ("delays", "budget", "calibrate_readout", "monitor_drift")


class NonMarkovianCharacterization(BudgetedExperiment, BatchExperiment):
    r"""Run the paper's whole method on one qubit and its spectators, and give one verdict.

    This is a `BatchExperiment` of `SpectatorZZCharacterization`, `BackflowExperiment`,
    `IdleProcessTomography` and, if there is a spectator, `MutualInfoExperiment` on the main qubit
    and the first spectator. The four share one budget, and each shot serves every analysis that can
    use it.

    .. rubric:: Fit model

    The main qubit's coherence is fitted with the model of `SpectatorZZCharacterization`. Its core
    is equation 53 of the paper, with one factor for each spectator :math:`q`:

    .. math::

        \xi_2(t) = e^{(i\omega_0 - \Gamma_0) t} \prod_q \Phi_q(t).

    .. rubric:: Test

    Three tests assume no model. For all delays :math:`s < t`, noise without memory lets the trace
    distance :math:`T` of two states only fall, and makes the step from :math:`s` to :math:`t` a
    channel, whose Choi matrix :math:`\chi_{t,s}` is positive. Noise that acts on each qubit alone
    creates no mutual information :math:`I`:

    .. math::

        T(t) \le T(s), \qquad \chi_{t,s} \ge 0, \qquad I(t) = 0.

    .. rubric:: Results

    The results and artifacts are those of the four experiments. Their verdicts are merged into one
    ``memory_verdict`` for each preparation of the spectators, and ``summary`` gives the verdict in
    words.

    Args:
        physical_qubits: The main qubit, followed by its spectators.
        delays: The durations of the idles, in seconds. By default they are planned from what the
            backend lists. Delays that you give apply to all four experiments.
        backend: The backend to run on. It can also be given to ``run``.
        experiment_options: The keyword arguments below, and those of any Qiskit experiment.

    Keyword Args:
        preset: ``"default"``, or ``"paper"`` for the paper's protocol: 50 even delays up to 147 µs,
            no reading of the spectators, backflow also with excited spectators, and four states for
            the mutual information.
        spectator_state: One preparation for all spectators, by default ``"+"``, or a list with one
            for each.
        budget: The device time to fill, in seconds. By default 60.
        calibrate_readout: Whether to add circuits that calibrate the readout. By default True.
        monitor_drift: Whether to repeat a few circuits at the start and the end of the run, to
            reveal drift. By default True.

    Raises:
        InputError: If the qubits, the delays or an option are invalid, or the backend marks one of
            the qubits as faulty.

    Examples:
        >>> from qiskit_nonmarkov import IdleNoiseSimulator
        >>> backend = IdleNoiseSimulator(2, f_zz={(0, 1): 50e3}, t1=2e-4)
        >>> experiment = NonMarkovianCharacterization([0, 1], backend=backend, budget=20)
        >>> 19 < experiment.device_time() <= 20
        True
    """

    def __init__(
        self,
        physical_qubits: Sequence[int],
        delays: Delays = None,
        backend: BackendV2 | None = None,
        **experiment_options: Any,
    ) -> None:
        model = SpectatorZZCharacterization(physical_qubits, probe_spectators=True)
        model.analysis.set_options(compare_models=True)
        qubits = list(model.physical_qubits)
        parts = [model, BackflowExperiment(qubits), IdleProcessTomography(qubits)]
        if len(qubits) > 1:
            parts.append(MutualInfoExperiment(qubits[:2]))
        analysis = CharacterizationAnalysis([part.analysis for part in parts])
        for part in parts:
            part._is_batched = True
        super().__init__(parts, analysis=analysis)
        self.set_experiment_options(delays=delays, **experiment_options)
        if backend is not None:
            self._set_backend(backend)
        store_plain_arguments(self, qubits)

    @classmethod
    def _default_experiment_options(cls) -> Options:
        options = super()._default_experiment_options()
        options.update_options(
            delays=None,
            preset="default",
            spectator_state="+",
            calibrate_readout=True,
            monitor_drift=True,
        )
        return options

    def set_experiment_options(self, **fields: Any) -> None:
        """Set the options of the batch, and pass them on to its experiments.

        You may have set options on a single experiment of the batch. Such an option is overwritten
        only if it is named here, or if a new value here implies another value for it. All changes
        are tried on copies first, so that nothing changes if one is invalid.

        Args:
            fields: The new values by name. The class's description lists the options.

        Raises:
            InputError: If an option is unknown, or a value is invalid.
        """
        if unknown := sorted(fields.keys() - set(self.experiment_options)):
            known = sorted(self.experiment_options)
            raise InputError(f"Unknown experiment options {unknown}; there are {known}.")
        options = dict(self.experiment_options.items())
        before = _options_of_parts(options)
        after = _options_of_parts(options | fields)
        changes = [
            {
                name: value
                for name, value in new.items()
                if name in fields or str(value) != str(old[name])
            }
            for old, new in zip(before, after, strict=True)
        ]
        for parts in (
            [part.copy() for part in self.component_experiment()],
            self.component_experiment(),
        ):
            for part, changed in zip(parts, changes, strict=False):
                part.set_experiment_options(**changed)
        if fields.get("delays") is not None:
            fields["delays"] = self.component_experiment(0).experiment_options.delays
        super().set_experiment_options(**fields)

    def _settings(self) -> list[Setting]:
        return [setting for part in self.component_experiment() for setting in part._settings()]

    def _set_backend(self, backend: BackendV2) -> None:
        super()._set_backend(backend)
        self._fill_budget()

    def _fill_budget(self) -> None:
        """Choose one number of shots for the whole batch, and tell each experiment."""
        # The experiments plan their delays with the repetition delay, so they need it first.
        for part in self.component_experiment() if "rep_delay" in self.run_options else ():
            set_default_run_options(part, rep_delay=self.run_options.rep_delay)
        super()._fill_budget()
        for part in self.component_experiment() if "shots" in self.run_options else ():
            set_default_run_options(part, shots=self.run_options.shots)

    def _finalize(self) -> None:
        super()._finalize()
        self._metadata()  # It checks the analysis options.
        self._check_run()

    def _job_ends(self, circuits: list[QuantumCircuit]) -> list[int]:
        """Return the index at which each job ends. ``separate_jobs`` splits by experiment too."""
        if not self.experiment_options.separate_jobs:
            return super()._job_ends(circuits)
        ends = [0]
        for size in (len(part._settings()) for part in self.component_experiment()):
            start = ends[-1]
            ends += [start + end for end in super()._job_ends(circuits[start : start + size])]
        return ends[1:]

    def _metadata(self) -> dict[str, Any]:
        """Return the batch's metadata, with each analysis's options and one set of notes."""
        metadata = super()._metadata()
        for part, of_part in zip(
            self.component_experiment(), metadata["component_metadata"], strict=True
        ):
            if isinstance(part.analysis, IdleAnalysis):
                of_part[METADATA_KEY]["options"] = part.analysis.chosen_options(
                    self.physical_qubits
                )
        if self.backend is not None:
            settings = self._settings()
            model, backflow, *_ = self.component_experiment()
            notes = model._notes(settings) + backflow._outlook(settings)
            metadata["component_metadata"][0][METADATA_KEY]["notes"] = notes
        return metadata


def _options_of_parts(options: dict[str, Any]) -> list[dict[str, Any]]:
    """Translate the options of the batch into those of its experiments.

    Returns:
        Four dictionaries: for the model fit, backflow, process tomography and mutual information.
    """
    if options["preset"] not in PRESETS:
        raise InputError(f"preset must be one of {PRESETS}, got {options['preset']!r}.")
    paper = options["preset"] == "paper"
    state = options["spectator_state"]
    shared = {name: options[name] for name in _SHARED}
    if paper and shared["delays"] is None:
        shared["delays"] = _PAPER_DELAYS
    specific = [
        {"spectator_state": state, "measure_spectators": not paper, "probe_spectators": not paper},
        {"spectator_states": [state, "1"] if paper else [state]},
        {"spectator_state": state},
        {"states": ["+", "-", "+i", "-i"] if paper else ["+"]},
    ]
    return [shared | fields for fields in specific]
