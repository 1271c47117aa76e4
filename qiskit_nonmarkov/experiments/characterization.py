"""The four experiments as one batch."""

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
_SHARED = ("delays", "budget", "calibrate_readout", "monitor_drift")


class NonMarkovianCharacterization(BudgetedExperiment, BatchExperiment):
    """The whole method for one qubit and its spectators, in one job and with one verdict.

    It is a `BatchExperiment` of `SpectatorZZCharacterization`, `BackflowExperiment`,
    `IdleProcessTomography` and, if there is a spectator, `MutualInfoExperiment`. They share one
    budget, and a shot serves every analysis that can use it.

    The results are those of all four, and ``summary``, which is the verdict as a sentence.

    Args:
        physical_qubits: The main qubit, then its spectators.
        delays: Seconds, for all four. By default each has its own.
        backend: The backend to run on.
        experiment_options: Those of every experiment, and the following.

    Keyword Args:
        preset: ``"default"``, or ``"paper"`` for the paper's protocol: 50 even delays up to 147 µs,
            no reading of the spectators, backflow also with excited spectators, and four states
            for the mutual information.
        spectator_state: One preparation for all spectators, by default ``"+"``, or a list with one
            for each.

    >>> from qiskit_nonmarkov import IdleNoiseSimulator
    >>> backend = IdleNoiseSimulator(2, f_zz={(0, 1): 50e3}, t1=2e-4)
    >>> 19 < NonMarkovianCharacterization([0, 1], backend=backend, budget=20).device_time() <= 20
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
        """Set experiment options. Those of the four experiments change only where these say so."""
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
        # The parts plan their sweeps with the pause.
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
        if not self.experiment_options.separate_jobs:
            return super()._job_ends(circuits)
        ends = [0]
        for size in (len(part._settings()) for part in self.component_experiment()):
            start = ends[-1]
            ends += [start + end for end in super()._job_ends(circuits[start : start + size])]
        return ends[1:]

    def _metadata(self) -> dict[str, Any]:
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
    """What a characterization's options mean for each of its four experiments."""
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
